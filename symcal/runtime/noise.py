"""The one noise model of the batch fit, the filter and the planner.

A pose's noise covariance is L R L^T, with L = [joint Jacobian, identity] and R the variances of
the encoders and of the instrument. Whitening multiplies by the inverse of its Cholesky factor.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from symcal.errors import InputError
from symcal.runtime.arrays import Floats, as_floats
from symcal.runtime.description import Measurement
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.rotations import turn_between


def unit_groups(measurement: Measurement) -> list[slice]:
    """Runs of Jacobian rows with one unit, such as force and torque. Each has one noise level."""
    sizes = [len(list(run)) for _, run in itertools.groupby(measurement.units)]
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def instrument_sigma(measurement: Measurement, sigma: Any, zero_allowed: bool = False) -> Floats:
    """One sigma per Jacobian row, from one for all, per unit or per row. None gives the typical."""
    if sigma is None:
        return np.array(measurement.noise)
    given = np.atleast_1d(as_floats(sigma, "sigma"))
    groups, rows = unit_groups(measurement), len(measurement.rows)
    if given.ndim != 1 or len(given) not in (1, len(groups), rows):
        counts = " or ".join(map(str, sorted({1, len(groups), rows})))
        raise InputError(f"sigma for {measurement.name} takes {counts} number(s), not {given.size}")
    if not (given >= 0 if zero_allowed else given > 0).all() or np.isinf(given).all():
        raise InputError("sigma must be positive and finite")
    if len(given) == len(groups):
        return np.repeat(given, [group.stop - group.start for group in groups])
    return np.resize(given, rows)


def encoder_sigma_of(robot: Kinematics, sigma: Any, resolution: Any = None) -> Floats | None:
    """One sigma per joint. A step of `resolution` adds the noise of a uniform rounding error."""
    variance = np.zeros(len(robot.joint_names))
    for given, what, share in ((sigma, "sigma", 1), (resolution, "resolution", 1 / 12)):
        size = np.atleast_1d(as_floats(0 if given is None else given, f"the encoder {what}"))
        if size.shape not in ((1,), variance.shape) or not np.all((size >= 0) & (size < np.inf)):
            raise InputError(
                f"the encoder {what} takes 1 or {len(variance)} number(s), none of them negative"
            )
        variance += share * size**2
    return np.sqrt(variance) if variance.any() else None


def encoder_spread(
    robot: Kinematics, kind: str, q: Floats, parameters: Floats, sigma: Floats | None
) -> Floats | None:
    """The effect of one sigma of each encoder on each row, of shape (n, rows, joints)."""
    if sigma is None:
        return None
    return robot._run(kind, q, parameters, robot._joint_columns)[1] * sigma


def whitener(sigma: Floats, spread: Floats | None) -> Floats:
    """Weights (n or 1, rows) or, with encoder noise, matrices (n, rows, rows).

    An infinite sigma takes its row out, as if it had not been measured.
    """
    weights = 1 / np.atleast_2d(sigma)
    if spread is None:
        return weights
    scaled = spread * weights[:, :, None]
    covariance = np.eye(spread.shape[1]) + scaled @ scaled.swapaxes(1, 2)
    return np.linalg.inv(np.linalg.cholesky(covariance)) * weights[:, None, :]


def whiten(weights: Floats, array: Floats, out: Floats | None = None) -> Floats:
    """Apply a `whitener` to residuals (n, rows) or to a Jacobian (n, rows, columns)."""
    if array.ndim == 2:
        return whiten(weights, array[:, :, None])[:, :, 0]
    if weights.ndim == 2:
        return np.multiply(weights[:, :, None], array, out=out)
    return np.matmul(weights, array, out=out)


def scaled_jacobian(
    robot: Kinematics,
    kind: str,
    q: Floats,
    columns: Any,
    sigma: Floats,
    encoder_sigma: Floats | None = None,
    parameters: Floats | None = None,
) -> Floats:
    """Whitened rows, and columns times their prior sigma: a Jacobian free of units."""
    vector = robot.nominal if parameters is None else parameters
    jacobian = robot._checked(kind, q, vector, columns, None)[1]
    jacobian *= robot.prior_sigma[columns]
    return whiten(whitener(sigma, encoder_spread(robot, kind, q, vector, encoder_sigma)), jacobian)


def difference(measurement: Measurement, measured: Floats, predicted: Floats) -> Floats:
    """Measured minus predicted, by Jacobian row. Orientations differ by a rotation vector."""
    if not measurement.ends_in_quaternion:
        return measured - predicted
    turn = turn_between(predicted[:, -4:], measured[:, -4:])
    return np.concatenate([measured[:, :-4] - predicted[:, :-4], turn], axis=1)
