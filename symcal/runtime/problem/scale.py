"""What fixes a robot's size when it only touches things: known distances, and a gauge.

A contact's gaps g shrink with the robot, so plain least squares would favour a smaller one. The
gauge measures them in units of the robot's own size s = exp(w . (x - x0)), as g / s. A known
distance d between two points a and b is one more residual, (d - |a - b|) / sigma.

Reference: Triggs, McLauchlan, Hartley and Fitzgibbon, "Bundle adjustment: a modern synthesis",
2000, section 9, on gauge freedom.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from symcal.errors import InputError, unknown
from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.kinematics.evaluator import Evaluator
from symcal.runtime.kinematics.sampling import draw_poses
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.parameters import Channel
from symcal.runtime.readings.checks import label_text

_DISTANCE_SIGMA = 1e-5  # m: a machined artefact's
_GAUGE_POSES = 400
_SCALES_EXACTLY = (
    1e-2  # a larger relative misfit means that the free lengths cannot scale the robot
)


@dataclass(frozen=True)
class DistancePrior:
    """`first` and `second` are the indices of two points' coordinates among the values."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    distance: float

    def whitened_row(self, values: Floats) -> Floats:
        """[J r], with a column for every value."""
        row, first, second = np.zeros(len(values) + 1), list(self.first), list(self.second)
        between = values[first] - values[second]
        length = np.linalg.norm(between)
        row[first] = between / (length or 1)
        row[second], row[-1] = -row[first], self.distance - length
        return row / _DISTANCE_SIGMA


def distance_priors(
    tables: Sequence[Observations], first: object, second: object, distance: float
) -> list[DistancePrior]:
    """Between two labelled points: in each placement that has both, or else across tables."""
    if not 0 < distance < np.inf or label_text(first) == label_text(second):
        raise InputError("a spacing takes two different labels and a positive distance")
    points: dict[str, dict[Hashable, tuple[int, ...]]] = {}
    for table in tables:
        spec = table.measurement.initializer
        if table.measurement.is_contact and spec and "anchor" in spec.parts:
            for channel, *_ in table.channels:
                slots = tuple(channel.slots[i] for i in spec.parts["anchor"])
                points.setdefault(channel.label, {})[table.placement] = slots
    for label in map(label_text, (first, second)):
        if label not in points:
            problem = unknown("point", label, points) if points else "no table has points"
            raise InputError(f"spacing: {problem}")
    starts, ends = points[label_text(first)], points[label_text(second)]
    pairs = [(slots, ends[placement]) for placement, slots in starts.items() if placement in ends]
    if not pairs and len(starts) + len(ends) > 2:
        raise InputError(
            f"spacing: several tables have the point {first} or {second}, and none has both; "
            "give the tables of one placement the same instrument name"
        )
    pairs = pairs or list(zip(starts.values(), ends.values(), strict=True))
    return [DistancePrior(start, end, float(distance)) for start, end in pairs]


@dataclass(frozen=True, eq=False)
class ScaleGauge:
    """`gradient` is that of the logarithm of the robot's size, which is 0 at `nominal`."""

    gradient: Floats
    nominal: Floats

    def size(self, values: Floats) -> float:
        return float(np.exp(self.gradient @ (values[: len(self.nominal)] - self.nominal)))

    def applied(self, normal: Floats, values: Floats, free: Ints) -> Floats:
        """[J r]^T [J r] for r / size, from that with the plain Jacobian."""
        change = np.eye(len(free) + 1) / self.size(values)
        change[-1] = [*np.pad(self.gradient, (0, len(values) - len(self.gradient)))[free], 1]
        return np.asarray(change.T @ normal @ change)


def growth(robot: Evaluator, kind: str, parameters: Floats, lengths: Ints) -> Floats | None:
    """The least change of `lengths`, in prior sigmas, that makes the values grow in proportion.

    None if held lengths or a prismatic joint fix the size.
    """
    values, jacobian = robot.evaluate(kind, draw_poses(robot, _GAUGE_POSES), parameters, lengths)
    values, jacobian = np.nan_to_num(values[:, :3]), np.nan_to_num(jacobian[:, :3])
    scaled = jacobian.reshape(values.size, -1) * robot.prior_sigma[lengths]
    change = np.linalg.lstsq(scaled, values.ravel(), rcond=1e-9)[0]
    misfit = np.linalg.norm(scaled @ change - values.ravel())
    return None if misfit > _SCALES_EXACTLY * np.linalg.norm(values) else np.asarray(change)


def scale_gauge(
    robot: Evaluator, contact: Channel, nominal: Floats, values: Floats, free: Ints
) -> ScaleGauge | None:
    slots = np.array(contact.slots)
    used = robot.measurement(contact.kind).parameters
    lengths = np.array(
        [i for i in used if robot.parameters[i].unit == "m" and slots[i] in free], np.intp
    )
    if (change := growth(robot, contact.kind, values[slots], lengths)) is None:
        return None
    change[robot.is_setup[lengths]] = 0
    gradient = np.zeros(len(nominal))
    gradient[slots[lengths]] = change / robot.prior_sigma[lengths] / (change @ change or 1)
    return ScaleGauge(gradient, nominal)
