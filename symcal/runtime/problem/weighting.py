"""How much each pose counts: by its noise, less if it is an outlier, and less if it is a repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints, Mask
from symcal.runtime.problem.noise import LEAST_NOISE, Noise, NoiseModel
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.repeats import repeat_weights
from symcal.runtime.problem.robust import OUTLIER_WEIGHT, robust_weights
from symcal.runtime.problem.whitening import Whitener

_SOUND_MEDIAN = 50  # poses: with fewer, the median may fall far below the noise


@dataclass(frozen=True, eq=False)
class Weighting:
    noise: Noise
    robust: Floats  # by pose and feature: 1, or less for an outlier
    repeat: Floats  # by pose: 1, or less for one that shares its error with its repeats
    whitener: Whitener  # with both of those in it
    settled: bool  # whether the noise has stopped changing

    @property
    def outliers(self) -> Mask:
        """By pose and feature."""
        return self.robust < OUTLIER_WEIGHT

    def count(self, table: Observations) -> float:
        """How many independent values the table is worth."""
        return float(self.repeat @ (self.robust * (~table.missing).sum(axis=2)).sum(axis=1))


def weigh(model: NoiseModel, residuals: Floats, noise: Noise, robust: bool) -> Weighting:
    """One round of reweighting, from the residuals of a fit that assumed `noise`."""
    table, used = model.table, float(noise.effective_parameters.sum())
    by_feature, by_pose, repeat = None, np.ones(len(table)), np.ones(len(table))
    if not len(table):
        return Weighting(
            noise, np.ones((0, table.features)), repeat, Whitener.of(noise.sigma), True
        )

    def weights(white: Floats, values: Ints) -> Floats:
        """For the readings along the last axis of `white`."""
        least_level = 1.0
        if table.sigma is None and len(table) >= _SOUND_MEDIAN:
            least_level = np.mean(
                (LEAST_NOISE * np.array(table.measurement.noise) / noise.sigma) ** 2
            )
        shares = None
        if table.repeats is not None:
            shares = np.repeat(
                1 / np.bincount(table.repeats)[table.repeats], values.size // len(table)
            )
        squares = np.square(white).sum(axis=-1).ravel()
        return robust_weights(squares, values.ravel(), shares, used, least_level).reshape(
            values.shape
        )

    values = (~table.missing).sum(axis=2)
    # A feature is judged on its own first, so that one bad marker does not cost the whole pose.
    if robust and table.features > 1:
        by_feature = weights(residuals / model.marginal_sigma(noise), values)
    whitener = model.whitener(noise, by_feature)
    white = whitener(residuals).reshape(len(table), -1)
    if robust:
        by_pose = weights(white, values.sum(axis=1))
    if table.repeats is not None:
        present = ~table.missing.reshape(white.shape)
        repeat = repeat_weights(table.repeats, white * np.sqrt(by_pose)[:, None], present, used)
    noise, whitener, settled = model.estimated(
        noise, whitener, residuals, by_pose * repeat, by_feature
    )
    both = by_pose[:, None] if by_feature is None else by_pose[:, None] * by_feature
    both = np.broadcast_to(both, values.shape)
    return Weighting(noise, both, repeat, whitener.weighted(by_pose * repeat), settled)
