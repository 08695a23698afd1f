"""An order of poses that keeps travel short.

2-opt reverses a stretch b..c of the path a b..c d wherever ac + bd is shorter than ab + cd.

Reference: Croes, "A method for solving traveling-salesman problems", Operations Research 6(6),
1958.
"""

from __future__ import annotations

import numpy as np

from symcal.runtime.base.arrays import Floats


def shortest_tour(q: Floats, limits: Floats, start: Floats) -> Floats:
    """Order poses by nearest neighbour and 2-opt, from `start` (one row, or none) if there is one.

    A move takes as long as its slowest joint, with each joint crossing its range in unit time.
    """
    points = np.vstack([start, q]) / np.maximum(np.ptp(limits, axis=1), 1e-9)
    cost = np.zeros((len(points) + 1,) * 2, np.float32)  # the last node is a free end
    for column in points.T.astype(np.float32):
        np.maximum(cost[:-1, :-1], np.abs(column[:, None] - column), out=cost[:-1, :-1])
    path, left = [0], np.arange(1, len(points))
    while len(left):
        path.append(left[nearest := cost[path[-1], left].argmin()])
        left = np.delete(left, nearest)
    free_end = len(points)
    tour = np.array([*path, free_end] if len(start) else [free_end, *path, free_end])
    for _ in range(50):
        improved = False
        for i in range(1, len(tour) - 2):
            a, b, c, d = tour[i - 1], tour[i], tour[i + 1 : -1], tour[i + 2 :]
            saving = cost[a, b] + cost[c, d] - cost[a, c] - cost[b, d]
            if saving.max() > 1e-6:
                end = i + 2 + saving.argmax()
                tour[i:end], improved = tour[i:end][::-1], True
        if not improved:
            break
    return q[tour[1:-1] - len(start)]
