"""All that a filter is, and its file. JSON has no infinity, so a sigma of -1 stands for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from symcal.errors import InputError
from symcal.files import StrPath, read_json, write_files
from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.formats import Format, Plain, renamed
from symcal.runtime.base.serialization import damaged, from_plain, json_text, to_plain
from symcal.runtime.kalman.samples import Sample
from symcal.runtime.kinematics.evaluator import Evaluator


def use_usual_words(state: Plain) -> Plain:
    """Format 2 differs from format 1 in names alone."""
    samples = [renamed(each, view="source", surprise="nis") for each in state["readings"]]
    return renamed(state, centre="prior_mean", readings="samples") | {"samples": samples}


FILTER_FORMAT = Format(use_usual_words)


@dataclass(eq=False)
class FilterState:
    parameters: tuple[str, ...]
    kind: str
    free: tuple[int, ...]
    sigma: Floats
    sigma_known: bool
    encoder_sigma: Floats | None
    process_sigma: Floats  # in prior sigmas
    memory: float
    prior_mean: Floats
    estimate: Floats
    root: Floats
    samples: tuple[Sample, ...]  # those waiting for the start, or else the latest
    started: bool
    count: int
    joint_range: Floats


def write_state(state: FilterState, path: StrPath) -> None:
    plain = to_plain(_with_sigmas(state, np.inf, -1))
    write_files({Path(path): json_text(FILTER_FORMAT.stamped(plain))})


def read_state(robot: Evaluator, path: StrPath) -> FilterState:
    data = read_json(path)
    if not isinstance(data, dict) or "root" not in data:
        raise InputError(f"{path}: not a saved filter; give the file that Filter.save wrote")
    data = FILTER_FORMAT.upgraded(data, path)
    state = _with_sigmas(from_plain(FilterState, data, f"{path}: filter"), -1, np.inf)
    if state.parameters != robot.parameter_names or state.kind not in robot.kinds:
        raise InputError(f"{path}: was saved for another robot than {robot.name}; load that one")
    if not _holds_together(state, robot):
        raise damaged(f"{path}: filter", "contradicts itself")
    return state


def _holds_together(state: FilterState, robot: Evaluator) -> bool:
    measurement = robot.measurement(state.kind)
    free, joints = (len(state.free),), (len(robot.joint_names),)
    rows, columns = (len(measurement.rows),), (len(measurement.columns),)
    return (
        list(state.free) == sorted(set(state.free) & set(range(len(robot.nominal))))
        and 0 < state.memory <= 1
        and state.root.shape == free + free
        and state.estimate.shape == state.process_sigma.shape == free
        and state.sigma.shape == rows
        and state.prior_mean.shape == robot.nominal.shape
        and state.joint_range.shape == (3, *joints)
        and (state.encoder_sigma is None or state.encoder_sigma.shape == joints)
        and all(
            (x.source, x.q.shape, x.values.shape, x.sigma.shape) == (0, joints, columns, rows)
            for x in state.samples
        )
    )


def _with_sigmas(state: FilterState, old: float, new: float) -> FilterState:
    def changed(sigma: Floats) -> Floats:
        return np.where(sigma == old, new, sigma)

    samples = tuple(replace(x, sigma=changed(x.sigma)) for x in state.samples)
    return replace(state, sigma=changed(state.sigma), samples=samples)
