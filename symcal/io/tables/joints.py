"""Which columns hold the joints, also where they are called X, Y, Z like the measured ones."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from symcal.errors import InputError, listing
from symcal.io.tables.headers import ColumnRef, Columns, plain
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.measurements.vector import MeasurementType


def joint_headers(robot: Evaluator) -> Sequence[str]:
    """For a table that symcal writes: their names, or q1, q2... if one is a measured column's."""
    names = robot.joint_names
    return names if _measured_names(robot.measurements).isdisjoint(names) else _numbered(names)


def find_joints(
    robot: Evaluator,
    columns: Columns,
    measurements: Sequence[MeasurementType] = (),
    listed: Sequence[ColumnRef] = (),
    required: bool = True,
) -> list[ColumnRef]:
    """Their columns, which then take no other role.

    The table may also hold one of the `measurements`, whose columns the user may have `listed`.
    """
    names = robot.joint_names
    found = headed_joints(robot, columns, measurements, listed)
    if found is None and len(columns.unnamed) >= len(names) and required:
        found = columns.unnamed[: len(names)]
    if found is None and required:
        lacking = ([x for x in roles if not columns.find(x)] for roles in (names, _numbered(names)))
        missing = min(lacking, key=len)
        raise InputError(
            f"{columns.source}: no column for the joint {listing(missing or names)}; "
            f"head the joints' columns with their names or q1..q{len(names)}, "
            "or map them with --columns q1=NAME,..."
        )
    columns.reserve(found or [])
    return found or []


def headed_joints(
    robot: Evaluator,
    columns: Columns,
    measurements: Sequence[MeasurementType],
    listed: Sequence[ColumnRef] = (),
) -> list[ColumnRef] | None:
    """Those that the header names, if it names all."""
    names, measured = robot.joint_names, _measured_names(measurements)
    if not any(_namesakes(name, _measured_names(robot.measurements)) for name in names):
        return columns.find_all(names) or columns.numbered_joints(names)
    if numbered := columns.numbered_joints(names):
        return numbered
    if len(columns.grids) > 1:  # the first file is that of the joints
        return Columns(columns.grids[:1]).find_all(names)
    chosen = [*listed, *filter(None, map(columns.assigned, measured))]
    found, doubtful = [], []
    for name in names:
        given = None if name in measured else columns.assigned(name)
        each = given or columns.headed(name, but=chosen)
        if each is None:
            return None
        found.append(each)
        # A column is the joint's if its case says so, or if the user named the measured one.
        rivals = [x for x in _namesakes(name, measured) if not columns.assigned(x)]
        if rivals and not (given or listed):
            if each.column.name != name and each.column.name in rivals:
                return None
            if each.column.name != name or name in rivals:
                doubtful.append(each.column.name)
    if doubtful:
        raise InputError(
            f"{columns.source}: {listing(doubtful)} could be joints or what was measured; head the "
            f"joints' columns q1..q{len(names)}, or name the measured ones with --columns"
        )
    return found


def _measured_names(measurements: Iterable[MeasurementType]) -> set[str]:
    return {name for x in measurements for name in ([x.name] if x.is_contact else x.columns)}


def _namesakes(name: str, others: Iterable[str]) -> list[str]:
    return [other for other in others if plain(other) == plain(name)]


def _numbered(names: Sequence[str]) -> list[str]:
    return [f"q{i + 1}" for i in range(len(names))]
