"""A robot's measurements, joints and parameters as text."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from symcal.runtime.base.formatting import shown, table
from symcal.runtime.description.schema import Joint, Parameter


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
