"""The Kalman filter's arithmetic, on a square root of the covariance.

The state is scaled by the prior sigmas. With P = S S^T held as S, no rounding can make P
asymmetric or indefinite.
"""

from __future__ import annotations

import math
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

        The reading's noise variance is taken `inflation` times as large.
        """
        state, size = self.state, len(self.state)
        for iteration in range(_MOST_ITERATIONS):
            residual, jacobian = observe(state)
            if iteration:
                residual = residual + jacobian.dot(state - self.state)
            # Potter's update, a value at a time. The values still to come ride along as further
            # rows of the root, with their innovations beside the state.
            root = np.concatenate([self.root, jacobian.dot(self.root)])
            mean = np.concatenate([self.state, -residual])
            surprise = unsure = 0.0
            for row in range(size, len(root)):
                gain = root.dot(root[row])
                variance, innovation = inflation + gain.item(row), -mean.item(row)
                if not math.isfinite(variance + innovation):
                    return math.inf
                mean += gain * (innovation / variance)
                gain /= variance + math.sqrt(inflation * variance)
                root -= gain[:, None].dot(root[row, None])
                surprise += inflation * innovation * innovation / variance
                unsure += variance - inflation
            previous, state = state, mean[:size]
            # An estimate that is already surer than the reading moves too little to relinearise.
            if unsure < 1 or np.abs(jacobian.dot(state - previous)).max() < 1e-3:
                break
        if surprise <= gate * inflation:
            self.state, self.root = state, root[:size]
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
