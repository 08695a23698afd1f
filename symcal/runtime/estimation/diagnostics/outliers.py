"""Are the outliers blunders of the instrument, or places where the model is wrong?

Blunders fall on poses at random. So the outliers are compared with as many poses drawn at random,
by how close together they lie: in each joint's range, in joint space, and in the workspace. Only
those that are scattered, and larger than any error of the uncalibrated robot, stay out of the
held-out error.

Reference: Cuzick and Edwards, "Spatial clustering for inhomogeneous populations", J. Royal
Statistical Society B 52(1), 1990.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from symcal.runtime.base.arrays import Mask
from symcal.runtime.base.formatting import amount
from symcal.runtime.estimation.diagnostics.finding import Finding
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.state import Fit

_DRAWS, _MOST_COMPARED = 2000, 24
SCATTERED = 0.05  # a chance of lying so close, above which they are taken to be at random
_TOGETHER = 0.002  # and below which they are said not to be
_MATTER = 1.5  # times by which they must raise the mean residual for that to be said
_TOO_MANY = 0.2  # a share of outliers past which it is not sure which rows are the sound ones


def chance_of_clustering(problem: Problem, table: Observations, outliers: Mask) -> float:
    """How often as many poses, taken at random, lie as close together as these."""
    first = (
        np.arange(len(table))
        if table.repeats is None
        else np.unique(table.repeats, return_index=True)[1]
    )
    numbers = np.arange(len(table)) if table.repeats is None else table.repeats
    # A pose is an outlier if most of its repeats are. One bad repeat among good ones is a blunder.
    chosen = np.flatnonzero(np.bincount(numbers, outliers) > np.bincount(numbers) / 2)
    if len(chosen) < 2:
        return 1.0
    random, robot, q = np.random.default_rng(0), problem.robot, table.poses.q[first]
    chosen = random.permutation(chosen)[:_MOST_COMPARED]
    starts = random.integers(len(q), size=(_DRAWS, 1))
    shuffled = np.array([random.permutation(len(q)) for _ in range(50)])
    drawn = shuffled[
        np.arange(_DRAWS)[:, None] % len(shuffled), (starts + np.arange(len(chosen))) % len(q)
    ]
    sets = np.vstack([chosen, drawn])
    ranks = np.column_stack([np.searchsorted(np.sort(x), x) for x in q.T]) / len(q)
    spaces = [ranks]
    if robot.position:
        spaces.append(
            np.nan_to_num(robot.evaluate(robot.position.name, q, robot.nominal)[0][:, :3])
        )
    closeness = [np.log(ranks[sets].std(axis=1) + 1 / len(q)).sum(axis=1)]
    for points in (space[sets] for space in spaces):
        squares = np.square(points).sum(axis=2)
        apart = (
            squares[:, None]
            + squares[..., None]
            - 2 * points @ points.mT
            + np.diag(np.full(len(chosen), np.inf))
        )
        closeness.append(np.log(np.maximum(apart.min(axis=2), 1e-8)).mean(axis=1))
    return min(len(closeness) * min(float(np.mean(x <= x[0])) for x in closeness), 1)


def outlier_findings(problem: Problem, fit: Fit, chances: Sequence[float]) -> Iterator[Finding]:
    for table, weighting, chance in zip(problem.tables, fit.weightings, chances, strict=True):
        outliers = weighting.outlying_poses
        if not outliers.any() or outliers.all():
            continue
        quantity, weights = table.measurement.quantities[0], table.share_of_pose
        residuals = problem.residuals(table, fit.values, fit.terms)[..., quantity.rows]
        sizes = np.linalg.norm(np.nan_to_num(residuals), axis=2).max(axis=1)
        usual = np.average(sizes[~outliers], weights=weights[~outliers])
        share = np.average(weighting.outliers.mean(axis=1), weights=weights)
        head = (
            f"{table.poses.name_rows(outliers)}: these miss by up to "
            f"{amount(sizes[outliers].max(), quantity.unit)}"
        )
        if chance < _TOGETHER and np.average(sizes, weights=weights) > _MATTER * usual:
            at = np.flatnonzero(outliers[table.in_order])
            if table.is_serial and at[-1] - at[0] < 2 * len(at):
                yield Finding(
                    "doubtful",
                    f"{head}, in one stretch; measure those poses again, to tell a disturbance "
                    "from a fault of the model there",
                )
            else:
                yield Finding(
                    "poor",
                    f"{head}, and lie together{_where(problem, table, outliers)}, so the model "
                    "fails there; look for a cable, a collision or a blocked view, or leave that "
                    "region out and do not work in it",
                )
        elif share > _TOO_MANY:
            yield Finding(
                "doubtful",
                f"{head}, and are {share:.0%} of the poses; find what disturbs the instrument, "
                "and measure again",
            )


def _where(problem: Problem, table: Observations, outliers: Mask) -> str:
    """The joint whose range sets them apart best, if one does."""
    q = table.poses.q
    lower, upper = q[outliers].min(axis=0), q[outliers].max(axis=0)
    inside = ((q >= lower) & (q <= upper)).mean(axis=0)
    joint, j = problem.robot.joints[inside.argmin()], inside.argmin()
    if inside[j] > 0.5:
        return ""
    return f" ({joint.name} from {amount(lower[j], joint.unit)} to {amount(upper[j], joint.unit)})"
