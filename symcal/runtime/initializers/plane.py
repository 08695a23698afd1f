"""A plane from poses that touch it with an unknown tool point.

n . (p + A t) = o, for the flange (A, p), tool point t, unit normal n and offset o. For a given
normal that is linear, so several normals are tried and refined, the flange's flattest direction
first.

Reference: Ikits and Hollerbach, "Kinematic calibration using a plane constraint", IEEE ICRA, 1997.
"""

from __future__ import annotations

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.initializers.least_squares import CUBE_ROTATIONS, best_of, solve_linear
from symcal.runtime.initializers.scene import Guess, Scene


def plane(scene: Scene) -> Guess:
    """Parts: "normal" n, "offset" o and "point" t."""
    if "normal" not in scene.parts:
        return {}
    probes = [scene.probe("point", normal=axis) for axis in np.eye(3)]
    p = np.hstack([values for values, _ in probes])
    lever = np.concatenate([jacobian for _, jacobian in probes], axis=1)

    def linearise(x: Floats) -> tuple[Floats, Floats]:
        length = np.linalg.norm(x[:3])
        normal, tip = x[:3] / length, p + lever @ x[4:]
        height = tip @ normal
        slopes = [(tip - np.outer(height, normal)) / length, -np.ones((len(p), 1)), normal @ lever]
        return x[3] - height, np.hstack(slopes)

    flattest = np.linalg.svd(p - p.mean(axis=0), full_matrices=len(p) < 3)[2][-1]
    guesses = []
    for normal in (flattest, *np.eye(3), *(CUBE_ROTATIONS[:4] @ [0.6, 0.6, 0.53])):
        design = np.column_stack([np.ones(len(p)), -normal @ lever])
        guesses.append(np.concatenate([normal, solve_linear(design[:, None], p @ normal[:, None])]))
    best = best_of(guesses, linearise)
    return {"normal": best[:3] / np.linalg.norm(best[:3]), "offset": best[3:4], "point": best[4:]}
