"""A robot as plain data: all that the compiler needs, and all that travels with a calibration."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from symcal.runtime.arrays import Mask
from symcal.runtime.chain import Chain
from symcal.runtime.dh import DHTable
from symcal.runtime.plain import damaged, from_plain

# "instrument" and "tool" parameters belong to the set-up: they are unknown beforehand, and are
# placed from the readings.
Role = Literal["geometry", "offset", "instrument", "tool"]
SETUP: tuple[Role, ...] = ("instrument", "tool")


@dataclass(frozen=True)
class Joint:
    name: str
    unit: str
    lower: float
    upper: float
    continuous: bool = False


@dataclass(frozen=True)
class Parameter:
    name: str
    unit: str
    nominal: float
    sigma: float
    role: Role = "geometry"

    @property
    def is_setup(self) -> bool:
        return self.role in SETUP


def has_role(parameters: Iterable[Parameter], *roles: Role) -> Mask:
    return np.array([parameter.role in roles for parameter in parameters], bool)


@dataclass(frozen=True)
class Start:
    """A closed form that places the set-up, and the parameters that play each part in it."""

    method: str
    parts: dict[str, tuple[int, ...]]


@dataclass(frozen=True)
class Measurement:
    """What an instrument reads. `units`, `noise` and `rows` go by the rows of its Jacobian."""

    name: str
    columns: tuple[str, ...]
    units: tuple[str, ...]
    noise: tuple[float, ...]  # typical of such an instrument: stands in until the real one is known
    values: tuple[int, ...]  # graph nodes
    rows: tuple[int, ...]  # the graph nodes to differentiate
    parameters: tuple[int, ...]  # those on which it depends
    start: Start | None = None
    contact: bool = False  # nothing is read: the values are zero while the tool touches

    @property
    def ends_in_quaternion(self) -> bool:
        """Whether the last four columns are an orientation, which has three Jacobian rows."""
        return len(self.columns) == len(self.rows) + 1

    @property
    def row_names(self) -> tuple[str, ...]:
        return (*self.columns[:-4], "rx", "ry", "rz") if self.ends_in_quaternion else self.columns


@dataclass(frozen=True)
class Region:
    """A part of the workspace: a box of coordinates, and the graph nodes of their joint values."""

    name: str
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    values: tuple[int, ...]


@dataclass(frozen=True)
class Description:
    name: str
    joints: tuple[Joint, ...]
    parameters: tuple[Parameter, ...]
    measurements: tuple[Measurement, ...]
    graph: list[Any]  # see symcal.compiler.graph, which checks it
    regions: tuple[Region, ...] = ()
    loads: tuple[int, ...] = ()  # gravity on each joint: from the links, then per kg at the tip
    chain: Chain | None = None  # for a robot that is a serial chain from a file
    dh: DHTable | None = None
    labels: dict[str, int] = field(default_factory=dict)  # the model's names for graph nodes

    @classmethod
    def read(cls, data: object, where: str) -> Description:
        description = from_plain(cls, data, where)
        joints = len(description.joints)
        if not (joints and description.measurements):
            raise damaged(where, "has no joints or no measurements")
        if any(parameter.sigma <= 0 for parameter in description.parameters):
            raise damaged(where, "has a prior sigma that is not positive")
        for measurement in description.measurements:
            if not description._holds_together(measurement):
                raise damaged(where, f"contradicts itself in measurement {measurement.name!r}")
        for region in description.regions:
            if len(region.lower) != len(region.upper) or len(region.values) != joints:
                raise damaged(where, f"contradicts itself in region {region.name!r}")
        if len(description.loads) not in (0, 2 * joints):
            raise damaged(where, "has the wrong number of loads")
        return description

    def kernels(self) -> list[tuple[str, int, tuple[int, ...], tuple[int, ...]]]:
        """Of each kernel: its name, its number of inputs, its values and the rows to derive."""
        joints = len(self.joints)
        return [
            *((m.name, joints, m.values, m.rows) for m in self.measurements),
            *((r.name, len(r.lower), r.values, ()) for r in self.regions),
            *([("loads", joints, self.loads, ())] if self.loads else []),
        ]

    def _holds_together(self, measurement: Measurement) -> bool:
        parts = measurement.start.parts.values() if measurement.start else []
        used = [*measurement.parameters, *(index for part in parts for index in part)]
        rows = len(measurement.rows)
        return (
            0 < rows == len(measurement.units) == len(measurement.noise)
            and len(measurement.values) == len(measurement.columns)
            and (rows == len(measurement.columns) or (measurement.ends_in_quaternion and rows >= 3))
            and all(0 <= index < len(self.parameters) for index in used)
        )
