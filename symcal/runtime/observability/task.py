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
    q, (kind, rows) = target_poses(robot, target), accuracy_metric(robot)
    jacobian = robot.evaluate_checked(kind, q, vector, columns, None)[1][:, rows]
    return jacobian.reshape(-1, len(columns)) * robot.prior_sigma[columns] / np.sqrt(len(q))


def accuracy_metric(robot: Evaluator) -> tuple[str, slice]:
    """The kind and rows that judge accuracy: the position, or else the first measurement."""
    return (robot.position.name, slice(3)) if robot.position else (robot.kinds[0], slice(None))
