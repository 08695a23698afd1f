"""Which poses are held out together.

A pose that is held out from between its neighbours on a trajectory is no test of a new pose. So the
poses are grouped into cells of joint space, and whole cells are held out. Each cell's seed is the
pose farthest from all earlier seeds. Seeding stops once the cells have shrunk to half the size that
ten of them have: late for poses that fill their space, and early for poses along a line.

Along a path, neighbours in time also share any drift, and what the geometry absorbs of it. So there
a fold's cells are those of one stretch of time.

Reference: Roberts et al., "Cross-validation strategies for data with temporal, spatial,
hierarchical, or phylogenetic structure", Ecography 40(8), 2017.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.problem.residuals import Problem

FOLDS = 5
_COARSEST, _FINEST, _SHRUNK = 10, 200, 0.5
_LEAST_RANGE = 0.05  # m or rad: a joint that moved less is not stretched to count like the others


class Folds(NamedTuple):
    """For each table, each row's cell and its fold."""

    cells: list[Ints]
    folds: list[Ints]


def split(problem: Problem) -> Folds:
    groups = problem.pose_groups()
    _, first = np.unique(np.concatenate(groups), return_index=True)
    q = problem.joint_values()[first]
    cell_of = _cells(q / np.maximum(np.ptp(q, axis=0), _LEAST_RANGE))
    times = [
        x.poses.progress for x in problem.tables if x.is_serial and x.poses.progress is not None
    ]
    if len(times) == len(problem.tables):
        fold_of = _by_time(cell_of, np.concatenate(times)[first])
    else:
        fold_of = _evenly(np.bincount(cell_of))
    return Folds([cell_of[each] for each in groups], [fold_of[cell_of[each]] for each in groups])


def _evenly(sizes: Ints) -> Ints:
    fold_of, load = np.empty(len(sizes), np.intp), np.zeros(FOLDS)
    for cell in np.argsort(-sizes, kind="stable"):
        fold_of[cell] = load.argmin()
        load[fold_of[cell]] += sizes[cell]
    return fold_of


def _by_time(cell_of: Ints, times: Floats) -> Ints:
    """The latest first, as that is the state in which the robot is used."""
    sizes = np.bincount(cell_of)
    order = np.argsort(-np.bincount(cell_of, times) / np.maximum(sizes, 1), kind="stable")
    fifths = (np.cumsum(sizes[order]) - sizes[order] / 2) * FOLDS // sizes.sum()
    fold_of = np.empty(len(sizes), np.intp)
    fold_of[order] = np.unique(fifths, return_inverse=True)[1]
    return fold_of


def _cells(points: Floats) -> Ints:
    squares = np.square(points).sum(axis=1)
    nearest, cells = np.full(len(points), np.inf), np.zeros(len(points), np.intp)
    seed, least = np.square(points - points.mean(axis=0)).sum(axis=1).argmin(), 0.0
    for cell in range(min(_FINEST, len(points))):
        distances = squares - 2 * points @ points[seed] + squares[seed]
        cells[distances < nearest] = cell
        np.minimum(nearest, distances, out=nearest)
        seed = nearest.argmax()
        if cell + 1 == _COARSEST:
            least = _SHRUNK**2 * nearest[seed]
        if nearest[seed] <= least:
            break
    return cells
