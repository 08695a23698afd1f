"""The Kalman filter's arithmetic, on a square root of the covariance.

The state is scaled by the prior sigmas. With P = S S^T held as S, no rounding can make P
asymmetric or indefinite.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from symcal.runtime.arrays import Floats
from symcal.runtime.linalg import triangle

# At a state: the whitened residual, and its whitened, scaled Jacobian.
Observation = Callable[[Floats], tuple[Floats, Floats]]
_MOST_ITERATIONS = 10


@dataclass(eq=False)
class SquareRoot:
    state: Floats
    root: Floats

    def update(self, observe: Observation, gate: float = np.inf, inflation: float = 1.0) -> float:
        """Take in a reading, unless its normalised innovation squared, the result, passes `gate`.

        The reading's noise variance is taken `inflation` times as large; the result ignores that.
        """
        state, shrink = self.state, inflation**-0.5
        for iteration in range(_MOST_ITERATIONS):
            residual, jacobian = observe(state)
            if iteration:
                residual = residual + jacobian @ (state - self.state)
            spread = jacobian @ self.root
            if not np.isfinite(np.vdot(spread, spread) + residual @ residual):
                return np.inf
            left, singular, right = np.linalg.svd(spread, full_matrices=False)
            along, axes = residual @ left, self.root @ right.T
            variance = 1 + (singular * shrink) ** 2
            previous, state = state, self.state + axes @ (along * singular / (inflation * variance))
            # Where the estimate is already surer than the reading, it moves too little to
            # relinearise.
            if singular[0] < 1 or np.abs(jacobian @ (state - previous)).max() < 1e-3:
                break
        surprise = float(residual @ residual - along**2 @ (singular**2 / (1 + singular**2)))
        if surprise <= gate * inflation:
            self.state = state
            self.root = self.root - (axes * (1 - variance**-0.5)) @ right
        return surprise

    def widen(self, sigma: Floats) -> None:
        """Add independent noise to the state."""
        stacked = np.vstack([self.root.T, np.diag(sigma)[sigma > 0]])
        self.root = triangle(stacked).T

    def fade(self, memory: float) -> None:
        """Keep that share of what the readings have taught.

        The prior does not fade, or the variance of what is never seen would grow without end.
        """
        blend = memory * np.eye(len(self.root)) + (1 - memory) * self.root.T @ self.root
        self.root = np.linalg.solve(np.linalg.cholesky(blend), self.root.T).T
