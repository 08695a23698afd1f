"""Check a user's `Readings`, and bring each of its arrays into shape."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from symcal.errors import InputError, listing, warn
from symcal.runtime.base.arrays import Floats, as_floats, as_table, with_shape
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.kinematics.sampling import draw_poses
from symcal.runtime.measurements.vector import MeasurementType
from symcal.runtime.readings.joint_map import JointMap
from symcal.runtime.readings.poses import Poses, approach_directions
from symcal.runtime.readings.table import Readings

_PAST_LIMIT = 0.01  # rad: limits are rounded, and a joint at its stop reads a little beyond


def checked_poses(robot: Evaluator, readings: Readings, joint_map: JointMap | None = None) -> Poses:
    """In the model's joints. Angles that lie whole turns outside their limits are brought in."""
    given = as_table(readings.q, robot.joint_names, "q")
    q = within_limits(robot, joint_map.to_model(given) if joint_map else given)
    lines = np.arange(len(q)) if readings.lines is None else np.asarray(readings.lines)
    temperature = readings.temperature
    if temperature is not None:
        temperature = with_shape(as_floats(temperature, "temperature"), (len(q),), "temperature")
    lines = with_shape(lines, (len(q),), "lines")
    poses = Poses(q, np.zeros((len(q), 0), np.int8), lines, temperature, readings.source)
    stated = None
    if readings.direction is not None:
        stated = as_table(readings.direction, robot.joint_names, "direction")
        with_shape(stated, q.shape, "direction")
        if (wrong := ~(np.isin(stated, (-1, 0, 1)) | np.isnan(stated)).all(axis=1)).any():
            raise InputError(f"{poses.name_rows(wrong)}: a direction must be +1 or -1")
    return replace(poses, direction=directions(q, stated, joint_map))


def directions(q: Floats, stated: Floats | None, joint_map: JointMap | None) -> NDArray[np.int8]:
    """Of the model's joints `q`, from the row order, where those of the table are not `stated`."""
    direction = approach_directions(joint_map.to_table(q) if joint_map else q)
    if stated is not None:
        direction = np.where(np.isnan(stated), direction, stated).astype(np.int8)
    return (direction @ joint_map.motors.T).astype(np.int8) if joint_map else direction


def within_limits(robot: Evaluator, q: Floats) -> Floats:
    """Some controllers log 0 to 360 degrees. A jump of a whole turn is then no motion.

    That shows in a joint that lies a turn outside its limits. A joint that can make a whole turn
    never shows it, and is taken to be logged like the others.
    """
    turns, unlimited = np.zeros(q.shape[1], bool), []
    middle, half = robot.joint_limits.mean(axis=1), np.ptp(robot.joint_limits, axis=1) / 2
    for j, joint in enumerate(robot.joints):
        away = q[:, j] - middle[j]
        outside = away[(np.abs(away) > np.pi + _PAST_LIMIT) & np.isfinite(away)]
        if joint.unit != "rad" or not len(outside):
            continue
        if not joint.continuous and half[j] < np.pi + _PAST_LIMIT:
            turns[j] = (np.abs(np.abs(outside) - 2 * np.pi) <= half[j] + _PAST_LIMIT).all()
        elif not (np.abs(q[:, j] - np.pi) > np.pi + _PAST_LIMIT).any():
            unlimited.append(j)
    if not turns.any():
        return q
    turns[unlimited], q = True, q.copy()
    for j in np.flatnonzero(turns).tolist():
        if _is_periodic(robot, j):
            away = q[:, j] - middle[j]
            q[:, j] -= np.where(np.abs(away) > np.pi, np.copysign(2 * np.pi, away), 0)
    return q


def _is_periodic(robot: Evaluator, joint: int) -> bool:
    """A screw is not, nor is a joint that another mimics by a ratio."""
    q = draw_poses(robot, 4)
    turned = q + 2 * np.pi * np.eye(len(robot.joints))[joint]
    pairs = (
        [robot.evaluate(kind, x, robot.nominal)[0] for x in (q, turned)] for kind in robot.kinds
    )
    return all(np.allclose(first, second, atol=1e-9) for first, second in pairs)


def with_progress(poses: Poses, time: ArrayLike | None) -> Poses:
    """Times are used if they tell all rows apart. Rounded ones say less than the row order."""
    clock, seconds = np.arange(len(poses), dtype=float), None
    if time is not None:
        given = with_shape(as_floats(time, "time"), (len(poses),), "time")
        if np.isfinite(given).all() and len(np.unique(given)) == len(given) > 1:
            clock, seconds = given - given.min(), float(np.ptp(given))
    return replace(poses, progress=clock / clock.max(initial=1e-300), seconds=seconds)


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


def without_placeholders(
    robot: Evaluator, measurement: MeasurementType, poses: Poses, values: Floats
) -> Floats:
    predicted, _ = robot.evaluate(
        measurement.name, poses.q[:: len(poses) // 100 + 1], robot.nominal
    )
    if found := measurement.unmeasured(values, predicted):
        warn(poses.about(found[1]))
        values = values.copy()
        values[..., found[0]] = np.nan
    return values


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
