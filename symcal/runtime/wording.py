"""Results in words and in the units that engineers read."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence

from symcal.runtime.description import Joint, Parameter

_SHOWN = {"m": ("mm", 1e3), "rad": ("deg", 180 / math.pi)}
_QUANTITIES = {"m": "position", "rad": "orientation", "N": "force", "N m": "torque"}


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


def quantity(kind: str, unit: str, groups: int) -> str:
    """What to call the rows of a measurement that share `unit`."""
    return kind if groups == 1 else _QUANTITIES.get(unit, f"{kind} [{unit}]")


def table(rows: Sequence[Sequence[str]], align: str = "<") -> str:
    """Aligned columns: to the right, but for those that `align` marks with '<'."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = align.ljust(len(widths), ">")

    def line(row: Sequence[str]) -> str:
        cells = zip(row, sides, widths, strict=False)
        return "  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip()

    return "\n".join(map(line, rows))


def overview(
    title: str,
    kinds: Mapping[str, Sequence[str]],
    joints: Iterable[Joint],
    parameters: Iterable[Parameter],
) -> str:
    """What a robot measures, and its joints and parameters."""

    def row(name: str, si: str, *values: float) -> tuple[str, ...]:
        unit, factor = shown(si)
        return (name, unit, *(f"{value * factor:.6g}" for value in values))

    measured = [(kind, ", ".join(columns)) for kind, columns in kinds.items()]
    limits = [row(x.name, x.unit, x.lower, x.upper) for x in joints]
    priors = [row(x.name, x.unit, x.nominal, x.sigma) for x in parameters]
    tables = (
        table([("Kind", "columns"), *measured], "<<"),
        table([("Joint", "unit", "lower", "upper"), *limits], "<<"),
        table([("Parameter", "unit", "nominal", "prior sigma"), *priors], "<<"),
    )
    return "\n\n".join([title, *tables])
