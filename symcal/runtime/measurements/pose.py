"""Values that end in an orientation, as an (x, y, z, w) quaternion.

Its residual is the rotation vector log(measured * predicted^-1), in the sensor's frame. So four
columns have three Jacobian rows, and a quaternion's sign does not matter.

Reference: Sola, Deray and Atchuthan, "A micro Lie theory for state estimation in robotics",
arXiv:1812.01537, 2018.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from symcal.errors import InputError
from symcal.runtime.base import rotations
from symcal.runtime.base.arrays import Floats, Mask
from symcal.runtime.measurements.vector import MeasurementType

UNIT_LENGTH = 0.02  # lets a quaternion through that was printed with two decimals
_TURNED = 0.01  # rad: no instrument of orientation misses so much


class Pose(MeasurementType):
    ends_in_quaternion = True

    @property
    def locates_target(self) -> bool:
        return self.columns[:3] == ("x", "y", "z")

    def holds_together(self) -> bool:
        return len(self.columns) == len(self.rows) + 1 >= 4

    def residual(self, measured: Floats, predicted: Floats) -> Floats:
        rotation = rotations.rotation_error(predicted[..., -4:], measured[..., -4:])
        return np.concatenate([measured[..., :-4] - predicted[..., :-4], rotation], axis=-1)

    def perturbed(self, values: Floats, errors: Floats) -> Floats:
        error = rotations.matrix_from_rotvec(np.nan_to_num(errors[..., -3:]))
        rotated = error @ rotations.matrix_from_quaternion(values[..., -4:])
        position = values[..., :-4] + errors[..., :-3]
        return np.concatenate([position, rotations.quaternion_from_matrix(rotated)], axis=-1)

    def with_gaps(self, values: Floats) -> Floats:
        """A quaternion that is zero, or lacks a component, is no orientation."""
        values = super().with_gaps(values).copy()
        values[..., -4:][~(np.abs(values[..., -4:]).sum(axis=-1) > 0)] = np.nan
        return values

    def normalised(self, values: Floats, name_rows: Callable[[Mask], str]) -> Floats:
        length = np.linalg.norm(values[..., -4:], axis=-1, keepdims=True)
        wrong = np.abs(length - 1) > UNIT_LENGTH
        if wrong.any():
            place = name_rows(wrong.reshape(len(values), -1).any(axis=1))
            raise InputError(f"{place}: qx, qy, qz, qw is no unit quaternion; check the columns")
        return np.concatenate([values[..., :-4], values[..., -4:] / length], axis=-1)

    def unmeasured(self, values: Floats, predicted: Floats) -> tuple[slice, str] | None:
        """Software that measures positions alone often fills its angles' columns with zeros."""
        rotated = np.nanmax(np.abs(values[..., -4:-1]), initial=0)
        robot_turns = rotations.rotation_error(predicted[:1, -4:], predicted[:, -4:])
        if rotated or np.isnan(values[..., -1]).all() or not (np.abs(robot_turns) > _TURNED).any():
            return None
        return slice(-4, None), "the orientation's columns are all 0, so it was not measured"

    @property
    def row_names(self) -> tuple[str, ...]:
        return (*self.columns[:-4], "rx", "ry", "rz")
