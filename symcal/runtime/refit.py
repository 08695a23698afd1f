"""Fit a calibration again with less, for a controller or a file that cannot carry all of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symcal.runtime import noise
from symcal.runtime.arrays import Floats
from symcal.runtime.calibration import Calibration
from symcal.runtime.description import has_role
from symcal.runtime.estimators import guarded
from symcal.runtime.solver import Fit, solve


@dataclass(frozen=True, eq=False)
class Refit:
    """The robot's parameters, and by how much the tool then misses the full model's (mean, m)."""

    values: Floats
    cost: float


def refit(calibration: Calibration, offsets_only: bool = False) -> Refit:
    robot = calibration.robot
    problem, fit = calibration._work.problem.thinned(20_000), calibration._work.fit
    count = len(problem.parameters)
    free = fit.free[fit.free < count]
    if offsets_only:
        free = free[~has_role(problem.parameters, "geometry")[free]]
    if len(free) == len(fit.free):
        return Refit(calibration.values, 0.0)

    values = problem.nominal.copy()
    values[free] = fit.values[free]
    if len(free):
        # What is left out becomes noise, so a stated noise no longer holds.
        series = [
            replace(s, sigma=None)
            if np.isfinite(noise.instrument_sigma(s.measurement, s.sigma)).all()
            else s
            for s in problem.series
        ]
        start = Fit(fit.parameters[:count], values, fit.centre[:count], free)
        values = solve(guarded(replace(problem, series=tuple(series)), start), start).values
    values = values[: len(robot.nominal)]

    position = robot._position
    if position is None:
        return Refit(values, 0.0)
    readings = problem.series[0].readings
    full = robot._run(position.name, calibration._true_joints(readings), calibration.values)[0]
    gaps = (robot._run(position.name, readings.q, values)[0] - full)[:, :3]
    return Refit(values, float(np.nanmean(np.linalg.norm(gaps, axis=1))))
