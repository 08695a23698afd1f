"""The measure of accuracy: the position error over the poses at which the robot will work."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.kinematics.sampling import target_poses


def task_effect(
    robot: Evaluator, target: ArrayLike | None, columns: Ints, vector: Floats
) -> Floats:
    """E such that |E z|^2 is the mean square position error over `target`, for scaled errors z."""
    kind, rows = accuracy_metric(robot)
    return effect_on(robot, kind, target, columns, vector)[:, rows].reshape(-1, len(columns))


def effect_on(
    robot: Evaluator, kind: str, target: ArrayLike | None, columns: Ints, vector: Floats
) -> Floats:
    """The same for any measurement, in its own units, and of shape (poses, rows, columns)."""
    q = target_poses(robot, target)
    jacobian = robot.evaluate_checked(kind, q, vector, columns, None)[1]
    return jacobian * robot.prior_sigma[columns] / np.sqrt(len(q))


def accuracy_metric(robot: Evaluator) -> tuple[str, slice]:
    """The kind and rows that judge accuracy: the position, or else the first measurement."""
    return (robot.position.name, slice(3)) if robot.position else (robot.kinds[0], slice(None))
