"""Sums of products of symbols, sines and cosines, in a normal form in which all cancels that can.

The angles are parted into groups, those of parallel axes together. A term has at most one wave from
each group: the sine or cosine of a whole-number combination of its angles. Two waves of one group
multiply into a sum, as 2 cos a cos b = cos(a - b) + cos(a + b). So sin^2 + cos^2 becomes 1, and
c2 c3 - s2 s3 becomes c23, with no search.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from symcal.compiler.graph import Node, live
from symcal.compiler.interpreter import evaluate_nodes
from symcal.compiler.optimise import unlink

_DUST = 1e-11  # of the terms of a sum: what rounding leaves where they cancel
_ZERO = 1e-15  # such as the cosine of a right angle
_MOST_PRODUCTS = 16_000  # of two terms: a second or two. A seven-axis arm takes 2,000 to 13,000
_GRID = 5  # samples in a turn, which tell apart the multiples -2 to 2 of an angle
_VARIABLES = ("input", "parameter")
_POLYNOMIAL = ("constant", *_VARIABLES, "add", "sub", "neg", "mul", "sin", "cos")


class TooGeneral(Exception):
    """The expressions are no such sums, or would be too long as such."""


class Wave(NamedTuple):
    multiples: tuple[tuple[int, int], ...]  # (angle, how many of it), the first of them positive
    is_sine: bool


class Term(NamedTuple):
    symbols: tuple[int, ...] = ()  # indices of the graph's leaves, sorted
    waves: tuple[Wave, ...] = ()  # sorted, and so from the base outward


Polynomial = dict[Term, float]
Waves = tuple[Wave, ...]


def expand(roots: Sequence[Node], angles: Sequence[Node]) -> list[Polynomial]:
    """`roots` multiplied out. `angles` are those of their sines and cosines, base first."""
    order, needed = live(roots), set(roots)
    for node in reversed(order):
        if node in needed and node.op not in ("sin", "cos"):
            needed.update(node.operands)
    if any(node.op not in _POLYNOMIAL or not math.isfinite(node.number) for node in needed):
        raise TooGeneral
    algebra, known = _Algebra(_groups(roots, angles)), dict[Node, Polynomial]()
    for node in (x for x in order if x in needed):
        if node.op in ("sin", "cos"):
            known[node] = _wave(node, angles)
        else:
            known[node] = algebra.apply(node, *(known[x] for x in node.operands))
    return [known[root] for root in roots]


def _groups(roots: Sequence[Node], angles: Sequence[Node]) -> list[int]:
    """For each angle, the first of the run of parallel axes that it belongs to.

    The angles a and b of parallel axes meet only as a + b, or only as a - b. That shows in the
    Fourier transform of `roots` over the two, with all else at random values.
    """
    graph, random = roots[0].graph, np.random.default_rng(0)
    first = 1 + max((int(x.number) for x in live(roots) if x.op in _VARIABLES), default=0)
    freed = unlink(roots, {x: graph.leaf("input", first + i) for i, x in enumerate(angles)})
    order, grid = live(freed), 2 * np.pi * np.indices((_GRID, _GRID)).reshape(2, -1).T / _GRID
    inputs, parameters = random.uniform(0.3, 1.3, (2, first + len(angles)))
    groups = list(range(len(angles)))
    for angle in range(1, len(angles)):
        q = np.tile(inputs, (len(grid), 1))
        q[:, first + angle - 1 : first + angle + 1] = grid
        values = evaluate_nodes(order, q, parameters)
        samples = [np.broadcast_to(values[x], len(q)).reshape(_GRID, _GRID) for x in freed]
        spectrum = np.abs(np.fft.fft2(samples, norm="forward")).max(axis=0)
        has_sum, has_difference = spectrum[1, [1, -1]] > _DUST * spectrum.max()
        if has_sum != has_difference:
            groups[angle] = groups[angle - 1]
    return groups


def split_quarter_turns(angle: Node) -> tuple[Node, int]:
    """The angle less any right angles that were added to it, and their number."""
    if angle.op == "add":
        for rest, added in (angle.operands, angle.operands[::-1]):
            quarters = added.number / (math.pi / 2)
            if added.op == "constant" and abs(quarters - round(quarters)) < _DUST:
                return rest, round(quarters)
    return angle, 0


def _collected(terms: Iterable[tuple[Term, float]]) -> Polynomial:
    sums: Polynomial = defaultdict(float)
    sizes: Polynomial = defaultdict(float)
    for term, coefficient in terms:
        sums[term] += coefficient
        sizes[term] += abs(coefficient)
    return {term: total for term, total in sums.items() if abs(total) > _DUST * sizes[term]}


class _Algebra:
    def __init__(self, groups: Sequence[int]) -> None:
        self._groups = groups  # of each angle
        self._products: dict[tuple[Waves, Waves], list[tuple[Waves, float]]] = {}
        self._work = 0

    def apply(self, node: Node, *operands: Polynomial) -> Polynomial:
        if node.op == "constant":
            return {Term(): node.number} if abs(node.number) > _ZERO else {}
        if not operands:
            return {Term((node.index,)): 1.0}
        if node.op == "mul":
            return self._multiply(*operands)
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}[node.op]
        signed = zip(signs, operands, strict=True)
        return _collected((term, sign * c) for sign, each in signed for term, c in each.items())

    def _multiply(self, first: Polynomial, second: Polynomial) -> Polynomial:
        self._work += len(first) * len(second)
        if self._work > _MOST_PRODUCTS:
            raise TooGeneral
        terms: list[tuple[Term, float]] = []
        for a, x in first.items():
            for b, y in second.items():
                symbols = tuple(sorted(a.symbols + b.symbols))
                products = self._product(a.waves, b.waves)
                terms += [(Term(symbols, waves), x * y * share) for waves, share in products]
        return _collected(terms)

    def _product(self, first: Waves, second: Waves) -> list[tuple[Waves, float]]:
        """`first` is in normal form."""
        if not second:
            return [(first, 1.0)]
        if (first, second) not in self._products:
            self._products[first, second] = [
                (waves, share * rest)
                for part, share in self._times(first, second[0])
                for waves, rest in self._product(part, second[1:])
            ]
        return self._products[first, second]

    def _times(self, waves: Waves, wave: Wave) -> list[tuple[Waves, float]]:
        group = self._groups[wave.multiples[0][0]]
        for i, other in enumerate(waves):
            if self._groups[other.multiples[0][0]] == group:
                sums = _product_to_sum(other, wave)
                return [((*waves[:i], *new, *waves[i + 1 :]), share) for new, share in sums]
        return [(tuple(sorted((*waves, wave))), 1.0)]


def _wave(node: Node, angles: Sequence[Node]) -> Polynomial:
    angle, quarters = split_quarter_turns(node.operands[0])
    # Each quarter turn takes the next of sin, cos, -sin, -cos.
    phase = (quarters + (1 if node.op == "cos" else 0)) % 4
    wave = Wave(((angles.index(angle), 1),), is_sine=phase in (0, 2))
    return {Term((), (wave,)): 1.0 if phase < 2 else -1.0}


def _product_to_sum(a: Wave, b: Wave) -> list[tuple[Waves, float]]:
    # The signs of the waves of a + b and of a - b.
    signs = {
        (False, False): (1, 1),
        (True, True): (-1, 1),
        (True, False): (1, 1),
        (False, True): (1, -1),
    }[a.is_sine, b.is_sine]
    is_sine, terms = a.is_sine != b.is_sine, list[tuple[Waves, float]]()
    for direction, sign in zip((1, -1), signs, strict=True):
        total = Counter(dict(a.multiples))
        total.update({angle: direction * n for angle, n in b.multiples})
        multiples = sorted((angle, n) for angle, n in total.items() if n)
        if not multiples:
            terms += [] if is_sine else [((), sign / 2)]
            continue
        if multiples[0][1] < 0:
            multiples = [(angle, -n) for angle, n in multiples]
            sign = -sign if is_sine else sign
        terms.append(((Wave(tuple(multiples), is_sine),), sign / 2))
    return terms
