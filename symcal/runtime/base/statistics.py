"""The few distribution functions that the runtime needs.

The cube root of a chi-square variable over its k degrees of freedom is nearly normal, with mean
1 - 2/(9k) and variance 2/(9k).

Reference: Wilson and Hilferty, "The distribution of chi-square", PNAS 17(12), 1931.
"""

from __future__ import annotations

import numpy as np

from symcal.runtime.base.arrays import Floats


def chi_square_quantile(freedom: float | Floats, normal: float) -> Floats:
    """The quantile at which a standard normal variable is at `normal`: 0 for the median."""
    variance = 2 / (9 * np.asarray(freedom, dtype=float))
    return np.asarray(freedom * (1 - variance + normal * np.sqrt(variance)) ** 3)


def weighted_median(values: Floats, weights: Floats | None) -> float:
    if weights is None:
        return float(np.median(values))
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])
