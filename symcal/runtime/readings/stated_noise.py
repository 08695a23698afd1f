"""The noise that a user states: of the instrument, of the encoders, and of the robot's drift."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from symcal.errors import InputError
from symcal.runtime.base.arrays import Floats, Ints, as_floats
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.measurements.vector import MeasurementType

ProcessNoise = float | Mapping[str, float] | None


def instrument_sigma(
    measurement: MeasurementType, sigma: Any, zero_allowed: bool = False
) -> Floats:
    """One sigma per Jacobian row, from one for all, per unit or per row. None gives the typical."""
    if sigma is None:
        return np.array(measurement.noise)
    given = np.atleast_1d(as_floats(sigma, "sigma"))
    groups, rows = [each.rows for each in measurement.quantities], len(measurement.rows)
    if given.ndim != 1 or len(given) not in (1, len(groups), rows):
        counts = " or ".join(map(str, sorted({1, len(groups), rows})))
        raise InputError(f"sigma for {measurement.name} takes {counts} number(s), not {given.size}")
    if not (given >= 0 if zero_allowed else given > 0).all() or np.isinf(given).all():
        raise InputError("sigma must be positive and finite")
    if len(given) == len(groups):
        return np.repeat(given, [group.stop - group.start for group in groups])
    return np.resize(given, rows)


def encoder_sigma_of(robot: Evaluator, sigma: Any, resolution: Any = None) -> Floats | None:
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


def process_sigma_of(robot: Evaluator, free: Ints, given: ProcessNoise) -> Floats:
    """The drift of each free parameter from one reading to the next, in prior sigmas."""
    drift = 1.0 - robot.is_setup
    if isinstance(given, Mapping):
        drift[:], named = 0, robot.indices(given)
        drift[named] = as_floats(list(given.values()), "process_sigma") / robot.prior_sigma[named]
    else:
        drift *= as_floats(given or 0, "process_sigma")
    if not np.all((drift >= 0) & (drift < np.inf)):
        raise InputError("process_sigma must be finite and not negative")
    return np.asarray(drift[free])
