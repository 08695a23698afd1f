"""Choose the best poses of a pool: Mitchell's DETMAX with excursions, on a screened shortlist.

The search always ends: it keeps a design only if it scores higher, and every loop has a bound.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from symcal.runtime.arrays import Floats, Ints
from symcal.runtime.criteria import Criterion

log = logging.getLogger("symcal")
_SHORTLIST = 400  # candidates besides the design's own
_SCREEN_BLOCK = 4096
_LONGEST_EXCURSION = 6
_MOST_ROUNDS = 30
_GAIN = 1e-5  # in the logarithm of the criterion: any less is no improvement


@dataclass(frozen=True)
class Selection:
    chosen: Ints
    score: float
    history: list[float]  # the score after each improvement


def select(poses: Floats, base: Floats, n: int, criterion: Criterion, seed: int) -> Selection:
    """`n` distinct rows of `poses`, to be added to the information `base`."""
    random = np.random.default_rng(seed)
    chosen = np.empty(0, np.intp)
    while len(chosen) < n:  # greedily, screening the pool anew a few times on the way
        design = _Design.screened(poses, base, chosen, criterion, random)
        for _ in range(min(-(-n // 8), _SHORTLIST // 4, n - len(chosen))):
            design.move(+1)
        chosen = design.chosen
    best = _improve(poses, base, chosen, criterion, random, verbose=True)

    # A small search is cheap to repeat, and it is small designs that stick in local optima.
    for restart in range(min(40, 4000 // (n * n + len(poses) // 25))):
        kept = random.permutation(best.chosen)[: restart % 2 * n // 2]
        others = random.permutation(np.setdiff1d(np.arange(len(poses)), kept))
        other = _improve(poses, base, np.append(kept, others[: n - len(kept)]), criterion, random)
        if other.score > best.score + _GAIN:
            best = Selection(other.chosen, other.score, [*best.history, other.score])
    return best


def _improve(
    poses: Floats,
    base: Floats,
    chosen: Ints,
    criterion: Criterion,
    random: np.random.Generator,
    verbose: bool = False,
) -> Selection:
    history: list[float] = []
    for number in range(1, _MOST_ROUNDS + 1):
        design = _Design.screened(poses, base, chosen, criterion, random)
        before = design.score
        design.detmax()
        design.swap_each()
        chosen = design.chosen
        history += design.history[bool(history) :]
        if verbose:
            gain = 100 * np.expm1(design.score - history[0])
            log.info("exchange round %d: %.2f%% better than the greedy choice", number, gain)
        if design.score < before + 20 * _GAIN:
            break
    return Selection(chosen, history[-1], history)


class _Design:
    """Some members of a shortlist of the pool."""

    def __init__(
        self, poses: Floats, rows: Ints, members: int, base: Floats, criterion: Criterion
    ) -> None:
        self._rows, self._poses, self._base, self._criterion = rows, poses[rows], base, criterion
        self._restore(np.arange(len(rows)) < members)
        self.history = [criterion.score(self._information)]

    @classmethod
    def screened(
        cls,
        poses: Floats,
        base: Floats,
        chosen: Ints,
        criterion: Criterion,
        random: np.random.Generator,
    ) -> _Design:
        others = np.setdiff1d(np.arange(len(poses)), chosen)
        if len(others) > _SHORTLIST:
            information = base + _gram(poses[chosen])
            blocks = np.split(poses, range(_SCREEN_BLOCK, len(poses), _SCREEN_BLOCK))
            promise = np.concatenate([criterion.promise(information, block) for block in blocks])
            ranked = others[np.argsort(-promise[others], kind="stable")]
            # The very best are much alike, so half the places go to the runners-up, by lot.
            half = _SHORTLIST // 2
            lot = random.choice(ranked[half : 10 * _SHORTLIST], half, replace=False)
            others = np.concatenate([ranked[:half], lot])
        return cls(poses, np.concatenate([chosen, others]), len(chosen), base, criterion)

    @property
    def chosen(self) -> Ints:
        return self._rows[self._members]

    @property
    def score(self) -> float:
        return self.history[-1]

    def move(self, sign: int) -> bool:
        """Add the best candidate (+1), or take out the member that is missed least (-1)."""
        open_rows = np.flatnonzero(self._members == (sign < 0))
        if len(open_rows):
            merits = self._criterion.merits(self._information, self._poses[open_rows], sign)
            self._toggle(open_rows[merits.argmax()])
        return bool(len(open_rows))

    def detmax(self) -> None:
        """Go out by one pose and back; on failure, by more, upward and downward in turn."""
        excursions = [sign * k for k in range(1, _LONGEST_EXCURSION + 1) for sign in (1, -1)]
        for _ in range(10 * int(self._members.sum())):
            if not any(self._excursion(length) for length in excursions):
                return

    def swap_each(self) -> None:
        """Offer each member's place to the best candidate. DETMAX only ever offers the worst's."""
        for member in np.flatnonzero(self._members):
            start = self._members.copy()
            self._toggle(member)
            self.move(+1)
            self._keep_if_better(start)

    def _excursion(self, length: int) -> bool:
        start, sign = self._members.copy(), int(np.sign(length))
        for _ in range(sum(self.move(sign) for _ in range(abs(length)))):
            self.move(-sign)
        return self._keep_if_better(start)

    def _keep_if_better(self, start: np.ndarray) -> bool:
        score = self._criterion.score(self._information)
        better = score > self.score + _GAIN and not np.array_equal(start, self._members)
        self.history += [score] * better
        self._restore(self._members if better else start)
        return better

    def _toggle(self, row: np.intp) -> None:
        self._members[row] ^= True
        sign = 1 if self._members[row] else -1
        self._information += sign * self._poses[row].T @ self._poses[row]

    def _restore(self, members: np.ndarray) -> None:
        self._members = members
        self._information = self._base + _gram(self._poses[members])  # afresh: updates drift


def _gram(poses: Floats) -> Floats:
    flat = poses.reshape(-1, poses.shape[2])
    return flat.T @ flat
