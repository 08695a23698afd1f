"""What changed while a table was read: steps, and drift.

The instrument, the tool or one joint's zero may step at any row, or drift like a warm-up. The
change that explains most is added to a regression, again and again, and those that the later ones
make needless are then taken out. Sums from the last row back give the gain of a step at every row
at once.

Reference: Bai and Perron, "Estimating and testing linear models with multiple structural changes",
Econometrica 66(1), 1998.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.base.formatting import amount
from symcal.runtime.base.statistics import tail_probability
from symcal.runtime.description.schema import SETUP, has_role
from symcal.runtime.estimation.diagnostics.finding import Finding
from symcal.runtime.estimation.diagnostics.regression import Regression, Series
from symcal.runtime.joint_errors.drift import TIME_CONSTANTS, warm_up
from symcal.runtime.problem.modes import modes_of
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.state import Fit

_MOST_CHANGES = 10
_SHORTEST = 4  # rows between steps: fewer are outliers
_PROMISING = 3.0  # log odds for which a change is tried
_LEAST_SPARE = 10  # degrees of freedom
_FALSE_ALARM = 1e-4  # over all the changes that could have been chosen
_WORTH_A_LOOK = 11.0  # chi-square of the likeliest step in one column, the geometry being held
# A step is named if it is so many times what the residuals leave, and a drift likewise. Smaller
# ones are in the held-out error, and hardly change the result.
_LARGE_STEP, _LARGE_DRIFT = 2.0, 2.0
_BESIDE, _TYPICAL_GAIN = 25, 2.0  # of so many rows on one side of a step, most must gain so much
_MOVED = {
    "instrument": (
        "the instrument seems to have shifted near {place}, by {size}; split the table there, so "
        "that each part gets its own frame"
    ),
    "tool": (
        "the tool or its marker seems to have shifted near {place}, by {size}; split the table "
        "there, and give each part its own tool in a job file"
    ),
    "joint": (
        "the zero of {name} seems to have shifted near {place}, by {size} at the tool; calibrate "
        "from the rows after that alone"
    ),
}


class _Change(NamedTuple):
    mover: str  # a key of `_MOVED`, or what else can drift
    name: str
    row: int | None  # of a step
    effects: Floats  # of a unit of it at each row
    shape: Floats  # how much of it each row has

    @property
    def columns(self) -> Floats:
        return self.effects * self.shape[:, None, None]


class Changes(NamedTuple):
    steps: list[Finding]
    drifts: list[Finding]


def find_changes(problem: Problem, fit: Fit) -> Changes:
    found = Changes([], [])
    for number, table in enumerate(problem.tables):
        if len(table) >= 4 * _SHORTEST and _looks_uneven(problem, fit, number):
            _Search(problem, fit, number).report(found)
    return found


def _movers(problem: Problem, table: Observations) -> Iterator[tuple[str, str, Ints]]:
    """Each with its name and its columns of the robot's Jacobian."""
    robot = problem.robot
    used = np.isin(robot.parameter_columns, table.measurement.parameters)
    for role in SETUP:
        if len(columns := np.flatnonzero(used & has_role(robot.parameters, role))):
            yield role, role, columns
    for name, column in zip(robot.joint_names, robot.joint_columns, strict=True):
        yield "joint", name, np.array([column])


def _looks_uneven(problem: Problem, fit: Fit, number: int) -> bool:
    """A quick cumulative-sum test, which spares a steady table the search."""
    table, weighting = problem.tables[number], fit.weightings[number]
    columns = np.concatenate([columns for _, _, columns in _movers(problem, table)])
    effects = weighting.whitener(problem.kernel_columns(table, fit.values, columns))
    white = weighting.whitener(problem.residuals(table, fit.values, fit.terms))
    gradient = np.cumsum(np.einsum("nfij,nfi->nj", effects, white)[table.in_order], axis=0)
    before = np.cumsum(np.square(effects).sum(axis=(1, 2))[table.in_order], axis=0)
    variance = before * (1 - before / np.maximum(before[-1], 1e-300))
    level = np.square(white).sum() / max(weighting.count(table), 1)
    uneven = np.square(gradient) > _WORTH_A_LOOK * level * variance + 1e-9
    return bool(uneven[_SHORTEST - 1 : -_SHORTEST].any() or weighting.outliers.sum() >= _SHORTEST)


class _Search:
    def __init__(self, problem: Problem, fit: Fit, number: int) -> None:
        self._series = series = Series.of(problem, fit, number)
        table = series.table
        self._movers = [
            (mover, name, series.whitened(problem.kernel_columns(table, fit.values, columns)))
            for mover, name, columns in _movers(problem, table)
        ]
        by_joints = np.concatenate([x for mover, _, x in self._movers if mover == "joint"], axis=2)
        size = series.whitened(modes_of(problem, table, fit.values)[..., :1])
        drifting = [*self._movers, ("joints", "", by_joints), ("size", "", size)]
        assert table.poses.progress is not None
        shapes = [warm_up(table.poses.progress, x) for x in TIME_CONSTANTS]
        self._drifts = [
            _Change(mover, name, None, x, shape) for mover, name, x in drifting for shape in shapes
        ]
        self._nuisance = [series.backlash(by_joints)] if table.is_serial else []
        self._tries = len(table) * len(self._movers)

    def report(self, found: Changes) -> None:
        changes = self._pruned(self._grown())
        regression, table = self._regression(changes), self._series.table
        scatter = math.sqrt(np.square(regression.plain_left).sum(axis=1).mean())
        moves = [x.effects @ c for x, c in zip(changes, regression.coefficients, strict=False)]
        steps = sorted((x.row, i) for i, x in enumerate(changes) if x.row is not None)
        for row, i in steps:
            if _rms(moves[i][row:]) > _LARGE_STEP * scatter and self._is_typical(
                changes, i, regression
            ):
                place, size = table.poses.name_rows([row]), self._amount(moves[i][row:])
                text = _MOVED[changes[i].mover].format(name=changes[i].name, place=place, size=size)
                found.steps.append(Finding("poor", text))
        drifts = [move for x, move in zip(changes, moves, strict=True) if x.row is None]
        if (
            drifts
            and _rms(drift := np.sum(drifts, axis=0)) > _LARGE_DRIFT * scatter
            and not table.is_serial
        ):
            found.drifts.append(
                Finding(
                    "doubtful",
                    f"{table.poses.source or 'the readings'}: the readings drift by about "
                    f"{self._amount(drift)} "
                    "from first to last, as in a warm-up; let the robot and the instrument "
                    "warm "
                    "up, or "
                    "use --errors auto, which models it",
                )
            )

    def _regression(self, changes: Sequence[_Change]) -> Regression:
        return Regression.decorrelated(
            self._series, [*(x.columns for x in changes), *self._nuisance]
        )

    def _is_significant(self, rarity: float) -> bool:
        return tail_probability(rarity) * self._tries < _FALSE_ALARM

    def _grown(self) -> list[_Change]:
        changes: list[_Change] = []
        regression = self._regression(changes)
        for _ in range(_MOST_CHANGES):
            if regression.freedom < _LEAST_SPARE:
                break
            # While other changes remain they swell the noise, so significance is judged at the end.
            odds, best = max(self._candidates(regression, changes), key=lambda pair: pair[0])
            if odds < _PROMISING:
                break
            changes.append(best)
            regression = self._regression(changes)
        # Each step was placed while the later ones were still unexplained.
        for i, change in enumerate(changes if len(changes) > 1 else []):
            others = changes[:i] + changes[i + 1 :]
            if change.row is not None:
                changes[i] = max(
                    self._candidates(self._regression(others), others), key=lambda pair: pair[0]
                )[1]
        return changes

    def _pruned(self, changes: list[_Change]) -> list[_Change]:
        while changes:
            regression = self._regression(changes)
            rarities = [regression.rarity(i) for i in range(len(changes))]
            if self._is_significant(min(rarities)):
                break
            del changes[int(np.argmin(rarities))]
        return changes

    def _candidates(
        self, regression: Regression, changes: Sequence[_Change]
    ) -> Iterator[tuple[float, _Change]]:
        """The best step of each mover, and every drift, each with its log odds."""
        rows = np.arange(len(self._series.table))
        taken = np.array([0, len(rows), *(x.row for x in changes if x.row is not None)])
        allowed = np.abs(rows[:, None] - taken).min(axis=1) >= _SHORTEST
        context = np.concatenate([regression.design, regression.left[..., None]], axis=2)

        def gains(own: Floats, beside: Floats) -> Floats:
            """From a suspect's products with itself, and with the design and the residuals."""
            shared, gradient = beside[..., :-1], beside[..., -1:]
            ridge = (1e-9 * np.diagonal(own, axis1=-2, axis2=-1) + 1e-100)[..., None] * np.eye(
                own.shape[-1]
            )
            unexplained = own - shared @ regression.covariance @ shared.mT + ridge
            return np.asarray((gradient.mT @ np.linalg.solve(unexplained, gradient))[..., 0, 0])

        def odds(gain: float, columns: int) -> float:
            """Against no change, by Schwarz's criterion."""
            share = min(max(gain, 0) / (regression.level * regression.freedom), 1 - 1e-9)
            return (
                -(regression.freedom * math.log1p(-share) + columns * math.log(regression.freedom))
                / 2
            )

        for mover, name, effects in self._movers:
            new = regression.innovations(effects)
            # The first row of a step has no predecessor to take off.
            own = effects.mT @ effects + _after(new.mT @ new)
            by_row = np.where(
                allowed, gains(own, effects.mT @ context + _after(new.mT @ context)), 0
            )
            row = int(by_row.argmax())
            yield (
                odds(by_row[row], effects.shape[2]),
                _Change(mover, name, row, effects, np.where(rows < row, 0.0, 1.0)),
            )
        flat_context = context.reshape(regression.left.size, -1)
        for drift in self._drifts:
            flat = regression.innovations(drift.columns).reshape(len(flat_context), -1)
            yield odds(float(gains(flat.T @ flat, flat.T @ flat_context)), flat.shape[1]), drift

    def _is_typical(self, changes: list[_Change], number: int, regression: Regression) -> bool:
        """Whether most rows beside a step gain from it. A few bad ones are no step."""
        row = changes[number].row
        assert row is not None
        without = self._regression(changes[:number] + changes[number + 1 :])
        before, after = (np.square(x.plain_left).sum(axis=1) for x in (without, regression))
        others = [x.row for x in changes if x.row not in (None, row)]
        first = max([row - _BESIDE, 0, *(x for x in others if x and x < row)])
        last = min([row + _BESIDE, *(x for x in others if x and x > row)])
        sides = slice(first, row), slice(row, last)
        return any(np.median(before[x]) > _TYPICAL_GAIN * np.median(after[x]) for x in sides)

    def _amount(self, white: Floats) -> str:
        """Of a whitened change, in the unit of the measurement's first quantity."""
        table = self._series.table
        quantity = table.measurement.quantities[0]
        weights = np.broadcast_to(self._series.whitener.weights, table.missing.shape)[-len(white) :]
        plain = np.divide(
            white.reshape(weights.shape), weights, out=np.zeros(weights.shape), where=weights > 0
        )
        return amount(_rms(plain[:, 0, quantity.rows]), quantity.unit)


def _after(by_row: Floats) -> Floats:
    """The sum over all later rows."""
    return np.cumsum(by_row[::-1], axis=0)[::-1] - by_row


def _rms(by_row: Floats) -> float:
    return math.sqrt(np.square(by_row).sum(axis=1).mean())
