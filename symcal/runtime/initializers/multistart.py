"""A set-up of any form, by descent from many starts.

It minimises |r(x)|^2 + |(x - x0) / s|^2 over the set-up x, for the whitened residuals r, nominal
values x0 and prior sigmas s. The prior decides among places that fit alike. Levenberg-Marquardt
steps are taken from the nominal values and from starts scattered about them, and after each
round the worse half is dropped.

Reference: Marquardt, "An algorithm for least-squares estimation of nonlinear parameters", J. SIAM
11(2), 1963.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.description.schema import Parameter

# For each of some points: r, and the Jacobian of the predictions.
Linearise = Callable[[Floats], tuple[Floats, Floats]]

_STARTS = 128
_STEPS = 12  # in each round
_SPREAD = 3  # prior sigmas; with the usual 1 rad, that takes in every rotation
_FIRST_DAMPING = 1e-2
_DAMPING_RANGE = 1e-12, 1e6  # from what rounding needs to a step that no longer moves
_CLEARLY_BETTER = 0.5  # of the cost: short of this, the descent from the nominal values stands


@np.errstate(all="ignore")  # a start may lie anywhere, out of reach too
def multistart(linearise: Linearise, parameters: Sequence[Parameter]) -> Floats:
    nominal = np.array([parameter.nominal for parameter in parameters])
    sigma = np.array([parameter.sigma for parameter in parameters])

    def systems(points: Floats) -> Floats:
        """For each point [J r]^T [J r], in units of sigma. Its last entry is the cost."""
        residuals, jacobians = linearise(points)
        identity = np.broadcast_to(np.eye(len(sigma)), (len(points), len(sigma), len(sigma)))
        readings = np.dstack([jacobians * sigma, residuals])
        prior = np.dstack([identity, (nominal - points) / sigma])
        normal = readings.mT @ readings + prior.mT @ prior
        normal[~np.isfinite(normal).all(axis=(1, 2))] = np.diag([*np.ones(len(sigma)), np.inf])
        return normal

    def cost(x: Floats) -> float:
        return float(systems(x[None])[0, -1, -1])

    # A fixed seed, so that the same readings always give the same guess.
    spread = np.random.default_rng(0).uniform(-_SPREAD, _SPREAD, (_STARTS, len(nominal)))
    points = np.vstack([nominal, nominal + spread * sigma])
    damping = np.full(len(points), _FIRST_DAMPING)
    while len(points) > 2:
        points, damping, costs = _descend(systems, points, damping, sigma)
        kept = [0, *(1 + np.argsort(costs[1:], kind="stable")[: len(points) // 2])]
        points, damping = points[kept], damping[kept]
    near, far = (_unwound(x, parameters, cost) for x in points)
    return far if cost(far) < _CLEARLY_BETTER * cost(near) else near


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
