"""Choose the best poses of a pool: DETMAX with excursions, on a screened shortlist.

An excursion adds the k best candidates and then takes out the k members that are missed least, or
the reverse. The search always ends: it keeps a design only if it scores higher, and every loop has
a bound.

Reference: Mitchell, "An algorithm for the construction of D-optimal experimental designs",
Technometrics 16(2), 1974.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints, Mask
from symcal.runtime.planning.criteria import Criterion

log = logging.getLogger("symcal")
_SHORTLIST = 400  # candidates besides the design's own
_SCREEN_BLOCK = 1024
_LONGEST_EXCURSION = 6
_MOST_ROUNDS = 30
_MOST_RESTARTS, _RESTART_BUDGET = 30, 6000  # a restart costs n^2 plus the size of the pool
_GAIN = 1e-5  # in the logarithm of the criterion: any less is no improvement
_ROUND_GAIN = 2e-4  # a round that gains less is the last


@dataclass(frozen=True)
class Selection:
    chosen: Ints
    score: float
    history: list[float]  # the score after each improvement


def select(poses: Floats, base: Floats, n: int, criterion: Criterion, seed: int) -> Selection:
    """`n` distinct `poses`, stacked as for a `Criterion`, to be added to the information `base`."""
    search, size = _Search(poses, base, criterion, np.random.default_rng(seed)), poses.shape[2]
    chosen = np.empty(0, np.intp)
    while len(chosen) < n:  # greedily, screening the pool anew a few times on the way
        design = search.shortlist(chosen)
        for _ in range(min(math.ceil(n / 6), _SHORTLIST // 4, n - len(chosen))):
            design.move(+1)
        chosen = design.chosen
    best = search.improve(chosen, thorough=True)

    # A small search is cheap to repeat, and it is small designs that stick in local optima.
    for restart in range(min(_MOST_RESTARTS, _RESTART_BUDGET // (n * n + size))):
        kept = search.random.permutation(best.chosen)[: n // 2 if restart % 2 else 0]
        others = search.random.permutation(np.setdiff1d(np.arange(size), kept))
        other = search.improve(np.append(kept, others[: n - len(kept)]), thorough=False)
        if other.score > best.score + _GAIN:
            best = Selection(other.chosen, other.score, [*best.history, other.score])
    return best


@dataclass(frozen=True, eq=False)
class _Search:
    poses: Floats
    base: Floats
    criterion: Criterion
    random: np.random.Generator

    def improve(self, chosen: Ints, thorough: bool) -> Selection:
        history: list[float] = []
        for number in range(1, _MOST_ROUNDS + 1):
            design = self.shortlist(chosen)
            before = design.score
            design.swap_each()
            if thorough:
                design.detmax()
            chosen = design.chosen
            history += design.history[1:] if history else design.history
            if thorough:
                gain = 100 * np.expm1(design.score - history[0])
                log.info("exchange round %d: %.2f%% better than the greedy choice", number, gain)
            if design.score < before + _ROUND_GAIN:
                break
        return Selection(chosen, history[-1], history)

    def shortlist(self, chosen: Ints) -> _Design:
        size = self.poses.shape[2]
        others = np.setdiff1d(np.arange(size), chosen)
        if len(others) > _SHORTLIST:
            information = self.base + _information_of(self.poses[..., chosen])
            blocks = np.split(self.poses, range(_SCREEN_BLOCK, size, _SCREEN_BLOCK), axis=2)
            promise = np.hstack([self.criterion.merits(information, x, 1, False) for x in blocks])
            ranked = others[np.argsort(-promise[others], kind="stable")]
            # The very best are much alike, so half the places go to the runners-up, by lot.
            half = _SHORTLIST // 2
            lot = self.random.choice(ranked[half : 10 * _SHORTLIST], half, replace=False)
            others = np.concatenate([ranked[:half], lot])
        return _Design(self, np.concatenate([chosen, others]), len(chosen))


class _Design:
    """Some `rows` of the pool, the first of which are `members` to begin with."""

    def __init__(self, search: _Search, rows: Ints, members: int) -> None:
        self._rows, self._poses = rows, search.poses.take(rows, axis=2)
        self._base, self._criterion = search.base, search.criterion
        self._restore(np.arange(len(rows)) < members)
        self.history = [self._criterion.score(self._information)]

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
            merits = self._criterion.merits(self._information, self._poses.take(open_rows, 2), sign)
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

    def _keep_if_better(self, start: Mask) -> bool:
        score = self._criterion.score(self._information)
        better = score > self.score + _GAIN and not np.array_equal(start, self._members)
        if better:
            self.history.append(score)
        self._restore(self._members if better else start)
        return better

    def _toggle(self, row: np.intp) -> None:
        self._members[row] ^= True
        sign = 1 if self._members[row] else -1
        self._information += sign * self._poses[..., row].T @ self._poses[..., row]

    def _restore(self, members: Mask) -> None:
        self._members = members
        self._information = self._base + _information_of(
            self._poses[..., members]
        )  # afresh: updates drift


def _information_of(poses: Floats) -> Floats:
    flat = poses.swapaxes(1, 2).reshape(-1, poses.shape[1])
    return flat.T @ flat
