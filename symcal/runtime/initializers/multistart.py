"""A set-up of any form, by descent from many starts.

It minimises sum(c^2 log(1 + r^2 / c^2)) + |(x - x0) / s|^2 over the set-up x, for the whitened
residuals r, nominal values x0 and prior sigmas s. The prior decides among places that fit alike.
Levenberg-Marquardt steps are taken from the nominal values and from starts scattered about them.
After each round the worse half is dropped, and c shrinks to the residuals of the best, so that
neither an outlier nor an azimuth that has wrapped round draws it away.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.description.schema import Parameter

# For each of some points: r, and the Jacobian of the predictions.
Linearise = Callable[[Floats], tuple[Floats, Floats]]

_STARTS = 128
_STEPS = 12  # in each round
_SPREAD = 3  # prior sigmas; with the usual 1 rad, that takes in every rotation
_INLIERS = 0.75  # above a half, which one of two columns could fit by itself
_WIDTH = 2  # c, in those residuals: wide enough to leave most of them their full weight
_FIRST_DAMPING = 1e-2
_DAMPING_RANGE = 1e-12, 1e6  # from what rounding needs to a step that no longer moves
_CLEARLY_BETTER = 0.5  # of the cost: short of this, the descent from the nominal values stands


@np.errstate(all="ignore")  # a start may lie anywhere, out of reach too
def multistart(linearise: Linearise, parameters: Sequence[Parameter]) -> Floats:
    nominal = np.array([parameter.nominal for parameter in parameters])
    sigma = np.array([parameter.sigma for parameter in parameters])

    def systems(points: Floats, scale: float) -> Floats:
        """For each point [J r]^T W [J r], in units of sigma, with the cost for its last entry."""
        residuals, jacobians = linearise(points)
        ratios = np.square(residuals / scale)
        identity = np.broadcast_to(np.eye(len(sigma)), (len(points), len(sigma), len(sigma)))
        readings = np.dstack([jacobians * sigma, residuals]) / np.sqrt(1 + ratios)[..., None]
        prior = np.dstack([identity, (nominal - points) / sigma])
        normal = readings.mT @ readings
        normal[:, -1, -1] = scale**2 * np.log1p(ratios).sum(axis=1)
        normal += prior.mT @ prior
        normal[~np.isfinite(normal).all(axis=(1, 2))] = np.diag([*np.ones(len(sigma)), np.inf])
        return normal

    # A fixed seed, so that the same readings always give the same guess.
    spread = np.random.default_rng(0).uniform(-_SPREAD, _SPREAD, (_STARTS, len(nominal)))
    points = np.vstack([nominal, nominal + spread * sigma])
    damping = np.full(len(points), _FIRST_DAMPING)
    while len(points) > 2:
        scale = _scale(linearise(points)[0])
        points, damping, costs = _descend(partial(systems, scale=scale), points, damping, sigma)
        kept = [0, *(1 + np.argsort(costs[1:], kind="stable")[: len(points) // 2])]
        points, damping = points[kept], damping[kept]

    def cost(x: Floats) -> float:
        return float(systems(x[None], scale)[0, -1, -1])

    near, far = (_unwound(x, parameters, cost) for x in points)
    return far if cost(far) < _CLEARLY_BETTER * cost(near) else near


def _scale(residuals: Floats) -> float:
    """From the point that fits best, and never below the noise."""
    typical = np.quantile(np.abs(residuals), _INLIERS, axis=1)
    return _WIDTH * max(min(typical[np.isfinite(typical)], default=1), 1)


def _descend(
    systems: Callable[[Floats], Floats], points: Floats, damping: Floats, sigma: Floats
) -> tuple[Floats, Floats, Floats]:
    """One round for all points at once. Returns them, their damping and their costs."""
    current = systems(points)
    for _ in range(_STEPS):
        normal, slope = current[:, :-1, :-1], current[:, :-1, -1:]
        damped = normal * (1 + damping[:, None, None] * np.eye(len(sigma)))
        trials = points + np.linalg.solve(damped, slope)[..., 0] * sigma
        tried = systems(trials)
        better = tried[:, -1, -1] < current[:, -1, -1]
        points = np.where(better[:, None], trials, points)
        current[better] = tried[better]
        damping = np.clip(np.where(better, damping / 5, damping * 8), *_DAMPING_RANGE)
    return points, damping, current[:, -1, -1]


def _unwound(x: Floats, parameters: Sequence[Parameter], cost: Callable[[Floats], float]) -> Floats:
    """Without the whole turns that descent may have added; a rotation vector locks at one.

    Nothing says which angles form a rotation vector, so any three in a row are tried as one.
    """
    is_angle = np.array([parameter.unit == "rad" for parameter in parameters])
    for size in (3, 1):
        for first in range(len(x) - size + 1):
            part = slice(first, first + size)
            length = np.linalg.norm(x[part])
            if is_angle[part].all() and length > np.pi:
                trial = x.copy()
                trial[part] *= math.remainder(length, 2 * np.pi) / length
                x = min(x, trial, key=cost)
    return x
