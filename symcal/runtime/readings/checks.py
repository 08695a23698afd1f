"""Check a user's `Readings`, and bring each of its arrays into shape."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, listing, warn
from symcal.runtime.base.arrays import Floats, as_floats, as_table, with_shape
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.measurements.vector import MeasurementType
from symcal.runtime.readings.poses import Poses, approach_directions
from symcal.runtime.readings.table import Readings


def checked_poses(robot: Evaluator, readings: Readings) -> Poses:
    q = as_table(readings.q, robot.joint_names, "q")
    lines = np.arange(len(q)) if readings.lines is None else np.asarray(readings.lines)
    temperature = readings.temperature
    if temperature is not None:
        temperature = with_shape(as_floats(temperature, "temperature"), (len(q),), "temperature")
    lines = with_shape(lines, (len(q),), "lines")
    poses = Poses(q, approach_directions(q), lines, temperature, readings.source)
    if readings.direction is None:
        return poses
    given = as_table(readings.direction, robot.joint_names, "direction")
    with_shape(given, q.shape, "direction")
    if (wrong := ~(np.isin(given, (-1, 0, 1)) | np.isnan(given)).all(axis=1)).any():
        raise InputError(f"{poses.name_rows(wrong)}: a direction must be +1 or -1")
    direction = np.where(np.isnan(given), poses.direction, given)
    return replace(poses, direction=direction.astype(np.int8))


def checked_values(measurement: MeasurementType, poses: Poses, given: ArrayLike | None) -> Floats:
    """As (poses, features, columns), with dropouts as NaN. A feature is a marker, say."""
    n, columns = len(poses), measurement.columns
    if given is None:
        if not measurement.is_contact:
            raise InputError(f"readings of {measurement.name} need values: {', '.join(columns)}")
        values = np.zeros((n, 1, len(columns)))
    else:
        values = as_floats(given, "values")
        if values.ndim != 3 or values.shape[2] != len(columns):
            values = as_table(values, columns, "values")[:, None]
        if len(values) != n:
            raise InputError(f"there are {n} poses but {len(values)} rows of values; match them up")
    if not np.isfinite(poses.q).all():
        values = np.where(np.isfinite(poses.q[:, None]).all(axis=2, keepdims=True), values, np.nan)
    return measurement.normalised(measurement.with_gaps(values), poses.name_rows)


def checked_row_sigma(
    measurement: MeasurementType, poses: Poses, given: ArrayLike | None
) -> Floats | None:
    if given is None:
        return None
    shape = len(poses), len(measurement.rows)
    stated = with_shape(as_floats(given, "row_sigma"), shape, "row_sigma")
    if (wrong := (stated < 0).any(axis=1)).any():
        raise InputError(f"{poses.name_rows(wrong)}: a sigma is negative; correct it")
    return np.asarray(np.nan_to_num(stated, posinf=np.inf))


def checked_labels(poses: Poses, given: ArrayLike) -> list[str]:
    labels = with_shape(np.atleast_1d(given), (len(poses),), "labels")
    return [label_text(label) for label in labels]


def label_text(label: object) -> str:
    """Spreadsheets and NumPy write the label 1 as 1.0."""
    return re.sub(r"^(\d+)\.0*$", r"\1", str(label).strip())


def report_dropouts(poses: Poses, values: Floats, columns: tuple[str, ...]) -> int:
    """Warn of the rows that lack something that other rows have. Returns the empty readings."""
    missing, source = np.isnan(values), poses.source or "the readings"
    empty = np.asarray(missing.all(axis=2))
    if empty.all():
        raise InputError(f"{source}: no row has both joint values and a measurement")
    if unread := np.flatnonzero(missing.all(axis=(0, 1))).tolist():
        warn(f"{source}: no row has {listing(columns[i] for i in unread)}")
    partly = (missing & ~missing.all(axis=0)).any(axis=2) & ~empty
    for rows, outcome in ((empty, "left out as dropouts"), (partly, "used in part")):
        if count := int(rows.sum()):
            place = poses.name_rows(rows.any(axis=1))
            warn(f"{count} reading(s) {outcome} (empty, NaN or 0 0 0): {place}")
    return int(empty.sum())
