"""Which parameters a job has beyond the robot's own, and which of them each reading sees.

A moved instrument, a further marker and a further socket are all one thing: a copy of some of
the set-up's parameters.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from symcal.errors import InputError, unknown, warn
from symcal.runtime.arrays import Ints
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.readings import Readings, label_text

MAX_LABELS = 500


@dataclass(frozen=True)
class View:
    """One marker or one label of one table. `slots` places the robot's parameters in the job's."""

    kind: str
    table: int
    marker: int
    label: str
    slots: tuple[int, ...]


@dataclass(frozen=True)
class Spacing:
    first: tuple[int, ...]
    second: tuple[int, ...]
    distance: float


class Layout:
    def __init__(self, robot: Kinematics) -> None:
        self._robot = robot
        self.parameters = list(robot._parameters)
        self.originals = list(range(len(self.parameters)))
        self._owners: dict[int, dict[Hashable, int]] = {}
        self._sockets: dict[tuple[str | int, str], tuple[int, ...]] = {}

    def views(self, table: int, readings: Readings) -> list[tuple[View, Ints]]:
        """The views of checked readings, each with the rows that hold something for it."""
        measurement = self._robot._measurement(readings.kind)
        labelled: list[tuple[str, Ints]] = [("", np.arange(len(readings)))]
        if measurement.contact and readings.labels is None:
            labelled = [(str(table), np.arange(len(readings)))]
        elif measurement.contact:
            labels = list(dict.fromkeys(readings.labels.tolist()))
            if len(labels) > MAX_LABELS:
                raise InputError(
                    f"{readings.source or 'the readings'}: {len(labels)} labels, past the limit "
                    f"of {MAX_LABELS}; rows that touch one {readings.kind} share one label"
                )
            labelled = [(label, np.flatnonzero(readings.labels == label)) for label in labels]
        found = []
        for marker in range(readings.values.shape[1]):
            twin = _twin(readings, marker)
            seen = ~np.isnan(readings.values[:, marker]).all(axis=1) & (twin == marker)
            for label, rows in labelled:
                slots = self._slots(table, readings, twin, label)
                found.append((View(readings.kind, table, marker, label, slots), rows[seen[rows]]))
        return found

    def spacings(self, first: object, second: object, distance: float) -> list[Spacing]:
        """Between two labelled points: in each placement that has both, or else across tables."""
        if not 0 < distance < np.inf or label_text(first) == label_text(second):
            raise InputError("a spacing takes two different labels and a positive distance")
        ends = []
        for label in map(label_text, (first, second)):
            ends.append({at: slots for (at, name), slots in self._sockets.items() if name == label})
            if not ends[-1]:
                labels = dict.fromkeys(name for _, name in self._sockets)
                problem = unknown("point", label, labels) if labels else "no table has points"
                raise InputError(f"spacing: {problem}")
        pairs = [(slots, ends[1][at]) for at, slots in ends[0].items() if at in ends[1]]
        if not pairs and len(ends[0]) + len(ends[1]) > 2:
            raise InputError(
                f"spacing: several tables have the point {first} or {second}, and none has both; "
                "give the tables of one placement the same instrument name"
            )
        pairs = pairs or [(*ends[0].values(), *ends[1].values())]  # type: ignore[list-item]
        return [Spacing(a, b, float(distance)) for a, b in pairs]

    def _slots(self, table: int, readings: Readings, marker: int, label: str) -> tuple[int, ...]:
        measurement = self._robot._measurement(readings.kind)
        place = table if readings.instrument is None else readings.instrument
        owners = {
            "instrument": ((place, label), label or readings.instrument or f"table{table + 1}"),
            "tool": ((readings.tool, marker), f"{readings.tool or 'marker'}{marker + 1}"),
        }
        slots = list(range(len(self._robot.nominal)))
        for index in measurement.parameters:
            if self.parameters[index].is_setup:
                slots[index] = self._claim(index, *owners[self.parameters[index].role])
        if measurement.contact and measurement.start and "anchor" in measurement.start.parts:
            self._sockets[place, label] = tuple(slots[i] for i in measurement.start.parts["anchor"])
        return tuple(slots)

    def _claim(self, index: int, owner: Hashable, suffix: str) -> int:
        """The first owner gets the robot's own parameter, and each other one a copy."""
        owners = self._owners.setdefault(index, {owner: index})
        if owner not in owners:
            original = self.parameters[index]
            name = f"{original.name}@{suffix}"
            if any(parameter.name == name for parameter in self.parameters):
                name += f"#{len(owners) + 1}"
            owners[owner] = len(self.parameters)
            self.parameters.append(replace(original, name=name))
            self.originals.append(index)
        return owners[owner]


def _twin(readings: Readings, marker: int) -> int:
    """The first marker with the very same readings. Counting a copy would overstate the data."""
    columns: Sequence[np.ndarray] = readings.values.swapaxes(0, 1)
    for earlier in range(marker):
        if np.array_equal(columns[earlier], columns[marker], equal_nan=True):
            warn(f"marker {marker + 1} is a copy of marker {earlier + 1}, and is counted once")
            return earlier
    return marker
