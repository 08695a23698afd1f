"""Estimating the noise of a table from the residuals of a fit.

A sigma is scaled until the whitened squares of its rows sum to their degrees of freedom: the count
of values, less the effective number of parameters that the fit took from them.

Where a pose has several features, they share two more errors: one in each joint, and one common to
all their readings. With u the estimate of such an error in units of its sigma, and g = 1 - var(u)
how well the pose determines it, that sigma is scaled until sum(u^2) = sum(g).

Reference: MacKay, "Bayesian interpolation", Neural Computation 4(3), 1992.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.description.schema import Joint
from symcal.runtime.measurements.vector import MeasurementType
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.whitening import Whitener, stacked
from symcal.runtime.readings.stated_noise import instrument_sigma

LEAST_NOISE = 1e-4  # of the typical: keeps the equations regular when the data is exact
LEAST_FREEDOM = 3  # with fewer spare values, the typical noise fills in
_ROUNDS = 8  # where stated noise shares the variance, one round is not exact
_SHARED_ROUNDS = 3  # these are dear, and the solver comes back for more
_SETTLED = 0.02  # a relative change of variance that no longer matters to the weights
_JOINT_ERROR = {"rad": 1e-4, "m": 5e-5}  # typical of a joint's repeatability
_RIGID_FREEDOM = 6  # the most values of one pose that a shared error can move on their own


@dataclass(frozen=True, eq=False)
class Noise:
    """The noise of one table. It holds for any of its rows, so a later fit can start from it."""

    sigma: Floats  # of the instrument, by Jacobian row
    effective_parameters: Floats  # that the fit took from each quantity
    # The shared errors of the joints and of the readings, as multiples of typical ones.
    shared: Floats | None = None

    @classmethod
    def before_fitting(cls, table: Observations) -> Noise:
        sigma = instrument_sigma(table.measurement, table.sigma)
        shared = np.ones(2) if table.features > 1 else None
        return cls(sigma, np.zeros(len(table.measurement.quantities)), shared)


@dataclass(frozen=True, eq=False)
class SharedErrors:
    """The errors that all readings of a pose have in common."""

    measurement: MeasurementType
    joints: Sequence[Joint]
    encoder_sigma: Floats | None

    def effects(self, joint_jacobian: Floats | None, shared: Floats | None) -> Floats | None:
        """L of `Whitener`: the columns of the joints, the readings, and the stated encoders."""
        if joint_jacobian is None:
            return None
        parts = []
        if shared is not None:
            typical = np.array([_JOINT_ERROR.get(x.unit, _JOINT_ERROR["rad"]) for x in self.joints])
            common = np.diag(self.measurement.noise) * shared[1]
            parts.append(joint_jacobian * (typical * shared[0]))
            parts.append(np.broadcast_to(common, (*joint_jacobian.shape[:3], len(common))))
        if self.encoder_sigma is not None:
            parts.append(joint_jacobian * self.encoder_sigma)
        return np.concatenate(parts, axis=3)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The covariance of each pose of a table, as a function of its `Noise`."""

    table: Observations
    errors: SharedErrors
    joint_jacobian: Floats | None  # if there are any shared errors

    def instrument_sigma(self, noise: Noise) -> Floats:
        sigma, table = noise.sigma, self.table
        if table.row_sigma is not None:
            sigma = np.hypot(sigma, table.row_sigma[:, None])
        return np.where(table.missing, np.inf, sigma) if table.missing.any() else sigma

    def marginal_sigma(self, noise: Noise) -> Floats:
        """Of each value on its own."""
        effects = self.errors.effects(self.joint_jacobian, noise.shared)
        shared = 0 if effects is None else np.linalg.norm(effects, axis=3)
        return np.hypot(self.instrument_sigma(noise), shared)

    def whitener(self, noise: Noise, by_feature: Floats | None = None) -> Whitener:
        sigma = self.instrument_sigma(noise)
        if by_feature is not None:
            sigma = sigma / np.sqrt(by_feature)[..., None]
        return Whitener.of(sigma, self.errors.effects(self.joint_jacobian, noise.shared))

    def estimated(
        self,
        noise: Noise,
        whitener: Whitener,
        residuals: Floats,
        by_pose: Floats,
        by_feature: Floats | None,
    ) -> tuple[Noise, Whitener, bool]:
        """The noise and its whitener anew, under these weights, and whether they have settled."""
        table = self.table
        if table.sigma is not None and noise.shared is None:
            return noise, whitener, True

        def squares(whitener: Whitener) -> Floats:
            return np.asarray(by_pose @ np.square(whitener(residuals)).sum(axis=1))

        present = ~table.missing if by_feature is None else ~table.missing * by_feature[..., None]
        counts = by_pose @ present.sum(axis=1)
        rounds = 1 if self.joint_jacobian is None and table.row_sigma is None else _ROUNDS
        first = sums = squares(whitener)
        for _ in range(rounds if noise.shared is None else _SHARED_ROUNDS):
            if noise.shared is not None:
                noise = self._components_anew(noise, whitener, residuals, by_pose, counts)
            else:
                noise = replace(noise, sigma=self._sigma_anew(noise, sums, counts))
            whitener = self.whitener(noise, by_feature)
            sums = squares(whitener)
        return noise, whitener, bool(np.allclose(sums, first, rtol=_SETTLED, atol=1e-3))

    def _sigma_anew(self, noise: Noise, sums: Floats, counts: Floats) -> Floats:
        sigma, typical = noise.sigma.copy(), np.array(self.table.measurement.noise)
        for quantity, used in zip(
            self.table.measurement.quantities, noise.effective_parameters, strict=True
        ):
            rows = quantity.rows
            freedom = counts[rows].sum() - used
            lacking = np.clip(LEAST_FREEDOM - freedom, 0, LEAST_FREEDOM)
            filling = lacking * np.mean((typical[rows] / sigma[rows]) ** 2)
            sigma[rows] *= np.sqrt((sums[rows].sum() + filling) / max(freedom, LEAST_FREEDOM))
        return np.maximum(sigma, LEAST_NOISE * typical)

    def _components_anew(
        self, noise: Noise, whitener: Whitener, residuals: Floats, by_pose: Floats, counts: Floats
    ) -> Noise:
        effects = self.errors.effects(self.joint_jacobian, noise.shared)
        assert effects is not None and noise.shared is not None
        weights = whitener.weights[..., None]
        scaled, white = stacked(effects * weights), stacked(residuals[..., None] * weights)
        covariance = np.linalg.inv(np.eye(scaled.shape[2]) + scaled.mT @ scaled)
        errors = covariance @ (scaled.mT @ white)
        determined = by_pose @ (1 - np.diagonal(covariance, axis1=1, axis2=2))
        # The geometry moves whole poses too, and so takes its part of what they share.
        reachable = min(_RIGID_FREEDOM * by_pose.sum(), counts.sum())
        left = max(1 - noise.effective_parameters.sum() / reachable, LEAST_FREEDOM / reachable)
        joints, squares = len(self.errors.joints), by_pose @ np.square(errors[..., 0])
        parts = slice(joints), slice(joints, joints + len(counts))
        ratios = [squares[x].sum() / max(left * determined[x].sum(), 1e-300) for x in parts]
        shared = np.maximum(noise.shared * np.sqrt(ratios), LEAST_NOISE)
        if self.table.sigma is not None:
            return replace(noise, shared=shared)

        own = np.square(white - scaled @ errors).reshape(residuals.shape).sum(axis=1)
        taken = np.sum(scaled @ covariance * scaled, axis=2).reshape(residuals.shape).sum(axis=1)
        sigma = self._sigma_anew(noise, by_pose @ own, counts - left * (by_pose @ taken))
        return replace(noise, sigma=sigma, shared=shared)
