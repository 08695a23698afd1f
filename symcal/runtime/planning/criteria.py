"""What makes a set of poses good, and how that changes when one pose is added or taken out.

Every criterion is a score to maximise, on a logarithmic scale, of the information matrix M. A
pose is its scaled Jacobian A, and adds A^T A to M. Poses are stacked as (rows, parameters, poses).

Reference: Joubair, Zhao, Bigras and Bonev, "Use of a force-torque sensor for self-calibration of
a 6-DOF medical robot", Sensors 16(6), 2016, for the observability indices O1 to O5.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.linalg import inverse_root, qr_r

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

    def merits(self, information: Floats, poses: Floats, sign: int, exact: bool = True) -> Floats:
        """Rank `poses` for being added (`sign` 1) or taken out (-1). The best has the most.

        Without `exact`, a cheap ranking of all of them will do, to screen a large pool with.
        """


class Determinant:
    """O1. By the determinant lemma a pose multiplies det M by det(I + A M^-1 A^T)."""

    def score(self, information: Floats) -> float:
        return float(np.linalg.slogdet(information)[1] / (2 * len(information)))

    def merits(self, information: Floats, poses: Floats, sign: int, exact: bool = True) -> Floats:
        return np.log(_eliminate(inverse_root(information) @ poses, sign, None)[0]).sum(axis=0)


class Trace:
    """The task criterion: the mean square error trace(E M^-1 E^T), for the `effect` E."""

    def __init__(self, effect: Floats) -> None:
        self._effect = qr_r(effect)

    def score(self, information: Floats) -> float:
        return float(-np.log(np.linalg.norm(self._effect @ inverse_root(information).T) + 1e-300))

    def merits(self, information: Floats, poses: Floats, sign: int, exact: bool = True) -> Floats:
        root = inverse_root(information)
        return sign * _drop_in_trace(root @ poses, sign, self._effect @ root.T @ root @ poses)


class Spectral:
    """O2 to O5, which need eigenvalues: a smooth stand-in picks the few poses worth solving for."""

    def __init__(self, name: str) -> None:
        self._index = INDICES[name]
        self._power = 0.5 if name == "O5" else 3.0
        self._largest = {"O2": 1.0, "O4": 0.5}.get(name, 0.0)

    def score(self, information: Floats) -> float:
        return float(self._scores(information))

    def merits(self, information: Floats, poses: Floats, sign: int, exact: bool = True) -> Floats:
        short = np.arange(poses.shape[2])
        if not exact or len(short) > _SHORTLIST:
            guess = self._stand_in(information, poses, sign)
            if not exact:
                return guess
            short = np.argpartition(-guess, _SHORTLIST)[:_SHORTLIST]
        merits, few = np.full(poses.shape[2], -np.inf), poses[..., short].T
        merits[short] = self._scores(information + sign * few @ few.swapaxes(1, 2))
        return merits

    def _scores(self, information: Floats) -> Floats:
        levels = np.linalg.eigvalsh(information)[..., ::-1]
        return np.log(self._index(np.sqrt(np.maximum(levels, 1e-30 * levels[..., :1]))))

    def _stand_in(self, information: Floats, poses: Floats, sign: int) -> Floats:
        """The relative fall of the largest variances, less the rise of the largest eigenvalue."""
        _, deviations, axes = np.linalg.svd(inverse_root(information))
        scaled = deviations[:, None] * axes @ poses
        weights = (deviations[:, None] / deviations[0]) ** self._power
        gain = _drop_in_trace(scaled, sign, scaled * (weights / np.linalg.norm(weights)))
        return sign * (gain - self._largest * np.square(scaled[:, -1]).sum(axis=0))


def _drop_in_trace(scaled: Floats, sign: int, weighted: Floats) -> Floats:
    """By Woodbury's identity: trace((I + sign B B^T)^-1 C C^T), for each pose's B and C."""
    pivots, squares = _eliminate(scaled, sign, weighted)
    return (squares / pivots).sum(axis=0)


def _eliminate(scaled: Floats, sign: int, weighted: Floats | None) -> tuple[Floats, Floats]:
    """Factor each I + sign B B^T as L D L^T. Returns D and the diagonal of L^-1 C C^T L^-T.

    With poses along the last axis this is several times faster than LAPACK on tiny matrices.
    """
    inner = sign * np.einsum("ikn,jkn->ijn", scaled, scaled)
    outer = inner if weighted is None else np.einsum("ikn,jkn->ijn", weighted, weighted)
    pivots = np.empty(inner.shape[1:])
    for i in range(len(inner)):
        pivots[i] = np.maximum(1 + inner[i, i], 1e-12)
        rest = slice(i + 1, None)
        factors = inner[rest, i] / pivots[i]
        inner[rest, rest] -= factors[:, None] * inner[i, rest]
        if weighted is not None:
            outer[rest, i:] -= factors[:, None] * outer[i, i:]
            outer[rest, rest] -= outer[rest, i, None] * factors
    return pivots, np.diagonal(outer).T
