"""How much each reading counts: by the noise, given or estimated, and less if it is an outlier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symcal.runtime import noise
from symcal.runtime.arrays import Floats, Ints
from symcal.runtime.problem import Series

OUTLIER_TRUST = 0.1  # a reading that counts for less is listed
_LEAST_NOISE = 1e-4  # of the typical: keeps the equations regular when the data is exact
_LEAST_FREEDOM = 3  # with fewer spare values, the typical noise fills in


@dataclass(frozen=True, eq=False)
class Weighting:
    sigma: Floats  # by Jacobian row
    trust: Floats  # by reading: 1, or less for an outlier
    weights: Floats  # the whitener, trust included
    redundancy: float  # how many readings are worth one independent one; also in `weights`
    settled: bool  # whether `sigma` has stopped changing


def weigh(
    series: Series,
    residuals: Floats,
    sigma: Floats,
    spent: Floats,
    spread: Floats | None,
    robust: bool,
) -> Weighting:
    """Update `sigma` from the residuals of a fit that `spent` so many values of each unit group."""
    groups = noise.unit_groups(series.measurement)
    present, typical = ~series.missing, np.array(series.measurement.noise)
    weights = _whitener(series, sigma, spread)
    squares = np.square(noise.whiten(weights, residuals))
    trust = np.ones(len(series))
    if robust and len(series):
        # The median alone sets the level only where it is sound and there is no stated noise.
        sure = series.sigma is not None or len(series) < 50
        least = 1.0 if sure else np.mean((_LEAST_NOISE * typical / sigma) ** 2)
        trust = _trust(series, squares.sum(axis=1), spent.sum(), float(least))

    settled = True
    if series.sigma is None:
        spare = np.array([(trust @ present[:, group]).sum() for group in groups]) - spent
        filled = np.clip(_LEAST_FREEDOM - spare, 0, _LEAST_FREEDOM)
        first = sums = trust @ squares
        # One round is exact unless stated or encoder noise shares the variance.
        for _ in range(1 if spread is None and series.readings.row_sigma is None else 8):
            sigma = sigma.copy()
            for group, freedom, fill in zip(groups, spare, filled, strict=True):
                guess = fill * np.mean((typical[group] / sigma[group]) ** 2)
                sigma[group] *= np.sqrt((sums[group].sum() + guess) / max(freedom, _LEAST_FREEDOM))
            sigma = np.maximum(sigma, _LEAST_NOISE * typical)
            weights = _whitener(series, sigma, spread)
            sums = trust @ np.square(noise.whiten(weights, residuals))
        settled = bool(np.allclose(sums, first, rtol=0.02, atol=1e-3))
    redundancy = 1.0
    if series.repeats is not None:
        white = noise.whiten(weights, residuals) * np.sqrt(trust)[:, None]
        redundancy = _redundancy(series.repeats, white, int(present.sum()), spent.sum())
    root = np.sqrt(trust / redundancy).reshape(-1, *[1] * (weights.ndim - 1))
    return Weighting(sigma, trust, np.multiply(weights, root, order="F"), redundancy, settled)


def chi_square_quantile(freedom: float | Floats, normal: float) -> Floats:
    """By Wilson and Hilferty's cube root, at the point where a normal variable is at `normal`."""
    spread = 2 / (9 * np.asarray(freedom, dtype=float))
    return np.asarray(freedom * (1 - spread + normal * np.sqrt(spread)) ** 3)


def _whitener(series: Series, sigma: Floats, spread: Floats | None) -> Floats:
    if series.readings.row_sigma is not None:
        sigma = np.hypot(sigma, series.readings.row_sigma)
    if series.missing.any():
        sigma = np.where(series.missing, np.inf, sigma)
    return noise.whitener(sigma, spread)


def _redundancy(poses: Ints, white: Floats, values: int, spent: float) -> float:
    """Repeats of a pose share whatever the robot did wrong there, and so count for less.

    This is the mean square between poses over that of all readings, unless chance explains it.
    """
    counts = np.bincount(poses)
    between = sum((np.bincount(poses, column) ** 2 / counts).sum() for column in white.T)
    freedom = values * len(counts) / len(poses) - spent
    if freedom < _LEAST_FREEDOM or not white.any():
        return 1.0
    ratio = float(between / freedom / (np.square(white).sum() / (values - spent)))
    return ratio if ratio > 1 + 3 * np.sqrt(2 / freedom) else 1.0


def _trust(series: Series, squares: Floats, spent: float, least_level: float) -> Floats:
    """Full weight up to what Gaussian noise passes once in 100,000; then a steep fall.

    The noise level comes from the median, which the outliers themselves cannot raise.
    """
    values = series.missing.size - int(np.count_nonzero(series.missing))
    freedom = max(values / len(series), 1)
    shrinkage = max(1 - spent / max(values, 1), 1e-3)  # a fit leaves less than the true noise
    level = float(np.median(squares) / chi_square_quantile(freedom, 0) / shrinkage)
    limit = chi_square_quantile(freedom, 4.26) * max(level, least_level)
    return np.asarray(np.square(limit / np.maximum(squares, limit)))
