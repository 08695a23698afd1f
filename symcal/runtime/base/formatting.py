"""Results in words and in the units that engineers read."""

from __future__ import annotations

import math
from collections.abc import Sequence

_SHOWN = {"m": ("mm", 1e3), "rad": ("deg", 180 / math.pi)}


class Printable:
    """A result whose text is also what a prompt or a notebook shows."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        import html

        return f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'


def shown(unit: str) -> tuple[str, float]:
    """The unit in which to show an SI one, and the factor to it."""
    return _SHOWN.get(unit, (unit, 1.0))


def figure(value: float) -> str:
    """Three significant digits or more, without an exponent at everyday sizes."""
    if not 1e-4 <= abs(value) < 1e6:
        return f"{value:.2g}"
    return f"{value:.{max(2 - math.floor(math.log10(abs(value))), 0)}f}"


def amount(value: float, unit: str) -> str:
    name, factor = shown(unit)
    return f"{figure(value * factor)} {name}"


def table(rows: Sequence[Sequence[str]], align: str = "<") -> str:
    """Aligned columns: to the right, but for those that `align` marks with '<'."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = align.ljust(len(widths), ">")

    def line(row: Sequence[str]) -> str:
        cells = zip(row, sides, widths, strict=False)
        return "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()

    return "\n".join(map(line, rows))


def signed_amount(value: float, unit: str) -> str:
    return f"{'+' if value > 0 else ''}{amount(value, unit)}"
