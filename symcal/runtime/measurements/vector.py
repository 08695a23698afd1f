"""The plainest measurement type, and the base of the others: numbers that subtract."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from symcal.errors import InputError, unknown
from symcal.runtime.base.arrays import Floats, Mask
from symcal.runtime.description.schema import Measurement
from symcal.runtime.initializers import INITIALIZERS
from symcal.runtime.initializers.scene import Guess, Scene

_QUANTITIES = {"m": "position", "rad": "orientation", "N": "force", "N m": "torque"}
_NO_READING = 1e15  # in SI or any unit near it; NDI writes -3.7e28, and others the largest float


class Quantity(NamedTuple):
    """Jacobian rows that share a unit, and so a noise level and a line in a report."""

    name: str
    unit: str
    rows: slice


class MeasurementType(Measurement):
    """A `Measurement` with the behaviour of its type.

    Values have one entry for each of `columns` along their last axis, and residuals one for each
    Jacobian row.
    """

    is_contact: ClassVar[bool] = False  # nothing is read: the values are zero at a touch
    ends_in_quaternion: ClassVar[bool] = False

    @property
    def locates_target(self) -> bool:
        """Whether the first three values are the target's position in the sensor's frame."""
        return False

    def holds_together(self) -> bool:
        return len(self.columns) == len(self.rows)

    # The residual

    def residual(self, measured: Floats, predicted: Floats) -> Floats:
        return measured - predicted

    def perturbed(self, values: Floats, errors: Floats) -> Floats:
        """The readings whose `residual` from `values` is `errors`."""
        return values + errors

    # Dropouts

    def is_dropout(self, values: Floats) -> Mask:
        """Readings that hold nothing. Trackers say so with zeros, or with an absurd number."""
        lost = (np.abs(values) > _NO_READING).any(axis=-1)
        if len(self.columns) >= 3:
            lost |= ~values[..., :3].any(axis=-1)
        return np.asarray(lost)

    def is_plainly_whole(self, reading: Floats) -> bool:
        """A quick test that spares the filter `with_gaps`. A type with other dropouts says no."""
        return all(0 < abs(value) <= _NO_READING for value in reading.tolist())

    def with_gaps(self, values: Floats) -> Floats:
        """With NaN for all that was not measured."""
        lost = self.is_dropout(values)
        return np.where(lost[..., None], np.nan, values) if lost.any() else values

    def normalised(self, values: Floats, name_rows: Callable[[Mask], str]) -> Floats:
        """Values as `residual` takes them. One that cannot be a reading raises `InputError`."""
        return values

    def unmeasured(self, values: Floats, predicted: Floats) -> tuple[slice, str] | None:
        """Columns of a whole table that hold a placeholder, and what to tell the user."""
        return None

    # The initial guess

    def initial_guess(self, scene: Scene) -> Guess:
        assert self.initializer
        method = self.initializer.method
        if method not in INITIALIZERS:
            raise InputError(
                f"measurement {self.name!r}: {unknown('initialiser', method, INITIALIZERS)}"
            )
        return INITIALIZERS[method](scene)

    # Reporting

    @property
    def row_names(self) -> tuple[str, ...]:
        return self.columns

    @cached_property
    def quantities(self) -> list[Quantity]:
        runs = [(unit, len(list(run))) for unit, run in itertools.groupby(self.units)]
        quantities, start = [], 0
        for unit, size in runs:
            name = self.name if len(runs) == 1 else _QUANTITIES.get(unit, f"{self.name} [{unit}]")
            quantities.append(Quantity(name, unit, slice(start, start + size)))
            start += size
        return quantities
