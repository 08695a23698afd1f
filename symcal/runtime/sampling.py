"""Poses drawn from a robot's workspace, at random or evenly."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, JobError, unknown
from symcal.runtime.arrays import Floats
from symcal.runtime.kinematics import Kinematics

Seed = int | np.random.Generator | np.random.SeedSequence | None
PoseFilter = Callable[[Floats], ArrayLike]
TARGET_POSES = 336
_LEAST_SHARE = 1e-3


def sample(
    robot: Kinematics,
    n: int,
    region: str = "pool",
    *,
    seed: Seed = 0,
    accept: PoseFilter | None = None,
) -> Floats:
    """Draw `n` reachable poses, as joint values of shape (n, joints).

    Parameters
    ----------
    region : str
        A region that the model declares. Where it declares none, "target" is "pool", and "pool"
        is the box of the joint limits.
    seed : int, Generator or None
        With None, the poses are a fixed, evenly spread sequence.
    accept : callable, optional
        Takes joint values and returns which rows to keep, say for collisions or line of sight.
    """
    if n < 1:
        raise InputError(f"the number of poses must be at least 1, not {n}")
    regions = robot._description.regions
    names = [each.name for each in regions]
    if region not in (*names, "pool", "target"):
        raise InputError(f"{robot.name}: {unknown('region', region, {*names, 'pool', 'target'})}")
    index = next((names.index(name) for name in (region, "pool") if name in names), None)
    lower, upper = robot.joint_limits.T
    if index is not None:
        lower, upper = np.array(regions[index].lower), np.array(regions[index].upper)

    random = None if seed is None else np.random.default_rng(seed)
    found: list[Floats] = []
    count = tried = 0
    while count < n:
        if tried > 100_000 and count < _LEAST_SHARE * tried:
            raise JobError(
                f"only {count} of {tried} poses of {robot.name} were reachable and accepted; "
                "narrow the joint limits or loosen the filter"
            )
        size = min(max(n, tried, 64), 200_000)
        if random is None:
            q = spread(size, lower, upper, skip=tried)
        else:
            q = random.uniform(lower, upper, (size, len(lower)))
        if index is not None:
            q = robot._kernels.evaluate(len(robot.kinds) + index, q, robot.nominal, None, None)[0]
        q = q[np.isfinite(q).all(axis=1)]
        found.append(accepted(q[robot.reachable(q)], accept))
        count, tried = count + len(found[-1]), tried + size
    return np.concatenate(found)[:n]


def target_poses(robot: Kinematics, given: ArrayLike | None) -> Floats:
    """Where the robot must be accurate: the poses `given`, or else some spread over its target."""
    if given is None:
        return sample(robot, TARGET_POSES, "target", seed=None)
    return robot._poses(given, "target")


def accepted(q: Floats, accept: PoseFilter | None) -> Floats:
    if accept is None or not len(q):
        return q
    keep = np.asarray(accept(q))
    if keep.shape != (len(q),) or keep.dtype != bool:
        raise InputError("the pose filter must return one True or False for each row of its input")
    return q[keep]


def spread(n: int, lower: Floats, upper: Floats, skip: int = 0) -> Floats:
    """Points that fill a box evenly, with no seed: multiples of the roots of primes, modulo 1."""
    candidates = range(2, 20 * len(lower) + 2)
    primes = [p for p in candidates if all(p % d for d in range(2, int(p**0.5) + 1))]
    fractions = np.outer(np.arange(skip, skip + n), np.sqrt(primes[: len(lower)])) + 0.382
    return lower + fractions % 1 * (upper - lower)
