"""What an initialiser is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from symcal.runtime.base.arrays import Floats, Ints

Guess = dict[str, Floats]  # by part of the set-up


@dataclass(frozen=True)
class Scene:
    """One channel's readings, its parameters so far, and the parts that still need a guess.

    `evaluate` takes parameters and the wanted columns, and returns the values and that part of
    the Jacobian at the poses of the readings.
    """

    values: Floats
    parameters: Floats
    parts: dict[str, tuple[int, ...]]
    evaluate: Callable[[Floats, Ints], tuple[Floats, Floats]]

    def probe(self, by: str, **settings: ArrayLike) -> tuple[Floats, Floats]:
        """Values with the open parts at zero or at `settings`, and the Jacobian by one part."""
        parameters = self.parameters.copy()
        for part, indices in self.parts.items():
            parameters[list(indices)] = settings.get(part, 0)
        return self.evaluate(parameters, np.array(self.parts.get(by, ()), np.intp))
