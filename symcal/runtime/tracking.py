"""A running estimate that tests each reading, and tells a bad reading from a changed robot."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from symcal.runtime import noise
from symcal.runtime.arrays import Floats
from symcal.runtime.layout import View
from symcal.runtime.linalg import inverse
from symcal.runtime.problem import Problem
from symcal.runtime.solver import Fit
from symcal.runtime.square_root import Observation, SquareRoot
from symcal.runtime.weighting import chi_square_quantile

Status = Literal["ok", "starting", "dropout", "outlier", "diverging", "changed"]
WINDOW = 40
_RARE = 4.75  # normal sigmas: once in a million
_GATES = [0.0, *chi_square_quantile(np.arange(1.0, 1000), _RARE).tolist()]


@dataclass(frozen=True)
class Innovation:
    """The verdict on one reading.

    Attributes
    ----------
    status : str
        "ok"; "starting" while the set-up is being placed; "dropout" or "outlier" for a reading
        left out; "diverging" while readings keep missing by more than their noise; "changed" when
        the robot is no longer what it was, and the filter has reopened its estimate.
    surprise : float
        The normalised innovation squared, per measured value. It averages 1.
    suspect : str or None
        For a change, the parameter that explains it best, if one alone does.
    """

    status: Status
    surprise: float = np.nan
    suspect: str | None = None


@dataclass(eq=False)
class Reading:
    view: int
    q: Floats
    values: Floats  # zero where not measured
    sigma: Floats  # infinite where not measured
    surprise: float = 0.0
    used: bool = False

    @functools.cached_property
    def count(self) -> int:
        return len(self.sigma) - self.sigma.tolist().count(math.inf)


class Tracker:
    """Estimates the `free` values of `fit`, whose prior is the first state."""

    def __init__(self, problem: Problem, views: Sequence[View], fit: Fit) -> None:
        self.filter = SquareRoot(np.zeros(len(fit.free)), np.eye(len(fit.free)))
        self.recent: deque[Reading] = deque(maxlen=WINDOW)
        self.fit, self.scale = fit, fit.prior_sigma
        self._geometry = ~problem.is_setup[fit.free]
        self._channels = [_Channel(problem, view, fit) for view in views]

    @property
    def values(self) -> Floats:
        values = self.fit.centre.copy()
        values[self.fit.free] += self.filter.state * self.scale
        return values

    @property
    def covariance(self) -> Floats:
        root = self.filter.root * self.scale[:, None]
        return root @ root.T

    def take(self, reading: Reading) -> Innovation:
        if not reading.count:
            return Innovation("dropout")
        self._use(reading)
        self.recent.append(reading)
        if not (suspicious := self._suspicious()):
            return Innovation("ok" if reading.used else "outlier", reading.surprise)
        surprise = reading.surprise
        if change := self._explain(suspicious):
            self._reopen(change[1], suspicious)
            return Innovation("changed", surprise, change[0])
        if not reading.used:  # the noise is simply larger than stated, and the estimate must go on
            self._use(reading, max(float(np.median([x.surprise for x in suspicious])), 1))
            reading.used = False
        return Innovation("diverging", surprise)

    def _use(self, reading: Reading, inflation: float = 1.0) -> None:
        count = reading.count
        gate = _GATES[min(count, len(_GATES) - 1)]
        surprise = self.filter.update(self._observation(reading), gate, inflation)
        reading.surprise, reading.used = min(surprise / count, 1e300), surprise <= gate * inflation

    def _suspicious(self) -> list[Reading]:
        """The latest readings, if together they miss by more than chance allows."""
        if self.recent[-1].surprise < 2:
            return []
        recent = list(self.recent)
        if not recent[-1].used and sum(not x.used for x in recent[-6:]) >= 4:
            first = len(recent) - 1
            while first and not all(x.used for x in recent[max(first - 3, 0) : first]):
                first -= 1
            return recent[first:]
        latest = [x for x in recent if x.used][-WINDOW // 2 :]
        freedom = min(sum(x.count for x in latest), len(_GATES) - 1)
        limit = max(_GATES[freedom] / (freedom or 1), 2)
        too_high = sum(x.surprise for x in latest) > len(latest) * limit
        return latest if len(latest) == WINDOW // 2 and too_high else []

    def _explain(self, readings: list[Reading]) -> tuple[str | None, Floats] | None:
        """The change of one parameter, or else of many, that accounts for `readings`."""
        parts = [self._observation(reading)(self.filter.state) for reading in readings]
        residual, jacobian = (np.nan_to_num(np.concatenate(x)) for x in zip(*parts, strict=True))
        misfit, count = residual @ residual, sum(x.count for x in readings)

        def convincing(left: float, spent: int) -> bool:
            plausible = left / (count - spent) < max(2, 0.1 * misfit / count)
            return plausible and misfit - left > 30 + 3 * spent

        # Of parameters that look alike, a joint's offset is the likeliest to have been knocked.
        offsets = self.fit.free_with_role("offset")
        pulls, sizes = residual @ jacobian, np.square(jacobian).sum(axis=0) + 1e-3
        best = int((pulls**2 / sizes + (10 + 1e-3 * misfit) * offsets).argmax())
        if count > 1 and convincing(misfit - pulls[best] ** 2 / sizes[best], 1):
            change = np.eye(len(pulls))[best] * pulls / sizes
            return self.fit.parameters[self.fit.free[best]].name, change
        covariance = inverse(jacobian.T @ jacobian + 1e-2 * np.eye(len(pulls)))
        step, spent = covariance @ pulls, round(float(np.sum(jacobian @ covariance * jacobian)))
        if count > 1.5 * spent and convincing(np.square(residual - jacobian @ step).sum(), spent):
            return None, step
        return None

    def _reopen(self, change: Floats, readings: list[Reading]) -> None:
        """What was knocked may have bent too, so all of the geometry is doubted again."""
        self.filter.widen(np.hypot(2 * change, self._geometry))
        self.recent.clear()
        for reading in readings:
            self._use(reading)

    def _observation(self, reading: Reading) -> Observation:
        return functools.partial(self._channels[reading.view].observe, reading)


class _Channel:
    """How the readings of one view bear on the state."""

    def __init__(self, problem: Problem, view: View, fit: Fit) -> None:
        robot, slots = problem.robot, np.array(view.slots, np.intp)
        own = np.flatnonzero(np.isin(slots, fit.free))
        self._robot, self._measurement = robot, robot._measurement(view.kind)
        self._encoders = problem.encoder_sigma
        joints = robot._joint_columns[: 0 if self._encoders is None else None]
        self._columns, self._own = np.append(own, joints), len(own)
        # The robot's parameters are centre + lift @ state.
        self._centre, self._lift = fit.centre[slots], (slots[:, None] == fit.free) * fit.prior_sigma
        self._chain = self._lift[own]
        growth = problem.growth if self._measurement.contact else None
        self._growth = None if growth is None else growth[fit.free] * fit.prior_sigma

    def observe(self, reading: Reading, state: Floats) -> tuple[Floats, Floats]:
        measurement, parameters = self._measurement, self._centre + self._lift.dot(state)
        predicted, slopes = self._robot._run(
            measurement.name, reading.q[None], parameters, self._columns
        )
        residual = noise.difference(measurement, reading.values[None], predicted)[0]
        jacobian = slopes[0, :, : self._own].dot(self._chain)
        if self._growth is not None:
            jacobian += np.outer(residual, self._growth)
        if self._encoders is None:
            return residual / reading.sigma, jacobian / reading.sigma[:, None]
        (weights,) = noise.whitener(reading.sigma, slopes[..., self._own :] * self._encoders)
        return weights @ residual, weights @ jacobian


def reading_of(view: int, q: Floats, values: Floats, sigma: Floats) -> Reading:
    """NaN among `values` marks what was not measured."""
    if math.isnan(values.dot(values)):
        missing = np.isnan(values)
        sigma = np.where(missing[: len(sigma)], np.inf, sigma)
        values = np.where(missing, 0.0, values)
    return Reading(view, q, values, sigma)
