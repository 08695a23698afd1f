"""The joint-space errors that are worth putting to the evidence."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from symcal.errors import InputError
from symcal.runtime import noise
from symcal.runtime.arrays import Floats
from symcal.runtime.description import Joint, Parameter
from symcal.runtime.evidence import CONVINCING
from symcal.runtime.problem import Problem
from symcal.runtime.solver import Fit
from symcal.runtime.terms import Term, gravity_loads

_OCTAVES = (2, 4, 8, 16, 32, 64, 128, 256, 512)  # orders: cycles in a turn of the joint
_BINS = 1 << 14
_LEAST_RANGE = {"rad": 0.05, "m": 0.01}


def simple_terms(problem: Problem, payload: float | None) -> list[Term]:
    """Those of one or two coefficients, wherever the readings could show them."""
    robot, tables = problem.robot, [s.readings for s in problem.series if len(s)]
    if payload is not None and not 0 <= payload < np.inf:
        raise InputError(f"the payload is a mass in kg, not {payload}")
    moving = list(_ranges(problem))
    direction = np.vstack([each.direction for each in tables])
    warmth = np.concatenate([[], *(x.temperature for x in tables if x.temperature is not None)])
    warmth = warmth[np.isfinite(warmth)]
    mixes = [(1.0, 0.0), (0.0, 1.0)] if payload is None else [(1.0, payload)]
    loads = gravity_loads(robot, tables[0].q[:2000]) if robot._description.loads else None

    terms = []
    for base in moving:
        j = base.joint
        terms += [
            replace(base, effect="gear"),
            replace(base, frequencies=_frequencies(problem, base, [1, 2])),
        ]
        terms += [replace(x, effect="coupling", joint=j) for x in moving if abs(x.joint - j) == 1]
        if np.ptp(direction[:, j]) == 2:
            terms.append(replace(base, effect="backlash"))
        if len(warmth) and np.ptp(warmth) > 0:
            terms.append(Term("temperature", j, j, float(warmth.min()), float(warmth.max())))
        if loads is not None:
            varying = [mix for mix in mixes if np.ptp(np.array(mix) @ loads[:, j]) > 1e-3]
            terms += [replace(base, effect="compliance", mixes=(mix,)) for mix in varying]
    return terms


def promising_curves(
    problem: Problem, fit: Fit, residuals: Sequence[Floats], taken: Sequence[Term]
) -> list[tuple[float, Term]]:
    """Octaves and single orders that stand out in the residuals' spectrum, with their promise."""
    q, pulls, weights = _seen_by_joints(problem, fit, residuals)
    found = []
    for base in _ranges(problem):
        j, turn = base.joint, _turn(problem, base)
        used = {round(f * turn / (2 * np.pi)) for x in taken if x.joint == j for f in x.frequencies}
        bins = np.rint(q[:, j] / turn * _BINS).astype(np.intp) % _BINS
        spectrum = np.abs(np.fft.rfft(np.bincount(bins, pulls[:, j], _BINS))) ** 2
        power = spectrum / max(weights[:, j].sum(), 1e-300)  # about 1 for pure noise
        cover = min(2 * base.reach / turn, 1)
        most = len(np.unique(bins // 4)) / (4 * cover)  # four distinct values to a cycle
        # Over part of a turn neighbouring orders look alike, so fewer of them span the same curves.
        stride = max(int(0.8 / cover), 1)
        for low, high in itertools.pairwise(_OCTAVES):
            orders = [k for k in range(low + 1, high + 1) if k <= most and k not in used]
            band = [k for k in orders if k % stride == 0]
            peak = [orders[power[orders].argmax()]] if orders else []
            luck = np.log(len(orders) or 1)  # what being the best of so many is worth
            promise, best = max((_promise(power[band]), band), (_promise(power[peak]) - luck, peak))
            found.append((promise, replace(base, frequencies=_frequencies(problem, base, best))))
    found = [(promise, term) for promise, term in found if promise > CONVINCING / 2]
    return sorted(found, key=lambda pair: -pair[0] / pair[1].size ** 0.5)


def _promise(power: Floats) -> float:
    """The gain in log evidence from these orders, were they unlike all else in the model."""
    level = max(power.sum() / max(len(power), 1), 1)
    return float(len(power) * (level - 1 - np.log(level)))


def coefficients(joints: Sequence[Joint], term: Term, sigma: float) -> list[Parameter]:
    joint, driver = joints[term.joint], joints[term.driver]
    load = "N m" if joint.unit == "rad" else "N"
    named = {
        "curve": [
            (f"curve.{f}{w:.6g}", joint.unit) for w in term.frequencies for f in ("cos", "sin")
        ],
        "backlash": [("backlash", joint.unit)],
        "compliance": [
            ("compliance", f"{joint.unit}/({load})")
            if links
            else ("payload_compliance", f"{joint.unit} kg/({load})")
            for links, _ in term.mixes
        ],
        "gear": [("gear", "1")],
        "coupling": [(f"coupling.{driver.name}", f"{joint.unit}/{driver.unit}")],
        "temperature": [("temperature", f"{joint.unit}/K")],
    }[term.effect]
    return [Parameter(f"{joint.name}.{name}", unit, 0.0, sigma) for name, unit in named]


def _ranges(problem: Problem) -> Iterator[Term]:
    """A curve without frequencies for each joint that moved."""
    lower, _, upper = problem.joint_range.tolist()
    for j, joint in enumerate(problem.robot._joints):
        if upper[j] - lower[j] > _LEAST_RANGE.get(joint.unit, np.inf):
            yield Term("curve", j, j, lower[j], upper[j])


def _turn(problem: Problem, term: Term) -> float:
    """The period of the first order. A slide has none of its own."""
    return 2 * np.pi if problem.robot._joints[term.joint].unit == "rad" else 4 * term.reach


def _frequencies(problem: Problem, term: Term, orders: Sequence[int]) -> tuple[float, ...]:
    return tuple(order * (2 * np.pi / _turn(problem, term)) for order in orders)


def _seen_by_joints(
    problem: Problem, fit: Fit, residuals: Sequence[Floats]
) -> tuple[Floats, Floats, Floats]:
    """For each row and joint: its value, the residual's pull on it, and the information on it."""
    robot, parts = problem.robot, []
    for series, weighting, residual in zip(problem.series, fit.weightings, residuals, strict=True):
        white = noise.whiten(weighting.weights, residual)
        for view, rows in series.by_view():
            q = series.readings.q[rows]
            slopes = robot._run(view.kind, q, fit.values.take(view.slots), robot._joint_columns)[1]
            slopes = noise.whiten(weighting.weights[rows], np.nan_to_num(slopes))
            pull = np.einsum("nij,ni->nj", slopes, white[rows])
            parts.append((q, pull, np.square(slopes).sum(axis=1)))
    q, pulls, weights = (np.vstack(each) for each in zip(*parts, strict=True))
    return q, pulls, weights
