"""Horner's scheme for trigonometric polynomials, from the base of an arm outward.

Drawing out the first joint's sine and cosine leaves the same vector as seen from the first link,
and so on down the chain. So the sums in brackets are components of axes and levers, and many
entries of a Jacobian share them.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import and_
from typing import NamedTuple

from symcal.compiler.symbolic.trigonometric import Polynomial, Term, Wave

_DIGITS = 13  # of a coefficient: those that rounding has left alone


class Product(NamedTuple):
    """The coefficient, times the term, times the sums that have these numbers."""

    term: Term
    coefficient: float
    brackets: frozenset[int] = frozenset()


class Nesting:
    """Each of some polynomials as one `Product`, and the `sums` to which those refer.

    Equal sums are one, whatever their sign.
    """

    def __init__(self, polynomials: Sequence[Polynomial]) -> None:
        self.sums: list[list[Product]] = []
        self._numbers: dict[frozenset[Product], int] = {}
        self._known: dict[tuple[tuple[Term, float], ...], frozenset[int]] = {}
        self.roots = [self._factored(polynomial) for polynomial in polynomials]
        self._share_partial_sums()

    def uses(self) -> Counter[int]:
        products = [*self.roots, *(product for each in self.sums for product in each)]
        return Counter(bracket for product in products for bracket in product.brackets)

    def _factored(self, polynomial: Polynomial) -> Product:
        if not polynomial:
            return Product(Term(), 0)
        common = Term(
            tuple(reduce(and_, (Counter(term.symbols) for term in polynomial)).elements()),
            tuple(reduce(and_, (Counter(term.waves) for term in polynomial)).elements()),
        )
        terms = sorted((_divided(term, common), c) for term, c in polynomial.items())
        scale = terms[0][1]
        if len({_rounded(abs(c)) for _, c in terms}) > 1:
            scale /= abs(scale)
        if len(terms) == 1:
            return Product(common, _rounded(scale))
        key = tuple((term, _rounded(c / scale)) for term, c in terms)
        if key not in self._known:
            self._known[key] = self._bracketed(dict(key))
        return Product(common, _rounded(scale), self._known[key])

    def _bracketed(self, polynomial: Polynomial) -> frozenset[int]:
        """A sum with one product for each first wave, times the brackets that all those share."""
        by_wave: dict[Wave | Term, Polynomial] = defaultdict(dict)
        for term, coefficient in polynomial.items():
            by_wave[term.waves[0] if term.waves else term][term] = coefficient
        parts = [self._factored(part) for part in by_wave.values()]
        shared = frozenset.intersection(*(part.brackets for part in parts))
        parts = [part._replace(brackets=part.brackets - shared) for part in parts]
        if frozenset(parts) not in self._numbers:
            self._numbers[frozenset(parts)] = len(self.sums)
            self.sums.append(parts)
        return shared | {self._numbers[frozenset(parts)]}

    def _share_partial_sums(self) -> None:
        """The lever from one joint is that from the next plus a link: say so."""
        whole = [set(each) for each in self.sums]
        by_size = sorted(range(len(whole)), key=lambda i: -len(whole[i]))
        for number, products in enumerate(self.sums):
            for other in (i for i in by_size if len(whole[i]) < len(whole[number])):
                for sign in (1, -1):
                    part = set(_scaled(whole[other], sign))
                    if part <= set(products):
                        products[:] = [x for x in products if x not in part]
                        products.append(Product(Term(), sign, frozenset([other])))


def _rounded(coefficient: float) -> float:
    return float(f"{coefficient:.{_DIGITS}g}")


def _scaled(products: Iterable[Product], factor: float) -> Iterator[Product]:
    return (x._replace(coefficient=factor * x.coefficient) for x in products)


def _divided(term: Term, divisor: Term) -> Term:
    symbols = Counter(term.symbols) - Counter(divisor.symbols)
    return Term(tuple(symbols.elements()), tuple(x for x in term.waves if x not in divisor.waves))
