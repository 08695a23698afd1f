"""Rank pruning after Joubair et al.: down to a well-conditioned set of independent parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from symcal.runtime import observability
from symcal.runtime.arrays import Floats, Ints
from symcal.runtime.blind_spots import Expected, forecast
from symcal.runtime.description import Parameter
from symcal.runtime.kinematics import Kinematics, Parameters
from symcal.runtime.linalg import triangle
from symcal.runtime.solver import Fit
from symcal.runtime.wording import Printable, table

_TIE = 1e-6  # condition numbers this close, relatively, count as equal
_TYPICAL_POSES = 100


@dataclass(frozen=True, repr=False)
class Pruning(Printable):
    """Which parameters a kind of measurement can tell apart.

    Attributes
    ----------
    kept : tuple of str
        An independent set. Its size is the `rank`.
    no_effect : tuple of str
    absorbed : dict
        For each other parameter: by how much an error of 1 in it shifts each kept one, in SI.
    weak : dict
        The kept parameters that 100 spread poses determine worse than their prior does, with the
        ratio of the two sigmas.
    condition : float
        Of the scaled Jacobian of the kept parameters.
    expected : Expected or None
        The position error to expect after those 100 poses.
    """

    kind: str
    kept: tuple[str, ...]
    no_effect: tuple[str, ...]
    absorbed: dict[str, dict[str, float]]
    weak: dict[str, float]
    condition: float
    expected: Expected | None

    @property
    def rank(self) -> int:
        return len(self.kept)

    def __str__(self) -> str:
        total = self.rank + len(self.no_effect) + len(self.absorbed)
        parts = [
            f"{self.kind}: rank {self.rank} of {total} parameters, "
            f"condition number {self.condition:.3g}",
            f"Kept ({self.rank}): {', '.join(self.kept)}",
        ]
        if self.no_effect:
            parts.append(f"No effect ({len(self.no_effect)}): {', '.join(self.no_effect)}")
        if self.absorbed:
            rows = [
                [f"  {name}", " ".join(f"{c:+.3g} {other}" for other, c in shares.items())]
                for name, shares in self.absorbed.items()
            ]
            title = f"Absorbed ({len(rows)}), each error showing up in the kept ones as (SI):"
            parts.append(f"{title}\n{table(rows, align='<<')}")
        if self.weak:
            ratios = ", ".join(f"{name} ({ratio:.1f}x)" for name, ratio in self.weak.items())
            parts.append(
                f"Weak, as {_TYPICAL_POSES} spread poses leave more than the prior: {ratios}"
            )
        if self.expected:
            parts.append(f"After {_TYPICAL_POSES} spread poses:\n{self.expected}")
        return "\n\n".join(parts)


def prune(
    robot: Kinematics,
    kind: str,
    *,
    free: Iterable[str] | None = None,
    prefer: Iterable[str] = (),
    sigma: object = None,
    parameters: Parameters = None,
) -> Pruning:
    """Find what a `kind` of measurement can identify, before anything is measured.

    Parameters
    ----------
    free : names, optional
        The parameters to consider. By default, all.
    prefer : names
        Parameters to keep wherever another can go in their place.
    sigma : float or sequence, optional
        The instrument's noise. By default, a typical one.
    parameters : array_like or mapping, optional
        Where to linearise, such as at the real tool point. By default, at the nominal values.
    """
    columns = observability.candidates(robot, kind, free)
    problem, values = observability.imagined(robot, kind, sigma, parameters)
    everything = observability.spread_jacobian(problem, values, np.arange(len(values)))
    typical_rows = _TYPICAL_POSES * len(robot._measurement(kind).rows)
    everything *= np.sqrt(typical_rows / max(len(everything), 1))
    matrix = everything[:, columns]
    considered = [problem.parameters[i] for i in columns]
    kept = independent(matrix, considered, np.isin(columns, robot._indices(prefer)))

    names = np.array([parameter.name for parameter in considered])
    prior, active = robot.prior_sigma[columns], observability.has_effect(matrix)
    solution = np.linalg.pinv(matrix[:, kept], rcond=0)
    absorbed = {}
    for column in np.setdiff1d(np.flatnonzero(active), kept):
        shares = solution @ matrix[:, column]
        weight = np.abs(shares) * np.linalg.norm(matrix[:, kept], axis=0)
        order = np.argsort(-weight.round(9), kind="stable")
        order = order[weight[order] > 1e-6 * weight.max()]
        shares *= prior[kept] / prior[column]
        absorbed[str(names[column])] = {str(names[kept[i]]): float(shares[i]) for i in order}
    ratios = np.linalg.norm(solution, axis=1)
    fit = Fit(problem.parameters, values, values, columns)
    return Pruning(
        kind,
        tuple(names[kept].tolist()),
        tuple(names[~active].tolist()),
        absorbed,
        {str(names[i]): float(r) for i, r in zip(kept, ratios, strict=True) if r > 1},
        float(np.linalg.cond(matrix[:, kept])) if len(kept) else np.inf,
        forecast(problem, fit, everything.T @ everything),
    )


def independent(matrix: Floats, parameters: Sequence[Parameter], preferred: object = False) -> Ints:
    """Drop zero columns, then one at a time that which keeps the rank and best conditions the rest.

    Preferred columns go last, and the set-up's before them. Of equals, the last declared goes.
    """
    standing = 2 * np.asarray(preferred, int) + [parameter.is_setup for parameter in parameters]
    kept = np.flatnonzero(observability.has_effect(matrix))
    matrix = triangle(matrix)
    rank = observability.rank(matrix)
    while len(kept) > rank:
        columns = matrix[:, kept]
        unit = np.linalg.svd(columns / np.linalg.norm(columns, axis=0))[2]
        part = np.linalg.norm(unit[rank:], axis=0)  # in the dependencies
        removable = part > 1e-4 * part.max()
        removable &= standing[kept] == standing[kept][removable].min()
        conditions = np.where(removable, _conditions_without_each(columns, rank), np.inf)
        kept = np.delete(kept, np.flatnonzero(conditions <= conditions.min() * (1 + _TIE))[-1])
    return kept


def _conditions_without_each(matrix: Floats, rank: int) -> Floats:
    """Taking a column out is a rank-one downdate, so one SVD and a bisection serve for all."""
    _, singular, right = np.linalg.svd(matrix, full_matrices=False)
    levels = singular[:rank, None] ** 2
    shares = levels * right[:rank] ** 2

    def root(low: float, high: float) -> Floats:
        below, above = np.full((2, matrix.shape[1]), [[low], [high]])
        for _ in range(50):
            middle = np.sqrt(below * above)
            with np.errstate(divide="ignore", invalid="ignore"):
                beyond = (shares / (levels - middle)).sum(axis=0) < 1
            below, above = np.where(beyond, middle, below), np.where(beyond, above, middle)
        return np.asarray(below)

    smallest = root(levels[-1, 0] * 1e-20, levels[-1, 0])
    largest = root(levels[1, 0], levels[0, 0]) if rank > 1 else smallest
    return np.asarray(np.sqrt(largest / smallest))
