"""What makes a set of poses good, and how that changes when one pose is added or taken out.

Every criterion is a score to maximise, on a logarithmic scale, of the information matrix M. A
pose is its scaled Jacobian A, of shape (rows, parameters), and adds A^T A to M.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from symcal.runtime.arrays import Floats, triangle

# Of singular values in falling order along the last axis. O1 still lacks its 1 / sqrt(poses).
INDICES: dict[str, Callable[[Floats], Floats]] = {
    "O1": lambda s: np.exp(np.log(s).mean(axis=-1)),
    "O2": lambda s: s[..., -1] / s[..., 0],
    "O3": lambda s: s[..., -1],
    "O4": lambda s: s[..., -1] ** 2 / s[..., 0],
    "O5": lambda s: 1 / (1 / s).sum(axis=-1),
}
_SHORTLIST = 24


class Criterion(Protocol):
    def score(self, information: Floats) -> float: ...

    def merits(self, information: Floats, poses: Floats, sign: int) -> Floats:
        """Rank `poses` for being added (`sign` 1) or taken out (-1). The best has the most."""

    def promise(self, information: Floats, poses: Floats) -> Floats:
        """A cheap ranking for being added, to screen a large pool with."""


class Determinant:
    """O1. By the determinant lemma a pose multiplies det M by det(I + A M^-1 A^T)."""

    def score(self, information: Floats) -> float:
        return float(np.linalg.slogdet(information)[1] / (2 * len(information)))

    def merits(self, information: Floats, poses: Floats, sign: int) -> Floats:
        pivots, _ = _eliminate(_times(poses, _root(information)), sign, None)
        return np.asarray(np.log(pivots).sum(axis=0))

    def promise(self, information: Floats, poses: Floats) -> Floats:
        return self.merits(information, poses, 1)


class Trace:
    """The task criterion: the mean square error trace(E M^-1 E^T), for the `effect` E."""

    def __init__(self, effect: Floats) -> None:
        self._effect = triangle(effect)

    def score(self, information: Floats) -> float:
        return float(-np.log(np.linalg.norm(self._effect @ _root(information)) + 1e-300))

    def merits(self, information: Floats, poses: Floats, sign: int) -> Floats:
        root = _root(information)
        _, weights, axes = np.linalg.svd(self._effect @ root)
        weights = np.pad(weights, (0, len(root) - len(weights)))
        return sign * _drop_in_trace(_times(poses, root @ axes.T), sign, weights**2)

    def promise(self, information: Floats, poses: Floats) -> Floats:
        return self.merits(information, poses, 1)


class Spectral:
    """O2 to O5, which need eigenvalues: a smooth stand-in picks the few poses worth solving for."""

    def __init__(self, name: str) -> None:
        self._index = INDICES[name]
        self._power = 0.5 if name == "O5" else 3.0
        self._largest = {"O2": 1.0, "O4": 0.5}.get(name, 0.0)

    def score(self, information: Floats) -> float:
        return float(self._exact(information))

    def merits(self, information: Floats, poses: Floats, sign: int) -> Floats:
        short = np.arange(len(poses))
        if len(poses) > _SHORTLIST:
            short = np.argpartition(-self._stand_in(information, poses, sign), _SHORTLIST)
            short = short[:_SHORTLIST]
        merits = np.full(len(poses), -np.inf)
        merits[short] = self._exact(information + sign * poses[short].swapaxes(1, 2) @ poses[short])
        return merits

    def promise(self, information: Floats, poses: Floats) -> Floats:
        return self._stand_in(information, poses, 1)

    def _exact(self, information: Floats) -> Floats:
        levels = np.linalg.eigvalsh(information)[..., ::-1]
        return np.asarray(np.log(self._index(np.sqrt(np.maximum(levels, 1e-30 * levels[..., :1])))))

    def _stand_in(self, information: Floats, poses: Floats, sign: int) -> Floats:
        """The relative fall of the largest variances, less the rise of the largest eigenvalue."""
        axes, deviations, _ = np.linalg.svd(_root(information))
        scaled = _times(poses, axes * deviations)
        weights = (deviations / deviations[0]) ** (2 * self._power)
        gain = _drop_in_trace(scaled, sign, weights / weights.sum())
        return np.asarray(sign * (gain - self._largest * np.square(scaled[..., -1]).sum(axis=1)))


def _root(information: Floats) -> Floats:
    """S with S S^T = M^-1."""
    scale = 1 / np.sqrt(np.diag(information))
    levels, axes = np.linalg.eigh(information * np.outer(scale, scale))
    return np.asarray(scale[:, None] * axes / np.sqrt(np.maximum(levels, 1e-14)))


def _times(poses: Floats, matrix: Floats) -> Floats:
    return (poses.reshape(-1, poses.shape[2]) @ matrix).reshape(*poses.shape[:2], -1)


def _drop_in_trace(scaled: Floats, sign: int, weights: Floats) -> Floats:
    """By Woodbury's identity: trace((I + sign B B^T)^-1 B W B^T), for each B of `scaled`."""
    pivots, traces = _eliminate(scaled, sign, weights)
    return np.asarray((traces / pivots).sum(axis=0))


def _eliminate(scaled: Floats, sign: int, weights: Floats | None) -> tuple[Floats, Floats]:
    """Factor each I + sign B B^T as L D L^T. Returns D and the diagonal of L^-1 B W B^T L^-T.

    With poses along the last axis this is several times faster than LAPACK on tiny matrices.
    """
    rows = scaled.shape[1]
    inner = np.ascontiguousarray(sign * np.einsum("nik,njk->ijn", scaled, scaled))
    outer = np.zeros((rows, rows, 1))
    if weights is not None:
        outer = np.ascontiguousarray(np.einsum("nik,njk->ijn", scaled * weights, scaled))
    pivots = np.empty((rows, len(scaled)))
    for i in range(rows):
        pivots[i] = np.maximum(1 + inner[i, i], 1e-12)
        rest = slice(i + 1, None)
        factors = inner[rest, i] / pivots[i]
        inner[rest, rest] -= factors[:, None] * inner[i, rest]
        if weights is not None:
            outer[rest] -= factors[:, None] * outer[i]
            outer[:, rest] -= outer[:, i, None] * factors
    return pivots, np.diagonal(outer).T
