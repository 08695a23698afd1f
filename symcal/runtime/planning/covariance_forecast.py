"""What a set of poses will achieve, before any is measured: the covariance needs no readings.

In units of the priors, P(k) = (I + sum of A^T A over the first k readings)^-1. With process noise,
P follows a Riccati recursion, whose steady state is found by composing it with itself.

Reference: Anderson, "Second-order convergent algorithms for the steady-state Riccati equation",
Int. J. Control 28(2), 1978.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, unknown
from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.base.linalg import spd_inverse
from symcal.runtime.kinematics.evaluator import Parameters
from symcal.runtime.kinematics.interface import Kinematics, evaluator_of
from symcal.runtime.observability.rank import free_columns, subspaces
from symcal.runtime.observability.task import task_effect
from symcal.runtime.problem.whitening import scaled_jacobian
from symcal.runtime.readings.stated_noise import (
    ProcessNoise,
    encoder_sigma_of,
    instrument_sigma,
    process_sigma_of,
)

NORMS: dict[str, Any] = {"1": 1.0, "2": 2.0, "inf": np.inf, "fro": "fro"}
MOST_READINGS = 10**12
_LONGEST_SCAN = 20_000
_NEAR = 0.05  # a covariance this close to the steady state, relatively, has reached it

# (A, G, Q): the map of covariances P -> Q + A (P^-1 + G)^-1 A^T, which is closed under composition.
_Step = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Floor:
    """The steady state under process noise, just after the last pose of a round.

    `covariance` and the position error `rms` are those of what the poses see; if `bounded` is
    False, the rest drifts without end. After `readings` the covariance is within 5% of the floor.
    """

    covariance: Floats
    rms: float
    bounded: bool
    readings: int


class Outlook:
    """Made by `robot.outlook`. Readings go round the poses in order.

    Attributes
    ----------
    names : tuple of str
        The free parameters, in the order of every covariance here.
    rank : int
        How many independent combinations of them the poses see.
    least_poses : int
        No fewer poses could see them all.
    """

    def __init__(self, robot: Kinematics, free: Ints, scaled: Floats, effect: Floats) -> None:
        self._robot, self._free, self._effect = robot, free, effect
        self._seen, self._unseen = subspaces(scaled.reshape(-1, len(self._free)))
        self._poses = scaled @ self._seen
        self._round = self._information(len(scaled))
        self._scale = np.outer(robot.prior_sigma[self._free], robot.prior_sigma[self._free])
        self.names = tuple(robot.parameter_names[i] for i in self._free)
        self.rank = self._seen.shape[1]
        self.least_poses = math.ceil(len(self.names) / max(scaled.any(axis=(0, 2)).sum(), 1))

    @property
    def observable(self) -> bool:
        return self.rank == len(self.names)

    def covariance(self, readings: int) -> Floats:
        """Of the free parameters after so many readings, in SI."""
        return self._scaled(readings) * self._scale

    def rms(self, readings: int) -> float:
        """The position error to expect over the target after so many readings, in metres."""
        return self._error(self._scaled(readings))

    def readings_for_accuracy(self, rms: float) -> int | None:
        """The fewest readings for that position error, or None if no number of them reaches it."""
        return _first(lambda k: self.rms(k) <= rms)

    def readings_for_fraction(self, eps: float, norm: str | float = "2") -> int | None:
        """The least k with |P(k)| <= eps |P(0)|, or None. `norm` is 1, 2, "inf" or "fro"."""
        order = _order(norm, eps)
        limit = eps * np.linalg.norm(self.covariance(0), order)

        def reached(order: Any) -> Callable[[int], bool]:
            return lambda k: bool(np.linalg.norm(self.covariance(k), order) <= limit)

        found = _first(reached(order))
        if found is None or order in (2, "fro"):
            return found
        # The other two norms need not fall steadily, but they are never below the 2-norm.
        earliest = max(_first(reached(2)) or 0, found - _LONGEST_SCAN)
        return next(filter(reached(order), range(earliest, found + 1)))

    def thesis_bound(self, eps: float, norm: str | float = "2") -> int:
        """El-Balah's lower bound (4-56) on `readings_for_fraction`. It counts readings too."""
        order, sigma = _order(norm, eps), self._robot.prior_sigma[self._free]
        gain = self._seen @ self._round @ self._seen.T * np.outer(1 / sigma, sigma)
        identity, size = (float(np.linalg.norm(x, order)) for x in (np.eye(len(sigma)), gain))
        rounds = math.ceil(identity * (1 - eps) / eps / max(size, 1e-100))
        return max(rounds - 1, 0) * len(self._poses) + 1

    def floor(self, process_sigma: ProcessNoise) -> Floor:
        """Solve the periodic Riccati equation by doubling. `process_sigma` is as for the filter."""
        drift = process_sigma_of(evaluator_of(self._robot), self._free, process_sigma)
        if not drift.any():
            raise InputError("without process noise the floor is zero; give a process_sigma")
        same, none = np.eye(self.rank), np.zeros((self.rank,) * 2)
        whole: _Step = (same, none, none)
        drifting: _Step = (same, none, self._seen.T * drift**2 @ self._seen)
        for pose in self._poses:
            whole = _then(_then(whole, drifting), (same, pose.T @ pose, none))
        powers = [whole]
        for _ in range(40):
            powers.append(_then(powers[-1], powers[-1]))

        def after(rounds: int) -> Floats:
            step: _Step = (none, none, same)  # starts from the prior
            for bit, power in enumerate(powers):
                step = _then(step, power) if rounds >> bit & 1 else step
            return np.asarray(self._seen @ step[2] @ self._seen.T)

        steady = after(1 << 40)
        near = _NEAR * np.linalg.norm(steady, 2)
        rounds = _first(lambda k: bool(np.linalg.norm(after(k) - steady, 2) <= near)) or 0
        bounded = bool(np.abs(self._unseen.T * drift).max(initial=0) < 1e-6 * drift.max())
        return Floor(steady * self._scale, self._error(steady), bounded, rounds * len(self._poses))

    def _information(self, poses: int) -> Floats:
        rows = self._poses[:poses].reshape(poses * self._poses.shape[1], self._poses.shape[2])
        return rows.T @ rows

    def _scaled(self, readings: int) -> Floats:
        if readings < 0:
            raise InputError("the number of readings cannot be negative")
        rounds, rest = divmod(readings, len(self._poses))
        seen = spd_inverse(np.eye(self.rank) + rounds * self._round + self._information(rest))
        return np.asarray(self._seen @ seen @ self._seen.T + self._unseen @ self._unseen.T)

    def _error(self, scaled: Floats) -> float:
        return math.sqrt(max(np.sum(self._effect @ scaled * self._effect), 0))


def outlook(
    robot: Kinematics,
    kind: str,
    q: ArrayLike,
    *,
    sigma: object = None,
    encoder_sigma: object = None,
    free: Iterable[str] | None = None,
    target: ArrayLike | None = None,
    parameters: Parameters = None,
) -> Outlook:
    """What measuring the poses `q`, round after round, will achieve. See `plan` for the rest."""
    evaluator = evaluator_of(robot)
    columns, vector = free_columns(evaluator, kind, free), evaluator.as_vector(parameters)
    instrument = instrument_sigma(evaluator.measurement(kind), sigma)
    encoders = encoder_sigma_of(evaluator, encoder_sigma)
    if not len(poses := evaluator.as_poses(q)):
        raise InputError("give at least one pose")
    scaled = scaled_jacobian(evaluator, kind, poses, columns, instrument, encoders, vector)
    return Outlook(robot, columns, scaled, task_effect(evaluator, target, columns, vector))


def _order(norm: str | float, eps: float) -> Any:
    if not 0 < eps <= 1:
        raise InputError(f"eps is a fraction above 0 and at most 1, not {eps}")
    if str(norm) not in NORMS:
        raise InputError(unknown("norm", norm, NORMS))
    return NORMS[str(norm)]


def _first(reached: Callable[[int], bool]) -> int | None:
    found = bisect.bisect_left(range(MOST_READINGS), True, key=reached)
    return found if found < MOST_READINGS else None


def _then(first: _Step, second: _Step) -> _Step:
    (a, g, q), (b, h, r) = first, second
    between = np.linalg.inv(np.eye(len(a)) + q @ h)
    return b @ between @ a, g + a.T @ h @ between @ a, r + b @ between @ q @ b.T
