"""Work out which measurement a table holds, and in which columns. Nothing is guessed silently."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from symcal.errors import InputError, listing, unknown, warn
from symcal.io.tables import orientations
from symcal.io.tables.headers import ColumnRef, Columns, plain
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.measurements.vector import MeasurementType

_ANGLES = ("rx", "ry", "rz")


@dataclass
class ColumnMap:
    """`markers` has the columns of each marker by role; a role that was not measured is absent."""

    measurement: MeasurementType
    markers: list[dict[str, ColumnRef]] = field(default_factory=list)
    orientation: str | None = None


def apply_choices(robot: Evaluator, columns: Columns, choices: Sequence[str]) -> list[ColumnRef]:
    """Take in --columns. Returns its plain entries, which list the measurement's columns."""
    known = {*robot.joint_names, "temperature", "time", *orientations.MATRIX, *_ANGLES}
    known |= {f"q{i + 1}" for i in range(len(robot.joint_names))}
    for measurement in robot.measurements:
        known |= {measurement.name, *measurement.columns}
        known |= {f"sigma_{name}" for name in measurement.row_names}
    known |= {f"dir_{name}" for name in known}

    unnamed = columns.unnamed
    mere_names = not any("=" in x or x.strip()[:1].isdecimal() for x in choices)
    if mere_names and len(choices) == len(unnamed):
        for choice, found in zip(choices, unnamed, strict=True):  # the header that the file lacks
            columns.set_header(found, choice)
        return []
    listed = []
    for choice in choices:
        role, equals, name = (part.strip() for part in choice.partition("="))
        if not equals or columns.has_header(choice):
            listed.append(columns.named(choice))
        elif role in known or re.fullmatch(r"[xyz]\d+", role):
            columns.assign(role, columns.named(name))
        else:
            raise InputError(f"--columns: {unknown('role', role, sorted(known))}")
    return listed


def detect_columns(
    robot: Evaluator,
    columns: Columns,
    listed: list[ColumnRef],
    kind: str | None,
    orientation: str | None,
) -> ColumnMap:
    chosen = [robot.measurement(kind)] if kind else list(robot.measurements)
    if not listed and columns.unnamed:
        listed = columns.unnamed
    if listed:
        return _by_count(columns, chosen, listed, orientation)
    column_maps = [x for m in chosen if (x := _by_name(columns, m, orientation, insist=bool(kind)))]
    # A pose holds a position, and a column "point" beside x, y, z just numbers the rows.
    column_maps = [x for x in column_maps if not x.measurement.is_contact] or column_maps
    column_maps = [
        x for x in column_maps if not any(_roles(x) < _roles(other) for other in column_maps)
    ]
    if len(column_maps) > 1:
        kinds = listing(x.measurement.name for x in column_maps)
        raise InputError(f"{columns.source}: has columns for {kinds}; choose one with --kind")
    if not column_maps:
        raise _nothing_found(columns, chosen)
    (column_map,) = column_maps
    has_xyz = "x" in _roles(column_map)
    if has_xyz and not columns.assigned("x") and (rival := columns.rival_of_xyz()):
        raise InputError(
            f"{columns.source}: both x,y,z and {','.join(rival)} could be what was measured; "
            "say which with --columns"
        )
    if has_xyz and not kind and not column_map.orientation:
        for triple in filter(columns.find_all, orientations.TRIPLES):
            warn(
                f"{columns.source}: {', '.join(triple)} are unused; name their convention with "
                "--orientation"
            )
    return column_map


def _roles(column_map: ColumnMap) -> set[str]:
    return {role for marker in column_map.markers for role in marker}


def _by_name(
    columns: Columns, measurement: MeasurementType, orientation: str | None, insist: bool
) -> ColumnMap | None:
    """With `insist`, the user named this kind, and some of its columns are enough."""
    if measurement.is_contact:
        return ColumnMap(measurement) if insist or columns.find(measurement.name) else None
    roles = measurement.columns[:-4] if measurement.ends_in_quaternion else measurement.columns
    first = {role: found for role in roles if (found := columns.find(role))}
    markers = [first] if len(first) == len(roles) or (insist and first) else []
    if not measurement.ends_in_quaternion:
        number = 0 if columns.find(f"{roles[0]}0") else 1
        several: list[dict[str, ColumnRef]] = []
        while marker := columns.find_all([f"{role}{number + len(several)}" for role in roles]):
            several.append(dict(zip(roles, marker, strict=True)))
        return ColumnMap(measurement, several or markers) if several or markers else None

    forms = [("xyzw", orientations.QUATERNION), ("matrix", orientations.MATRIX)]
    if orientation and orientations.roles(orientation) == _ANGLES:
        forms = [(orientation, triple) for triple in orientations.TRIPLES]
    for form, names in forms:
        if (angles := columns.find_all(names)) and (markers or insist):
            if names == _ANGLES and plain(form) in ("zyx", "zxy", "yxz", "yzx", "xzy"):
                angles = [angles["xyz".index(axis)] for axis in form.lower()]  # rz is about z
            elif names == orientations.TRIPLES[1] and plain(form) == "zyx":
                angles = angles[::-1]  # yaw is about z
            turned = dict(zip(orientations.roles(form), angles, strict=True))
            return ColumnMap(measurement, [first | turned], form)
    if insist and any(map(columns.find_all, orientations.TRIPLES)):
        raise InputError(
            f"{columns.source}: say what the angles are with --orientation: {orientations.CHOICES}"
        )
    return None


def _by_count(
    columns: Columns,
    chosen: list[MeasurementType],
    listed: list[ColumnRef],
    orientation: str | None,
) -> ColumnMap:
    """For columns that are given in order, by --columns or by a file without a header."""
    if orientation is None and len(listed) == 7 and plain(listed[3].column.name).endswith("w"):
        orientation = "wxyz"
    column_maps = []
    for measurement in chosen:
        roles, form = measurement.columns, None
        if measurement.is_contact and len(chosen) == len(listed) == 1:
            columns.assign(measurement.name, listed[0])
            return ColumnMap(measurement)
        if measurement.ends_in_quaternion:
            nine = len(listed) == len(roles[:-4]) + 9 and len(chosen) == 1
            form = orientation or ("matrix" if nine else "xyzw")
            roles = (*roles[:-4], *orientations.roles(form))
        elif measurement.is_contact or (orientation and len(chosen) > 1):
            continue
        several = len(chosen) == 1 and not form and len(listed) % len(roles) == 0
        if len(listed) == len(roles) or several:
            runs = [listed[i : i + len(roles)] for i in range(0, len(listed), len(roles))]
            markers = [dict(zip(roles, run, strict=True)) for run in runs]
            column_maps.append(ColumnMap(measurement, markers, form))
    # Six numbers may as well be a position with three angles, or two markers.
    if len(column_maps) == 1 and (len(listed) != 6 or len(chosen) == 1 or orientation):
        return column_maps[0]
    raise InputError(
        f"{columns.source}: cannot tell what {len(listed)} column(s) of measurement are; "
        "settle it with --kind, --columns and, for angles, --orientation"
    )


def _nothing_found(columns: Columns, chosen: list[MeasurementType]) -> InputError:
    if triples := columns.triples():
        options = " or ".join(f"--columns {','.join(triple)!r}" for triple in triples[:6])
        return InputError(
            f"{columns.source}: no columns x, y, z; name the measured ones (not the commanded "
            f"ones) with {options}"
        )
    expected = "; ".join(m.name if m.is_contact else ",".join(m.columns) for m in chosen)
    return InputError(
        f"{columns.source}: no measurement was found; expected the columns {expected}. "
        "Name others with --columns, or the kind with --kind"
    )
