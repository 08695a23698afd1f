"""One table's residuals in the order of reading, regressed on the geometry and on suspects.

The geometry has absorbed a part of any lag, step or drift, so it is fitted again beside them. Along
a trajectory, each row has a share phi of its predecessor taken off first, which leaves what was new
in it. A suspect with k columns that takes d off the sum of squares has the F ratio d / (k s^2).

Reference: Cochrane and Orcutt, "Application of least squares regression to relationships containing
auto-correlated error terms", J. American Statistical Association 44(245), 1949.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.linalg import spd_inverse
from symcal.runtime.base.statistics import f_as_normal
from symcal.runtime.problem.normal_equations import dense_jacobian
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.state import Fit
from symcal.runtime.problem.whitening import Whitener, stacked

_MOST_CORRELATION = 0.98  # beyond this, nothing would be left of the geometry


@dataclass(frozen=True, eq=False)
class Series:
    """Whitened arrays of shape (rows, values), or with columns after that."""

    table: Observations
    whitener: Whitener
    residuals: Floats
    geometry: Floats  # by each free parameter, in its prior's sigmas
    start: Floats  # how far each of those is from its prior's mean

    @classmethod
    def of(cls, problem: Problem, fit: Fit, number: int) -> Series:
        """Without its lone outliers. Those that come in runs may be the very thing to explain."""
        table, weighting = problem.tables[number], fit.weightings[number]
        outliers = weighting.outlying_poses[table.in_order]
        in_run = np.convolve(outliers, np.ones(5), "same") >= 3
        rows = table.in_order[~outliers | in_run]
        table, free = table[rows], fit.free < len(problem.parameters)
        whitener = (
            problem.noise_model(table, fit.values)
            .whitener(weighting.noise)
            .weighted(weighting.design[rows])
        )
        residuals = whitener(problem.residuals(table, fit.values, fit.terms)).reshape(len(rows), -1)
        geometry = stacked(dense_jacobian(problem, table, fit.values, (), fit.free[free], whitener))
        start = ((fit.values - fit.prior_mean)[fit.free] / fit.prior_sigma)[free]
        return cls(table, whitener, residuals, geometry * fit.prior_sigma[free], start)

    def whitened(self, columns: Floats) -> Floats:
        return stacked(self.whitener(columns))

    def backlash(self, by_joints: Floats) -> Floats:
        """On a trajectory, it looks like a lag, and each reversal like a step."""
        return by_joints * self.table.poses.direction[:, None]


class Regression:
    """`suspects` are groups of columns without a prior."""

    def __init__(
        self, series: Series, suspects: Sequence[Floats], correlation: float = 0.0
    ) -> None:
        self.correlation = correlation
        design = np.concatenate([series.geometry, *suspects], axis=2)
        self.design, target = self.innovations(design), self.innovations(series.residuals)
        flat = self.design.reshape(target.size, -1)
        normal, own = flat.T @ flat, len(series.start)
        prior = np.concatenate([np.ones(own), np.zeros(len(normal) - own)])
        ridge = 1e-10 * normal.diagonal() * (1 - prior) + 1e-200
        start, gradient = np.pad(series.start, (0, len(normal) - own)), flat.T @ target.ravel()
        values, self.level = np.count_nonzero(~series.table.missing), 1.0
        for _ in range(3):  # the noise level weighs the priors, which in turn move the level
            self.covariance = spd_inverse(normal + np.diag(self.level * prior + ridge))
            solution = self.covariance @ (gradient - self.level * start)
            self.left = target - self.design @ solution
            self.freedom = values - float(np.sum(self.covariance * normal))
            self.level = max(float(np.square(self.left).sum()) / max(self.freedom, 1), 1e-12)
        self.plain_left = series.residuals - design @ solution
        ends = own + np.cumsum([0, *(each.shape[2] for each in suspects)])
        self._columns = [slice(*pair) for pair in pairwise(ends)]
        self.coefficients = [solution[columns] for columns in self._columns]

    @classmethod
    def decorrelated(cls, series: Series, suspects: Sequence[Floats]) -> Regression:
        plain = cls(series, suspects)
        if not series.table.is_serial:
            return plain
        left = plain.plain_left
        correlation = np.sum(left[1:] * left[:-1]) / (np.square(left).sum() or 1)
        return cls(series, suspects, float(np.clip(correlation, 0, _MOST_CORRELATION)))

    def innovations(self, array: Floats) -> Floats:
        if not self.correlation:
            return array
        first = array[:1] * math.sqrt(1 - self.correlation**2)
        return np.concatenate([first, array[1:] - self.correlation * array[:-1]])

    def rarity(self, suspect: int) -> float:
        """In normal sigmas: how seldom chance gives one of the `suspects` such coefficients."""
        columns, coefficients = self._columns[suspect], self.coefficients[suspect]
        gain = float(coefficients @ spd_inverse(self.covariance[columns, columns]) @ coefficients)
        return f_as_normal(
            gain / len(coefficients) / self.level, len(coefficients), max(self.freedom, 1)
        )
