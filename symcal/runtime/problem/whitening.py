"""The noise of one pose, in the batch fit, the filter and the planner.

All that is read at a pose has the covariance C = D + L L^T. The diagonal D is the instrument's.
Each column of L is the effect of one sigma of an error that the whole pose shares, such as an
encoder's. With A = D^(-1/2) L and A^T A = V diag(e) V^T,

    W = (I - U U^T) D^(-1/2),  U = A V diag(sqrt((1 - (1 + e)^(-1/2)) / e))

has W^T W = C^-1. So the shared errors are eliminated exactly, as by a Schur complement, at a cost
that is linear in the number of markers.

Reference: Andrews, "A square root formulation of the Kalman covariance equations", AIAA Journal
6(6), 1968.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.kinematics.evaluator import Evaluator


@dataclass(frozen=True, eq=False)
class Whitener:
    """It acts on arrays of shape (poses, features, rows), or with columns after that."""

    weights: Floats  # D^(-1/2), which broadcasts to that shape
    shared: Floats | None = None  # U, of shape (poses, features * rows, errors)

    @classmethod
    def of(cls, sigma: Floats, effects: Floats | None = None) -> Whitener:
        """`effects` is L. An infinite sigma takes its row out, as if it had not been measured."""
        weights = 1 / np.array(sigma, ndmin=3)
        if effects is None:
            return cls(weights)
        scaled = stacked(effects * weights[..., None])
        levels, axes = np.linalg.eigh(scaled.mT @ scaled)
        root = np.sqrt(1 + np.maximum(levels, 0))
        return cls(weights, scaled @ (axes / np.sqrt(root * (root + 1))[:, None]))

    def __getitem__(self, poses: slice) -> Whitener:
        weights = self.weights if len(self.weights) == 1 else self.weights[poses]
        return Whitener(weights, None if self.shared is None else self.shared[poses])

    def weighted(self, by_pose: Floats) -> Whitener:
        """With each pose's squares multiplied by its weight."""
        weights = np.multiply(self.weights, np.sqrt(by_pose)[:, None, None], order="F")
        return Whitener(weights, self.shared)

    def __call__(self, array: Floats, out: Floats | None = None) -> Floats:
        if array.ndim == 3:
            return self(array[..., None])[..., 0]
        white: Floats = np.multiply(self.weights[..., None], array, out=out)
        if self.shared is not None:
            white -= (self.shared @ (self.shared.mT @ stacked(white))).reshape(white.shape)
        return white


def with_shifts(effects: Floats | None, sigma: Floats) -> Floats:
    """`effects`, and for each row that of an error with `sigma` that all features share."""
    shifts = np.nan_to_num(sigma, posinf=0)[..., None] * np.eye(sigma.shape[-1])
    return shifts if effects is None else np.concatenate([effects, shifts], axis=3)


def stacked(array: Floats) -> Floats:
    """(poses, features, rows, columns) as one matrix for each pose."""
    poses, features, rows, columns = array.shape
    return array.reshape(poses, features * rows, columns)


def scaled_jacobian(
    robot: Evaluator,
    kind: str,
    q: Floats,
    columns: Ints,
    sigma: Floats,
    encoder_sigma: Floats | None,
    parameters: Floats,
) -> Floats:
    """Whitened rows, and columns times their prior sigma: a Jacobian free of units."""
    jacobian = robot.evaluate_checked(kind, q, parameters, columns, None)[1]
    jacobian *= robot.prior_sigma[columns]
    effects = None
    if encoder_sigma is not None:
        effects = (
            robot.evaluate(kind, q, parameters, robot.joint_columns)[1][:, None] * encoder_sigma
        )
    return Whitener.of(sigma, effects)(jacobian[:, None])[:, 0]
