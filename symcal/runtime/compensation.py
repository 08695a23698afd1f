"""Joint values that put the real robot on target, through the whole calibrated model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, unknown, warn
from symcal.runtime import noise
from symcal.runtime.arrays import Floats, Ints, Mask, as_floats, as_table, require_finite
from symcal.runtime.description import Measurement, has_role
from symcal.runtime.inverse_kinematics import solve_joints
from symcal.runtime.readings import Readings, approach_directions, name_rows
from symcal.runtime.sampling import spread

if TYPE_CHECKING:
    from symcal.runtime.calibration import Calibration

_NEARBY = 0.1  # rad or m: so small a correction keeps the posture, even across a singularity
_RETRIES = 6


@dataclass(frozen=True, eq=False)
class Compensation:
    """`q` is NaN in the rows that were not `reached`. `miss` is the least distance found, in m."""

    q: Floats
    reached: Mask
    miss: Floats


def compensate(
    calibration: Calibration, q: ArrayLike | Readings | None, targets: ArrayLike | None, frame: str
) -> Compensation:
    robot = calibration.robot
    if frame not in ("instrument", "base"):
        raise InputError(unknown("frame", frame, ["instrument", "base"]))
    if q is None and targets is None:
        raise InputError("give joint values, or targets")
    wanted = None if targets is None else np.atleast_2d(as_floats(targets, "targets"))
    if wanted is None:
        measurement = robot._pose or robot._position
    else:
        measurement = robot._pose if wanted.shape[1] == 7 else robot._position
    if measurement is None:
        raise InputError(f"{robot.name} declares no position or pose to aim at")

    vector = calibration._seen_as(measurement.name, 0, 0)[1]
    if frame == "base":
        vector = np.where(has_role(robot._parameters, "instrument"), robot.nominal, vector)
    if not isinstance(q, Readings):
        start = np.atleast_2d(calibration.joints_measured[1] if q is None else as_floats(q, "q"))
        if wanted is not None and len(start) <= 1:
            start = start.repeat(len(wanted), axis=0)
        q = Readings("", start)
    stated = q.direction
    readings = calibration._conditions(q)
    if wanted is None:  # the nominal robot, holding the real tool
        nominal = np.where(robot._is_setup, vector, robot.nominal)
        aim = robot.predict(measurement.name, readings.q, nominal)
    else:
        aim = _checked_targets(wanted, measurement, len(readings))

    solver = _Solver(calibration, measurement, vector, readings, aim)
    solved, reached = solver.solve(np.arange(len(aim)), readings.q)
    if wanted is None and robot._pose and len(robot.joint_names) < 6:
        # Too few joints for the orientation too: from the best compromise, mend the position.
        solver = replace(solver, rows=3)
        solved, reached = solver.solve(np.arange(len(aim)), solved)
    elif wanted is not None:
        solver.retry(solved, reached, readings.q)
        if any(term.effect == "backlash" for term in calibration.terms):
            direction = approach_directions(solved)
            if stated is not None:
                unstated = np.isnan(np.asarray(stated, float))
                direction = np.where(unstated, direction, readings.direction)
            solver = replace(solver, readings=replace(readings, direction=direction))
            again = np.flatnonzero(reached)
            solved[again], reached[again] = solver.solve(again, solved[again])

    miss = np.linalg.norm(solver.miss(np.arange(len(aim)), solved)[0][:, :3], axis=1)
    calibration._warn_of_limits(replace(readings, q=solved)[reached])
    if not reached.all():
        warn(
            f"{(~reached).sum()} target(s) cannot be reached on this branch and inside the joint "
            f"limits: {name_rows(readings, ~reached)}"
        )
    return Compensation(np.where(reached[:, None], solved, np.nan), reached, miss)


def _checked_targets(targets: Floats, measurement: Measurement, n: int) -> Floats:
    targets = as_table(targets, measurement.columns, "targets").copy()
    require_finite(targets, measurement.columns, "targets")
    if len(targets) != n:
        raise InputError(f"there are {len(targets)} targets but {n} rows of joints; match them up")
    if measurement.ends_in_quaternion:
        length = np.linalg.norm(targets[:, -4:], axis=1, keepdims=True)
        if (wrong := np.abs(length - 1) > 0.02).any():
            raise InputError(
                f"targets: row {wrong.argmax()} (counting from 0) has no unit quaternion"
            )
        targets[:, -4:] /= length
    return targets


@dataclass(frozen=True, eq=False)
class _Solver:
    calibration: Calibration
    measurement: Measurement
    vector: Floats
    readings: Readings
    aim: Floats
    rows: int | None = None  # of the Jacobian, to be matched; None for all

    def miss(self, which: Ints, q: Floats) -> tuple[Floats, Floats]:
        true = self.calibration._true_joints(replace(self.readings[which], q=q))
        values, jacobian = self._run(true)
        gap = noise.difference(self.measurement, self.aim[which], values)
        return gap[:, : self.rows], jacobian[:, : self.rows]

    def solve(self, which: Ints, start: Floats) -> tuple[Floats, Mask]:
        robot = self.calibration.robot
        q, reached = solve_joints(robot, lambda some, x: self.miss(which[some], x), start)
        far = reached & (np.abs(q - start).max(axis=1, initial=0) > _NEARBY)
        reached[far] = self._same_branch(start[far], q[far])
        return q, reached

    def retry(self, q: Floats, reached: Mask, start: Floats) -> None:
        """Try the failures again from the nearest poses that are on the branch of their start."""
        robot = self.calibration.robot
        boxes = robot.joint_limits.T, self.calibration.joints_measured[::2]
        seeds = np.vstack([*(spread(2000, *box) for box in boxes), q[reached][:2000]])
        places = self._run(seeds)[0]
        for row in np.flatnonzero(~reached):
            aim = np.broadcast_to(self.aim[row], places.shape)
            gaps = noise.difference(self.measurement, aim, places)
            cost = np.linalg.norm(gaps, axis=1) + 0.05 * np.abs(seeds - start[row]).max(axis=1)
            near = seeds[np.argsort(cost)[: 20 * _RETRIES]]
            near = near[self._same_branch(np.broadcast_to(start[row], near.shape), near)][:_RETRIES]
            found, done = self.solve(np.full(len(near), row), near)
            if done.any():
                q[row], reached[row] = found[done.argmax()], True

    def _same_branch(self, start: Floats, end: Floats) -> Mask:
        """Whether the straight way between two poses is free of singularities.

        Crossing one turns the Jacobian inside out, so the determinant of one Jacobian with the
        next changes sign.
        """
        clear, previous = np.ones(len(start), bool), None
        for share in np.linspace(0, 1, 17):
            jacobian = self._run(start + share * (end - start))[1][:, : self.rows]
            if jacobian.shape[1] > jacobian.shape[2]:
                jacobian = jacobian.swapaxes(1, 2)
            if previous is not None:
                overlap = previous @ jacobian.swapaxes(1, 2) + 1e-9 * np.eye(jacobian.shape[1])
                clear &= np.linalg.det(np.nan_to_num(overlap)) > 0
            previous = jacobian
        return clear

    def _run(self, q: Floats) -> tuple[Floats, Floats]:
        robot = self.calibration.robot
        return robot._run(self.measurement.name, q, self.vector, robot._joint_columns)
