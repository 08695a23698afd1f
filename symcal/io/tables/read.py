"""Read a table of joint values and measurements into `Readings`, in SI."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symcal.errors import InputError, listing
from symcal.io import units
from symcal.io.tables import orientations
from symcal.io.tables.cells import RawTable
from symcal.io.tables.detect import ColumnMap, apply_choices, detect_columns
from symcal.io.tables.headers import ColumnRef, Columns
from symcal.io.tables.joints import find_joints, headed_joints
from symcal.runtime.base.arrays import Floats
from symcal.runtime.description.schema import Joint
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.readings.table import Readings

log = logging.getLogger("symcal")
_NO_ANGLE = 15.0  # rad: more than two turns
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}


@dataclass(frozen=True)
class TableSpec:
    """A table and how to read it. docs/files.md explains each field."""

    path: str
    joints: str | None = None
    sheet: str | None = None
    kind: str | None = None
    columns: tuple[str, ...] = ()
    length_unit: str | None = None
    angle_unit: str | None = None
    orientation: str | None = None
    sigma: tuple[float, ...] | None = None
    label: str | None = None
    instrument: str | None = None
    tool: str | None = None


def read_readings(robot: Evaluator, spec: TableSpec, joints_needed: bool = True) -> Readings:
    reader = _Reader(robot, spec)
    joints = reader.joints(joints_needed)
    column_map = detect_columns(robot, reader.columns, reader.listed, spec.kind, spec.orientation)
    return reader.read(joints, column_map)


def unused_columns(robot: Evaluator, spec: TableSpec) -> list[str]:
    """The headers of the columns that `read_readings` has no role for."""
    reader = _Reader(robot, spec)
    joints = reader.joints()
    reader.choose(
        joints, detect_columns(robot, reader.columns, reader.listed, spec.kind, spec.orientation)
    )
    return reader.unused()


def read_poses(robot: Evaluator, spec: TableSpec) -> Readings:
    """Joint values with their directions and temperature, whatever else the table holds."""
    reader = _Reader(robot, spec)
    return reader.read(find_joints(robot, reader.columns), None)


def holds_only_joints(robot: Evaluator, spec: TableSpec) -> bool | None:
    """True for joints without a measurement, False for the reverse, and otherwise None."""
    columns = Columns([RawTable(spec.path, spec.sheet)])
    if columns.unnamed:
        width, joints = len(columns.unnamed), len(robot.joint_names)
        return width == joints if width <= joints else None
    if not (found := headed_joints(robot, columns, robot.measurements)):
        return False
    columns.reserve(found)
    roles = [m.name if m.is_contact else m.columns[0] for m in robot.measurements]
    return None if columns.triples() or any(map(columns.find, roles)) else True


class _Reader:
    def __init__(self, robot: Evaluator, spec: TableSpec) -> None:
        self._robot, self._spec = robot, spec
        self._defaults = {"m": spec.length_unit, "rad": spec.angle_unit}
        for (si, unit), flag in zip(self._defaults.items(), ("length", "angle"), strict=True):
            units.factor(unit or si, si, f"--{flag}-unit")
        paths = filter(None, (spec.joints, spec.path))
        self.columns = Columns([RawTable(path, spec.sheet) for path in paths])
        self.listed = apply_choices(robot, self.columns, spec.columns)
        self._wanted: dict[tuple[str, int, str], tuple[ColumnRef, str]] = {}

    def joints(self, required: bool = True) -> list[ColumnRef]:
        """Their columns, in a table that holds a measurement too."""
        robot, kind = self._robot, self._spec.kind
        measurements = [robot.measurement(kind)] if kind else robot.measurements
        return find_joints(robot, self.columns, measurements, self.listed, required)

    def choose(self, joints: list[ColumnRef], column_map: ColumnMap | None) -> ColumnRef | None:
        """Give the columns their roles. Returns that of the labels, if there is one."""
        robot = self._robot
        for i, (joint, found) in enumerate(zip(robot.joints, joints, strict=False)):
            self._want("joints", i, joint.name, found, joint.unit)
            names = (joint.name, f"q{i + 1}", found.column.name)
            directions = (self.columns.find(f"dir_{name}") for name in names if name)
            self._want("directions", i, joint.name, next(filter(None, directions), None), "1")
        self._want("temperature", 0, "temperature", self.columns.find("temperature"), "K")
        return self._want_measurement(column_map) if column_map else None

    def unused(self) -> list[str]:
        used = self._places()
        grids = self.columns.grids
        return [
            x.header
            for grid in grids
            for x in grid.columns
            if x.header and (id(grid), x.index) not in used
        ]

    def read(self, joints: list[ColumnRef], column_map: ColumnMap | None) -> Readings:
        robot, spec, label = self._robot, self._spec, self.choose(joints, column_map)
        lines, numbers, labels = self._load(label)
        n = len(lines)

        def gathered(part: str, width: int) -> Floats | None:
            picked = {key[1]: column for key, column in numbers.items() if key[0] == part}
            blank = np.full(n, np.nan)
            return np.column_stack([picked.get(i, blank) for i in range(width)]) if picked else None

        for i, joint in enumerate(robot.joints[: len(joints)]):
            self._require_plausible(joint, numbers, joints[i], lines)
        q, temperature = gathered("joints", len(joints)), gathered("temperature", 1)
        self._tell(column_map, label, n)
        return Readings(
            column_map.measurement.name if column_map else "",
            np.full((n, len(robot.joint_names)), np.nan) if q is None else q,
            self._values(column_map, numbers, lines) if column_map and column_map.markers else None,
            sigma=spec.sigma,
            row_sigma=gathered("sigmas", len(column_map.measurement.rows)) if column_map else None,
            labels=labels if spec.label is None else [spec.label] * n,
            temperature=None if temperature is None else temperature[:, 0],
            direction=gathered("directions", len(joints)),
            time=self._times(n) if column_map else None,
            instrument=spec.instrument,
            tool=spec.tool,
            source=spec.path,
            lines=lines,
        )

    def _times(self, rows: int) -> Floats | None:
        """In seconds. With stamps that are no plain numbers, the row order stands for time."""
        for grid in self.columns.grids[::-1]:  # the instrument's own, if both files have one
            with contextlib.suppress(InputError):
                found = self.columns.assigned("time") or Columns([grid]).find("time")
                if found and (id(found.grid), found.column.index) not in self._places():
                    times = found.grid.read([found.column], [])[1][:, 0]
                    seconds = _SECONDS.get((found.column.unit or "s").casefold(), 1.0)
                    return times * seconds if len(times) == rows else None
        return None

    def _places(self) -> list[tuple[int, int]]:
        return [(id(found.grid), found.column.index) for found, _ in self._wanted.values()]

    def _want(self, part: str, index: int, role: str, found: ColumnRef | None, si: str) -> None:
        if found:
            self._wanted[part, index, role] = found, si

    def _want_measurement(self, column_map: ColumnMap) -> ColumnRef | None:
        """Returns the column of labels, if there is one."""
        measurement = column_map.measurement
        unit_of = dict(zip(measurement.row_names, measurement.units, strict=True))
        for marker, columns in enumerate(column_map.markers):
            for role, found in columns.items():
                self._want("values", marker, role, found, unit_of.get(role, "1"))
        for row, (role, unit) in enumerate(unit_of.items()):
            sigma = self.columns.find(f"sigma_{role}")
            value = column_map.markers[0].get(role) if column_map.markers else None
            if sigma and value and not sigma.column.unit:  # a sigma is in the unit of its value
                sigma = sigma.in_unit(value.column.unit)
            self._want("sigmas", row, role, sigma, unit)
        return self.columns.find(measurement.name) if measurement.is_contact else None

    def _load(self, label: ColumnRef | None) -> tuple[Any, dict[tuple[str, int, str], Floats], Any]:
        places = self._places()
        for place, (found, _) in zip(places, self._wanted.values(), strict=True):
            if places.count(place) > 1:
                raise InputError(
                    f"{found.grid.source}: {found.column} has two roles; see --columns"
                )
        numbers, labels, counts = {}, None, []
        for grid in self.columns.grids:
            keys = [key for key, (found, _) in self._wanted.items() if found.grid is grid]
            texts = [label.column] if label and label.grid is grid else []
            lines, table, words = grid.read([self._wanted[key][0].column for key in keys], texts)
            for key, column in zip(keys, table.T, strict=True):
                numbers[key] = self._in_si(column, *self._wanted[key])
            if texts and "" in (labels := words[0]):
                line = lines[labels.index("")]
                raise InputError(f"{grid.source}, line {line}: {texts[0]} is empty; label the row")
            counts.append(len(lines))
        if len(set(counts)) > 1:
            raise InputError(
                f"{self.columns.source}: {counts[0]} and {counts[1]} rows cannot be matched; "
                "write NaN where a reading is missing"
            )
        return lines, numbers, labels

    def _unit(self, found: ColumnRef, si: str) -> str | None:
        return found.column.unit or self._defaults.get(si)

    def _in_si(self, column: Floats, found: ColumnRef, si: str) -> Floats:
        unit = self._unit(found, si)
        if unit is None:
            return column
        zero = units.celsius_zero(unit) if si == "K" else 0.0
        return (column - zero) * units.factor(unit, si, f"{found.grid.source}, {found.column}")

    def _values(self, column_map: ColumnMap, numbers: Mapping[Any, Floats], lines: Any) -> Floats:
        def block(marker: int, roles: Sequence[str]) -> Floats:
            blank = np.full(len(lines), np.nan)
            return np.column_stack([numbers.get(("values", marker, role), blank) for role in roles])

        columns, markers = column_map.measurement.columns, range(len(column_map.markers))
        values = np.stack([block(marker, columns) for marker in markers], axis=1)
        if column_map.orientation:
            roles = orientations.roles(column_map.orientation)
            given = block(0, roles)
            unstated = len(roles) == 3 and not self._unit(column_map.markers[0][roles[0]], "rad")
            if unstated and (beyond := np.abs(given) > 2 * np.pi + 0.1).any():
                raise InputError(
                    f"{self._spec.path}, line {lines[beyond.any(axis=1)][0]}: "
                    "the orientation looks like degrees; "
                    "say so with --angle-unit deg, or [deg] in the header or --columns"
                )
            values[:, 0, -4:] = orientations.to_quaternions(column_map.orientation, given)
        return values[:, 0] if len(column_map.markers) == 1 else values

    def _require_plausible(
        self, joint: Joint, numbers: Mapping[Any, Floats], found: ColumnRef, lines: Any
    ) -> None:
        """Catch degrees and millimetres that pass for SI. A stated unit is believed."""
        if self._unit(found, joint.unit) or joint.unit not in self._defaults:
            return
        joints = self._robot.description.joints
        size = {
            x.name: np.nan_to_num(np.abs(numbers["joints", i, x.name]), posinf=0)
            for i, x in enumerate(joints)
        }
        reach = max(abs(joint.lower), abs(joint.upper))
        bound = 5 * reach + 1 if joint.unit == "m" else max(_NO_ANGLE, 2 * reach)
        beyond = size[joint.name] > bound
        if joint.continuous:  # one endless joint may well have made many turns; most will not
            angles = [size[x.name].max() > _NO_ANGLE for x in joints if x.unit == "rad"]
            beyond &= 2 * sum(angles) > len(angles)
        if beyond.any():
            row = int(beyond.argmax())
            name, flag = units.MISTAKEN_UNITS[joint.unit]
            raise InputError(
                f"{found.grid.source}, line {lines[row]}, {found.column}: "
                f"{size[joint.name][row]:g} is far past the range of {joint.name}, and looks like "
                f"{name}; say so with {flag}, or head the column [{joint.unit}] if it is right"
            )

    def _tell(self, column_map: ColumnMap | None, label: ColumnRef | None, rows: int) -> None:
        parts: dict[str, list[str]] = {}
        for (part, _, _), (found, si) in self._wanted.items():
            unit = self._unit(found, si) or {"K": "C"}.get(si, si)
            name = found.column.name or str(found.column)
            title = column_map.measurement.name if column_map and part == "values" else part
            parts.setdefault(title, []).append(name if si == "1" else f"{name} [{unit}]")
        if column_map and column_map.orientation:
            parts["orientation as"] = [column_map.orientation]
        if column_map and column_map.measurement.is_contact:
            labelling = f"labelled by {label.column}" if label else "one for all rows"
            parts[column_map.measurement.name] = [labelling]
        told = "".join(f"\n  {part}: {listing(names, 24)}" for part, names in parts.items())
        log.info("%s: %d rows%s", self.columns.source, rows, told)
