"""What `Model.let` returns: as short as a symbol, yet open to `diff`, `subs` and the rest.

To SymPy's algebra a stand-in is one opaque factor, which keeps a large model fast. But like an
applied function it has arguments, the joints and parameters beneath it, so whatever asks how an
expression depends on those is led to the definition. It must not be a `sympy.Symbol`, which SymPy
everywhere takes to be independent of all others.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, Self

import sympy
from sympy import Dummy, Expr

_SHORT = 60  # nodes: a longer result of diff or subs gets a stand-in too, or chains would explode


class Symbol(Expr):  # type: ignore[misc]
    """Prints by its `name` in every language, as SymPy's printers go by the names of classes."""


class StandIn(Symbol):
    """A name for `definition`. It equals no other stand-in, whatever that one's name."""

    is_real = True
    is_commutative = True
    is_number = False
    is_symbol = True
    is_Function = True  # or `solve` would take it for a constant
    _diff_wrt = True

    definition: Any
    label: str  # empty if the model gave it no name
    serial: int

    def __new__(cls, definition: Any, label: str | None = None, serial: int | None = None) -> Self:
        self: Self = super().__new__(cls)
        self.definition, self.label = definition, label or ""
        self.serial = serial or Dummy().dummy_index  # unlike any from another process
        return self

    @property
    def name(self) -> str:
        return self.label or f"_{self.serial}"

    @property
    def value(self) -> Expr:
        """What it stands for, in terms of earlier stand-ins."""
        return self.definition

    def sources(self) -> Iterable[Expr]:
        """Expressions that hold every symbol of `value`."""
        return [self.definition]

    @cached_property
    def mentions(self) -> frozenset[Expr]:
        """The symbols and stand-ins in its own definition."""
        return symbols_in(self.sources())

    @cached_property
    def beneath(self) -> frozenset[Expr]:
        """Those in its definition, in theirs, and so on."""
        found, stack = set(self.mentions), list(self.mentions)
        while stack:
            if isinstance(symbol := stack.pop(), StandIn):
                stack += symbol.mentions - found
                found |= symbol.mentions
        return frozenset(found)

    @cached_property
    def results(self) -> dict[Hashable, Expr]:
        """Of each operation that has been carried through the definition."""
        return {}

    def _awaiting(self, key: Hashable) -> list[StandIn]:
        """Itself and those beneath that lack a result: earliest first, so that none recurses."""
        if key in self.results:
            return []
        waiting = [x for x in self.beneath if isinstance(x, StandIn) and key not in x.results]
        return [*sorted(waiting, key=lambda x: x.serial), self]

    def _carry(self, key: Hashable, operation: Callable[[Expr], Expr]) -> Expr:
        """Apply `operation` to each definition once."""
        for each in self._awaiting(key):
            result = operation(each.value)
            unchanged = result == each.value and not result.is_Number
            each.results[key] = each if unchanged else _shortened(result)
        return self.results[key]

    def _with_arguments(self, *values: Expr) -> Expr:
        rule = {old: new for old, new in zip(self.args, values, strict=True) if old != new}
        return self._carry(tuple(rule.items()), lambda x: x.xreplace(rule)) if rule else self

    # The rest is SymPy's protocol.

    @cached_property
    def args(self) -> tuple[Expr, ...]:
        return tuple(sorted((x for x in self.beneath if x.is_Symbol), key=lambda x: x.name))

    @property
    def func(self) -> Callable[..., Expr]:
        return self._with_arguments

    @property
    def free_symbols(self) -> set[Expr]:
        return {self, *self.beneath}

    def doit(self, **hints: Any) -> Expr:
        """Written out in joints and parameters."""
        key = "doit", tuple(hints.items())
        for each in self._awaiting(key):
            each.results[key] = each.value.doit(**hints)
        return self.results[key]

    def sort_key(self, order: Any = None) -> Any:
        """After the symbols, and in the order of definition."""
        one = sympy.S.One
        return (2, 1, "StandIn"), (1, (self.serial,)), one.sort_key(), one

    def _hashable_content(self) -> tuple[str, int]:
        return self.label, self.serial

    def _eval_subs(self, old: Any, new: Any) -> Expr:
        if not old.free_symbols <= self.beneath:
            return self
        return self._carry(("subs", old, new), lambda x: x.subs(old, new))

    def _eval_derivative(self, variable: Expr) -> Expr:
        if variable not in self.beneath:
            return sympy.S.One if variable == self else sympy.S.Zero
        return self._carry(("diff", variable), lambda x: x.diff(variable))

    def _eval_nseries(self, x: Expr, n: int, logx: Any, cdir: int = 0) -> Expr:
        return self.doit().nseries(x, n=n, logx=logx, cdir=cdir) if x in self.beneath else self

    def _eval_as_leading_term(self, x: Expr, logx: Any, cdir: int) -> Expr:
        return self.doit().as_leading_term(x, logx=logx, cdir=cdir) if x in self.beneath else self

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        """The printer leaves the exponent of a function to the function."""
        name = printer.doprint(sympy.Symbol(self.name))
        return name if exp is None else f"{name}^{{{exp}}}"

    def _sympyrepr(self, printer: Any) -> str:
        return f"StandIn({self.name!r})"

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        """The definition comes last, since a frame's holds its own entries."""
        return type(self), (None, self.label, self.serial), {"definition": self.definition}


def is_symbol(expression: Expr) -> bool:
    return expression.is_Symbol or isinstance(expression, StandIn)


def symbols_in(expressions: Iterable[Expr]) -> frozenset[Expr]:
    """Without looking into stand-ins, and visiting each shared subexpression once."""
    seen: dict[int, Expr] = {}
    stack = list(expressions)
    while stack:
        expression = stack.pop()
        if id(expression) not in seen:
            seen[id(expression)] = expression
            stack += () if is_symbol(expression) else expression.args
    return frozenset(filter(is_symbol, seen.values()))


def _shortened(expression: Expr) -> Expr:
    stack = [expression]
    for _ in range(_SHORT):
        if not stack:
            return expression
        top = stack.pop()
        stack += () if is_symbol(top) else top.args
    return StandIn(expression)
