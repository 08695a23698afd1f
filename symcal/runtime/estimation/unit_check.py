"""Refuse readings whose units cannot be SI."""

from __future__ import annotations

import math

import numpy as np

from symcal.errors import InputError
from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.formatting import amount
from symcal.runtime.base.rotations import rotation_error, rotvec_from_quaternion
from symcal.runtime.problem.residuals import Problem

_SCALES = {"millimetres": ("mm", 1e3), "centimetres": ("cm", 1e2), "inches": ("in", 39.37)}
# Readings may spread so many times the flange's motion, plus what an unknown tool adds, in metres.
_WIDER, _TOOL_MOTION = 10, 3.0
_NARROWER = 100  # times: no choice of poses moves a tool so much less than its flange
_SHRUNK = 4  # times that the robot must turn further than its readings reach
_LONGEST_LEVER = 5.0  # m: a torque over a force


def require_si(problem: Problem) -> None:
    """Refuse lengths that spread far wider or narrower than the robot's motion allows."""
    for table in problem.subsample(2000).tables:
        measurement, source = table.measurement, table.poses.source or "the readings"
        if measurement.is_contact or len(table) < 3:
            continue
        robot = problem.robot
        predicted, _ = robot.evaluate(measurement.name, table.poses.q, robot.nominal)
        scatters = {
            unit: (
                max(_scatter(x[:, rows]) for x in table.values.swapaxes(0, 1)),
                _scatter(predicted[:, rows]),
            )
            for _, unit, rows in measurement.quantities
        }
        read, moved = scatters.get("m", (0.0, 0.0))
        # An unknown tool may add a metre or so to the motion of the flange.
        if read > _WIDER * moved + _TOOL_MOTION:
            name = min(_SCALES, key=lambda x: abs(np.log(read / (moved + 1e-3) / _SCALES[x][1])))
            raise InputError(
                f"{source}: the measurements spread over {read:.0f} m where the robot moves "
                f"{moved:.2f} m, so they look like {name}; say so with --length-unit "
                f"{_SCALES[name][0]}"
            )
        if 0 < read < moved / _NARROWER and len(measurement.rows) > 1:
            raise InputError(
                f"{source}: the measurements spread over {amount(read, 'm')} where the robot moves "
                f"{amount(moved, 'm')}; if they are in metres, drop --length-unit"
            )
        if measurement.ends_in_quaternion and _looks_shrunk(
            table.values[:, 0, -4:], predicted[:, -4:]
        ):
            raise InputError(
                f"{source}: the orientation hardly changes where the robot turns far, so its "
                "angles "
                "look like radians, not degrees; head their columns [rad], or say so in --columns"
            )
        if "N" in scatters and scatters.get("N m", [0])[0] > _LONGEST_LEVER * scatters["N"][0] > 0:
            raise InputError(
                f"{source}: the torques look like N mm; head their columns tx [N mm] and so on"
            )


def _looks_shrunk(measured: Floats, predicted: Floats) -> bool:
    """Whether orientations are as small as radians that were taken for degrees."""
    read = np.isfinite(measured).all(axis=1) & np.isfinite(predicted).all(axis=1)
    if read.sum() < 3:
        return False
    largest = np.linalg.norm(rotvec_from_quaternion(measured[read]), axis=1).max()
    turned = np.median(np.linalg.norm(rotation_error(predicted[read][:1], predicted[read]), axis=1))
    return bool(
        0 < largest < math.radians(2 * math.pi * math.sqrt(3)) and turned > _SHRUNK * largest
    )


def _scatter(values: Floats) -> float:
    values = values[:, np.isfinite(values).any(axis=0)]
    values = values[np.isfinite(values).all(axis=1)]
    if not values.size:
        return 0.0
    return float(np.median(np.linalg.norm(values - np.median(values, axis=0), axis=1)))
