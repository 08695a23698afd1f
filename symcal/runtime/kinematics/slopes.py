"""Refuse a model that has no derivative where a job would start, as at the root of a zero."""

from __future__ import annotations

import numpy as np

from symcal.errors import InputError, listing
from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.kinematics.evaluator import Evaluator


def require_slopes(robot: Evaluator, kind: str, q: Floats, vector: Floats, columns: Ints) -> None:
    """A slope that is not finite at some poses only is the fault of those, and passes here."""
    values, jacobian = robot.evaluate(kind, q, vector, columns)
    finite = np.isfinite(jacobian[np.isfinite(values).all(axis=1)])
    lacking = columns[~finite.any(axis=0).all(axis=0)]
    if len(finite) and len(lacking):
        names = [robot.parameter_names[j] for j in lacking]
        raise InputError(
            f"model {robot.name!r}, measurement {kind!r}: there is no finite slope by "
            f"{listing(names)} at the nominal values; look for a root or an angle of zeros, and "
            "start off zero or use sinc, rotation_vector or a Piecewise guard"
        )
