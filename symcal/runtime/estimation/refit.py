"""Fit a calibration again with less, for a controller or a file that cannot carry all of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.calibration.model import CalibratedModel
from symcal.runtime.calibration.result import FitDetails
from symcal.runtime.description.schema import has_role
from symcal.runtime.estimation.estimator import Estimator

_ENOUGH_POSES = 20_000  # of a table: more would not change the geometry


@dataclass(frozen=True, eq=False)
class Refit:
    """The robot's parameters, and by how much the tool then misses the full model's (mean, m)."""

    values: Floats
    cost: float


def refit(model: CalibratedModel, details: FitDetails, offsets_only: bool = False) -> Refit:
    robot, problem = model.robot, details.problem.subsample(_ENOUGH_POSES)
    count, own = len(problem.parameters), slice(len(robot.nominal))
    fit = details.fit.keeping(lambda term: term.transient)[
        0
    ]  # the exports too are of the settled robot
    free = fit.free
    if offsets_only:
        free = free[(free >= count) | ~has_role(fit.parameters, "geometry")[free]]
    if len(free) == len(details.fit.free):
        return Refit(model.values[own], 0.0)

    values = np.array([parameter.nominal for parameter in fit.parameters])
    values[free] = fit.values[free]
    if len(free):
        # What is left out becomes noise, so a stated noise no longer holds.
        unstated = problem.with_tables(
            table
            if table.sigma is None or np.isinf(table.sigma).any()
            else replace(table, sigma=None)
            for table in problem.tables
        )
        start = fit.state(values=values, free=free, noise=())
        values = Estimator().fit(unstated, start).values

    if robot.position is None:
        return Refit(values[own], 0.0)
    kind, poses = robot.position.name, problem.tables[0].poses
    full = robot.evaluate(kind, model.true_joints(poses), model.values[own])[0]
    gaps = (robot.evaluate(kind, poses.q, values[own])[0] - full)[:, :3]
    return Refit(values[own], float(np.nanmean(np.linalg.norm(gaps, axis=1))))
