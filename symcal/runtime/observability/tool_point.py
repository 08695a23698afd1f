"""Which directions of the tool point a set of poses shows.

A tool point t is told from the instrument's place only by turning it: the poses show (A - mean A)
t, for the flange's rotations A. So the singular values of that matrix say how well, by direction.

Reference: Tsai and Lenz, "A new technique for fully autonomous and efficient 3D robotics hand/eye
calibration", IEEE Trans. Robotics and Automation 5(3), 1989.
"""

from __future__ import annotations

import math

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.base.rotations import matrix_from_quaternion
from symcal.runtime.description.schema import has_role
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.problem.residuals import Problem

# The rms motion of a unit vector on the tool. Below this, the geometry's own errors turn it a good
# part as much as the poses do, and their product with t is all that the readings show.
_HARDLY_TURNED = 0.02
_ENOUGH_POSES = 200


def unturned_directions(robot: Evaluator, q: Floats) -> Floats:
    """Orthonormal rows, in the tool's frame: none, the one axis of rotation, or all three."""
    if robot.pose is None:
        return np.empty((0, 3))
    some = q[:: len(q) // _ENOUGH_POSES + 1]
    quaternions = robot.evaluate(robot.pose.name, some, robot.nominal)[0][:, -4:]
    matrices = matrix_from_quaternion(quaternions[np.isfinite(quaternions).all(axis=1)])
    if len(matrices) < 2:
        return np.empty((0, 3))
    moves = (matrices - matrices.mean(axis=0)).reshape(-1, 3) / math.sqrt(len(matrices))
    _, singular, directions = np.linalg.svd(moves, full_matrices=False)
    return np.asarray(directions[singular < _HARDLY_TURNED])


def unseen_tool_point(problem: Problem, free: Ints) -> Ints:
    """The tool point's coordinates for which the instrument's can stand in."""
    robot = problem.robot
    spec = robot.pose and robot.pose.initializer
    lengths = np.array([x.unit == "m" for x in problem.parameters])
    placed = (has_role(problem.parameters, "instrument") & lengths)[free].any()
    if not (spec and placed and set(spec.parts.get("point", [-1])) <= set(free.tolist())):
        return np.empty(0, np.intp)
    directions = unturned_directions(robot, problem.joint_values())
    nearest = np.argsort(-np.square(directions).sum(axis=0), kind="stable")[: len(directions)]
    return np.array(spec.parts["point"], np.intp)[nearest]
