"""A set-up in which the values are linear: y = f(0) + J x, solved for x by least squares."""

from __future__ import annotations

import numpy as np

from symcal.runtime.initializers.least_squares import solve_linear
from symcal.runtime.initializers.scene import Guess, Scene


def linear(scene: Scene) -> Guess:
    """The parts may have any names."""
    jacobians = [scene.probe(part)[1] for part in scene.parts]
    gap = scene.values - scene.probe("")[0]
    solution = solve_linear(np.concatenate(jacobians, axis=2), gap)
    ends = np.cumsum([jacobian.shape[2] for jacobian in jacobians])
    return dict(zip(scene.parts, np.split(solution, ends[:-1]), strict=True))
