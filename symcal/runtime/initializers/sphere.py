"""An anchor from distances to it: trilateration, with an unknown zero and tool point.

|p + A t - a| = d - o, for the flange (A, p), tool point t, anchor a and zero o. Squared, it is
linear in a, t, o and the products of a with t. That solution, and others around the workspace, are
refined on the true equation.

Reference: Bancroft, "An algebraic solution of the GPS equations", IEEE Trans. Aerospace and
Electronic Systems 21(1), 1985.
"""

from __future__ import annotations

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.initializers.least_squares import best_of, solve_linear
from symcal.runtime.initializers.scene import Guess, Scene


def sphere(scene: Scene) -> Guess:
    """Parts: "anchor" a, "offset" o and "point" t."""
    if "anchor" not in scene.parts:
        return {}
    distance = scene.values[:, 0]

    # With the anchor at zero the value is |p|, and its gradient by the anchor is -p / |p|.
    def tip(point: Floats) -> Floats:
        length, gradient = scene.probe("anchor", anchor=1e-3, point=point)
        return np.asarray(1e-3 - length * gradient[:, 0])

    p = tip(np.zeros(3))
    axes = np.eye(3) if "point" in scene.parts else np.empty((0, 3))
    lever = np.array([tip(axis) - p for axis in axes]).reshape(-1, len(p), 3).transpose(1, 2, 0)
    along = np.einsum("nij,ni->nj", lever, p)
    known = (distance**2 - np.square(p).sum(axis=1))[:, None]
    common = [-2 * p, 2 * distance[:, None], np.ones((len(p), 1))]

    def candidate(*more: Floats) -> Floats:
        solution = solve_linear(np.hstack([*common, *more])[:, None], known)
        point = solution[5 : 5 + len(axes)] if more else np.zeros(len(axes))
        return np.concatenate([solution[:4], point])

    def linearise(x: Floats) -> tuple[Floats, Floats]:
        wire = p + lever @ x[4:] - x[:3]
        length = np.linalg.norm(wire, axis=1, keepdims=True)
        unit = wire / np.maximum(length, 1e-9)
        slopes = [-unit, np.ones_like(length), np.einsum("nij,ni->nj", lever, unit)]
        return distance - length[:, 0] - x[3], np.hstack(slopes)

    # A ball-bar reads nearly one length, which leaves the closed form's offset loose: try others.
    guesses = [candidate(2 * along, lever.reshape(len(p), -1)), candidate()]
    reach = np.sqrt(np.square(p - p.mean(axis=0)).sum(axis=1).mean())
    for side in (*np.eye(3), *-np.eye(3)):
        guesses.append(np.concatenate([p.mean(axis=0) + 2 * reach * side, np.zeros(1 + len(axes))]))
    best = best_of(guesses, linearise)
    return {"anchor": best[:3], "offset": best[3:4], "point": best[4:]}
