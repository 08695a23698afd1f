"""Several joint-space errors together: their basis matrix, and the true joint values."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.joint_errors.drift import MODES
from symcal.runtime.joint_errors.term import JointError, PoseInputs, Term
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.readings.poses import Poses


def runs_by_joint(terms: Sequence[Term]) -> list[tuple[int, slice]]:
    """Each run of coefficients that act on one joint. Sorted terms make few runs, and fast sums."""
    runs, start = [], 0
    for joint, run in itertools.groupby(terms, key=lambda term: term.joint):
        runs.append((joint, slice(start, start + sum(term.size for term in run))))
        start = runs[-1][1].stop
    return runs


def basis_matrix(
    robot: Evaluator, terms: Sequence[JointError], poses: Poses, table: int = 0
) -> Floats:
    """The value of each coefficient's basis function at each pose: (coefficients, poses)."""
    matrix = np.empty((sum(term.size for term in terms), len(poses)))
    inputs, start = PoseInputs(robot, poses, table), 0
    for term in terms:
        term.basis(inputs, matrix[start : start + term.size])
        start += term.size
    return matrix


def true_joints(terms: Sequence[Term], basis: Floats, q: Floats, values: Floats) -> Floats:
    """The coefficients are the last of `values`."""
    coefficients, true = values[-len(basis) :], np.array(q, order="F")
    for joint, run in runs_by_joint(terms):
        if joint < q.shape[1]:
            true[:, joint] += coefficients[run] @ basis[run]
    return true


def mode_amounts(terms: Sequence[Term], basis: Floats, joints: int, values: Floats) -> Floats:
    """What the terms that act past the last joint add to each of the `MODES`, at each pose."""
    coefficients, amounts = values[-len(basis) :], np.zeros((MODES, basis.shape[1]))
    for target, run in runs_by_joint(terms):
        if target >= joints:
            amounts[target - joints] += coefficients[run] @ basis[run]
    return amounts
