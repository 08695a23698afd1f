"""Measurement types. Each owns its residual, its dropouts, its initial guess and its reporting."""

from __future__ import annotations

from symcal.errors import InputError, unknown
from symcal.runtime.description.schema import Measurement
from symcal.runtime.measurements.contact import Contact
from symcal.runtime.measurements.pose import Pose
from symcal.runtime.measurements.position import Position
from symcal.runtime.measurements.vector import MeasurementType

MEASUREMENT_TYPES: dict[str, type[MeasurementType]] = {
    "contact": Contact,
    "pose": Pose,
    "position": Position,
    "vector": MeasurementType,
}


def with_its_type(measurement: Measurement) -> MeasurementType:
    where = f"measurement {measurement.name!r}"
    if measurement.type not in MEASUREMENT_TYPES:
        raise InputError(f"{where}: {unknown('type', measurement.type, MEASUREMENT_TYPES)}")
    typed = MEASUREMENT_TYPES[measurement.type](**vars(measurement))
    if not typed.holds_together():
        raise InputError(f"{where}: its columns do not fit the type {measurement.type!r}")
    return typed
