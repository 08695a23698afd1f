"""Which poses are held out together.

A pose that is held out from between its neighbours on a trajectory is no test of a new pose. So the
poses are grouped into cells of joint space, and whole cells are held out. Each cell's seed is the
pose farthest from all earlier seeds. Seeding stops once the cells have shrunk to half the size that
ten of them have: late for poses that fill their space, and early for poses along a line.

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
    q = np.concatenate([table.poses.q for table in problem.tables])[first]
    cell_of = _cells(q / np.maximum(np.ptp(q, axis=0), _LEAST_RANGE))
    sizes, load = np.bincount(cell_of), np.zeros(FOLDS)
    fold_of = np.empty(len(sizes), np.intp)
    for cell in np.argsort(-sizes, kind="stable"):
        fold_of[cell] = load.argmin()
        load[fold_of[cell]] += sizes[cell]
    return Folds([cell_of[each] for each in groups], [fold_of[cell_of[each]] for each in groups])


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
