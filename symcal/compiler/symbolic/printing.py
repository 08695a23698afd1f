"""Closed forms as text and Python, in each of which a user's name stays a mere name."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import sympy
from sympy import Expr, Symbol
from sympy.printing.numpy import NumPyPrinter
from sympy.printing.str import StrPrinter

from symcal.model.stand_ins import symbols_in

Definitions = Sequence[tuple[Symbol, Expr]]
_RESERVED = {"numpy", "functools", "q", "p", "abs", "len", "float"}


class _Text(StrPrinter):  # type: ignore[misc]
    def _print_Float(self, number: Any) -> str:
        return repr(float(number))

    def _print_Symbol(self, symbol: Symbol) -> str:
        """A name that could be read as a formula is quoted."""
        return symbol.name if re.fullmatch(r"[^\W\d][\w.@]*", symbol.name) else repr(symbol.name)


def text_of(expressions: Iterable[Expr], tidy: bool) -> list[str]:
    """Sorting the terms, as `tidy` asks, would take most of the time on a large model."""
    printer = _Text({"order": None if tidy else "none"})
    return [printer.doprint(expression) for expression in expressions]


def python_of(
    function: str,
    definitions: Definitions,
    matrix: sympy.MatrixBase,
    joints: Sequence[Symbol],
    parameters: Sequence[Symbol],
) -> str:
    """A module with one function of a pose `q` and of all the parameters `p`."""
    names = identifiers([*joints, *parameters, *(symbol for symbol, _ in definitions)], {function})

    class Python(NumPyPrinter):  # type: ignore[misc]
        def _print_Symbol(self, symbol: Symbol) -> str:
            return names[symbol]

        def _print_Float(self, number: Any) -> str:
            return repr(float(number))

        def _print_Rem(self, call: Any) -> str:
            return f"numpy.fmod({', '.join(map(self.doprint, call.args))})"

    printer = Python({"order": "none" if definitions else None})
    used = symbols_in([*matrix, *(value for _, value in definitions)])
    body = [
        f"{names[symbol]} = {source}[{i}]"
        for source, symbols in (("q", joints), ("p", parameters))
        for i, symbol in enumerate(symbols)
        if symbol in used
    ]
    body += [f"{names[symbol]} = {printer.doprint(value)}" for symbol, value in definitions]
    rows = [f"    [{', '.join(map(printer.doprint, row))}]," for row in matrix.tolist()]
    body += ["return numpy.array([", *rows, "], dtype=float)"]
    imports = "".join(f"import {module}\n" for module in sorted({"numpy", *printer.module_imports}))
    return f"{imports}\n\ndef {function}(q, p):\n" + "".join(f"    {line}\n" for line in body)


def identifiers(symbols: Iterable[Symbol], reserved: set[str]) -> dict[Symbol, str]:
    taken, names = _RESERVED | reserved, {}
    for symbol in symbols:
        letters = unicodedata.normalize("NFKC", symbol.name)  # as Python itself reads a name
        name = "".join(x if f"_{x}".isidentifier() else "_" for x in letters)
        name = name if name.isidentifier() and not name.startswith("__") else f"x_{name}"
        while name in taken or keyword.iskeyword(name):
            name += "_"
        taken.add(name)
        names[symbol] = name
    return names
