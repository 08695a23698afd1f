"""`Readings`: one table of measurements, as arrays."""

from __future__ import annotations

import re
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, listing, warn
from symcal.runtime.arrays import Floats, Ints, Mask, as_floats, as_table
from symcal.runtime.description import Measurement
from symcal.runtime.kinematics import Kinematics

_BY_ROW = ("q", "values", "labels", "row_sigma", "temperature", "direction", "lines")
_STANDSTILL = 1e-4  # a smaller change of a joint is encoder jitter


@dataclass(frozen=True, eq=False)
class Readings:
    """What one instrument read at each pose, in SI.

    Parameters
    ----------
    kind : str
        One of the robot's `kinds`.
    q : array_like, shape (n, joints)
    values : array_like, shape (n, columns) or (n, markers, columns)
        NaN marks what was not measured. Contacts have no values.
    sigma : float or sequence, optional
        The noise, if known: one for all, one per unit, or one per Jacobian row, where infinity
        ignores that row. By default it is estimated.
    row_sigma : array_like, shape (n, Jacobian rows), optional
        What the instrument states for each reading. It adds to `sigma` in quadrature.
    labels : sequence, optional
        Which point or plane each contact touched.
    temperature : array_like, shape (n,), optional
    direction : array_like, shape (n, joints), optional
        +1 or -1 for the way that each joint last moved. Where NaN or absent, from the row order.
    instrument, tool : str, optional
        Tables with one `instrument` name share its place; by default each has its own. Tables
        with different `tool` names have different tool points; by default all share one.
    source, lines : optional
        The file and the line of each row, for messages.
    """

    kind: str
    q: Any
    values: Any = None
    _: KW_ONLY
    sigma: Any = None
    row_sigma: Any = None
    labels: Any = None
    temperature: Any = None
    direction: Any = None
    instrument: str | None = None
    tool: str | None = None
    source: str = ""
    lines: Any = None

    def __len__(self) -> int:
        return len(self.q)

    def __getitem__(self, rows: slice | Ints | Mask | list[int]) -> Readings:
        """Some of the rows."""
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _BY_ROW}
        chosen: dict[str, Any] = {
            k: np.asarray(x)[rows] for k, x in arrays.items() if x is not None
        }
        return replace(self, **chosen)


def name_rows(readings: Readings, rows: ArrayLike) -> str:
    """Point the user to some rows of checked readings."""
    numbers = listing(np.unique(readings.lines[rows]), 8)
    if readings.source:
        return f"{readings.source}, line {numbers}"
    return f"row {numbers} (counting from 0)"


def checked(robot: Kinematics, readings: Readings) -> Readings:
    """`readings` with every array in shape: `values` as (n, markers, columns), dropouts as NaN."""
    if not isinstance(readings, Readings):
        raise InputError(f"expected Readings(kind, q, values), not {type(readings).__name__}")
    measurement = robot._measurement(readings.kind)
    readings = with_conditions(robot, readings)
    n, rows = len(readings), len(measurement.rows)
    readings = replace(readings, values=_values(measurement, readings))
    if readings.row_sigma is not None:
        stated = _sized(as_floats(readings.row_sigma, "row_sigma"), (n, rows), "row_sigma")
        if (wrong := (stated < 0).any(axis=1)).any():
            raise InputError(f"{name_rows(readings, wrong)}: a sigma is negative; mend it")
        readings = replace(readings, row_sigma=np.nan_to_num(stated, posinf=np.inf))
    if readings.labels is not None:
        labels = np.array([label_text(x) for x in np.atleast_1d(readings.labels)], dtype=str)
        readings = replace(readings, labels=_sized(labels, (n,), "labels"))
    return readings


def label_text(label: object) -> str:
    """Spreadsheets and NumPy write the label 1 as 1.0."""
    return re.sub(r"^(\d+)\.0*$", r"\1", str(label).strip())


def with_conditions(robot: Kinematics, readings: Readings) -> Readings:
    """Check the joints and what else the robot's errors may depend on."""
    q = as_table(readings.q, robot.joint_names, "q")
    lines = np.arange(len(q)) if readings.lines is None else np.asarray(readings.lines)
    readings = replace(readings, q=q, lines=_sized(lines, (len(q),), "lines"))
    direction = approach_directions(q)
    if readings.direction is not None:
        given = as_table(readings.direction, robot.joint_names, "direction")
        _sized(given, q.shape, "direction")
        if (wrong := ~(np.isin(given, (-1, 0, 1)) | np.isnan(given)).all(axis=1)).any():
            raise InputError(f"{name_rows(readings, wrong)}: a direction must be +1 or -1")
        direction = np.where(np.isnan(given), direction, given).astype(np.int8)
    temperature = readings.temperature
    if temperature is not None:
        temperature = _sized(as_floats(temperature, "temperature"), (len(q),), "temperature")
    return replace(readings, direction=direction, temperature=temperature)


def require_joints(readings: Readings) -> None:
    if (blank := ~np.isfinite(readings.q).all(axis=1)).any():
        raise InputError(f"{name_rows(readings, blank)}: a joint value is missing or NaN; mend it")


def approach_directions(q: Floats) -> np.ndarray[Any, np.dtype[np.int8]]:
    """The sign of each joint's latest move, and zero before its first."""
    direction = np.zeros(q.shape, np.int8, order="F")
    for joint, values in enumerate(q.T):
        step = np.diff(values, prepend=values[:1])
        moves = (step > _STANDSTILL).view(np.int8) - (step < -_STANDSTILL).view(np.int8)
        latest = np.maximum.accumulate(np.where(moves, np.arange(len(q)), 0))
        direction[:, joint] = moves[latest]
    return direction


def _values(measurement: Measurement, readings: Readings) -> Floats:
    n, columns = len(readings), measurement.columns
    if readings.values is None:
        if not measurement.contact:
            raise InputError(f"readings of {measurement.name} need values: {', '.join(columns)}")
        values = np.zeros((n, 1, len(columns)))
    else:
        values = as_floats(readings.values, "values")
        if values.ndim != 3 or values.shape[2] != len(columns):
            values = as_table(values, columns, "values")[:, None]
        if len(values) != n:
            raise InputError(f"there are {n} poses but {len(values)} rows of values; match them up")

    lost = is_dropout(measurement, readings.q[:, None], values)
    if lost.any():
        values = np.where(lost[..., None], np.nan, values)
    if measurement.ends_in_quaternion:
        values = _normalised(values, readings)
    return values


def is_dropout(measurement: Measurement, q: Floats, values: Floats) -> Mask:
    """Over the last axis of both. Zeros are how trackers say that they lost the target."""
    lost = np.isinf(values).any(axis=-1) | ~np.isfinite(q).all(axis=-1)
    if len(measurement.columns) >= 3 and not measurement.contact:
        lost |= ~values[..., :3].any(axis=-1)
    return np.asarray(lost)


def _normalised(values: Floats, readings: Readings) -> Floats:
    length = np.linalg.norm(values[..., -4:], axis=2, keepdims=True)
    length[length == 0] = np.nan
    if (wrong := (np.abs(length - 1) > 0.02).any(axis=(1, 2))).any():
        raise InputError(
            f"{name_rows(readings, wrong)}: qx, qy, qz, qw is no unit quaternion; check the columns"
        )
    return np.concatenate([values[..., :-4], values[..., -4:] / length], axis=2)


def report_dropouts(readings: Readings, columns: tuple[str, ...]) -> int:
    """Warn of the rows of checked readings that lack something that other rows have."""
    missing, source = np.isnan(readings.values), readings.source or "the readings"
    empty = missing.all(axis=2)
    if empty.all():
        raise InputError(f"{source}: no row has both joint values and a measurement")
    if unread := np.flatnonzero(missing.all(axis=(0, 1))).tolist():
        warn(f"{source}: no row has {listing(columns[i] for i in unread)}")
    partly = (missing & ~missing.all(axis=0)).any(axis=2) & ~empty
    for rows, verdict in ((empty, "left out as dropouts"), (partly, "used in part")):
        if count := int(rows.sum()):
            place = name_rows(readings, rows.any(axis=1))
            warn(f"{count} reading(s) {verdict} (empty, NaN or 0 0 0): {place}")
    return int(empty.sum())


def _sized(array: Any, shape: tuple[int, ...], what: str) -> Any:
    if array.shape != shape:
        raise InputError(f"{what} has shape {array.shape}; expected {shape}")
    return array
