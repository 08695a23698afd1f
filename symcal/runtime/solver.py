"""Damped Gauss-Newton iteration to the maximum a posteriori estimate, or to least squares."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from symcal.errors import JobError
from symcal.runtime import noise
from symcal.runtime.arrays import Floats, Ints, Mask
from symcal.runtime.description import Parameter, Role, has_role
from symcal.runtime.linalg import inverse
from symcal.runtime.problem import Problem
from symcal.runtime.readings import name_rows
from symcal.runtime.terms import Term
from symcal.runtime.weighting import Weighting, weigh

MAX_ITERATIONS = 200
_CONVERGED = 1e-4  # the mean square of a step, in posterior sigmas


def _unknown() -> Floats:
    return np.empty((0, 0))


@dataclass(frozen=True)
class Gain:
    """What was added to the model, the log evidence that it gained, and the rms residual left."""

    name: str
    evidence: float
    residual: float
    unit: str


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate on its way. The `free` values have a prior about `centre`."""

    parameters: tuple[Parameter, ...]
    values: Floats
    centre: Floats
    free: Ints
    terms: tuple[Term, ...] = ()
    gains: tuple[Gain, ...] = ()
    # What the solver adds:
    weightings: tuple[Weighting, ...] = ()
    spent: tuple[Floats, ...] = ()  # the values of each table and unit that the fit used up
    information: Floats = field(default_factory=_unknown)  # [J r]^T [J r], as last linearised
    covariance: Floats = field(default_factory=_unknown)

    @property
    def prior_sigma(self) -> Floats:
        return np.array([self.parameters[i].sigma for i in self.free])

    def free_with_role(self, *roles: Role) -> Mask:
        return has_role(self.parameters, *roles)[self.free]

    def stepped(self, step: Floats) -> Floats:
        values = self.values.copy()
        values[self.free] += step
        return values


def solve(problem: Problem, fit: Fit, prior: bool = True) -> Fit:
    """Iterate from `fit`. With a `prior`, outliers are down-weighted too.

    Without one, this is the method of Joubair et al.: unit-norm columns, and steps until they
    are at rounding level.
    """
    precision = fit.prior_sigma**-2.0 * prior
    residuals = problem.all_residuals(fit.values, fit.terms)
    require_reached(problem, residuals)
    damping, previous, count = 0.0, np.inf, sum(each.size for each in residuals)
    for _ in range(MAX_ITERATIONS):
        fit = weighed(problem, fit, residuals, robust=prior)
        fit = informed(fit, normal_equations(problem, fit, residuals), precision)
        gradient = gradient_of(fit, precision)
        cost = _cost(problem, fit, fit.values, residuals, precision)
        step = fit.covariance @ gradient
        # Where the stated noise is far too low, it must not make the tests far too strict.
        misfit = max(cost / count, 1)
        length = float(gradient @ step) / misfit
        settled = all(each.settled for each in fit.weightings)
        short = settled and length < _CONVERGED * len(step)

        while True:
            if damping:
                step = inverse(fit.information[:-1, :-1] + np.diag(precision), damping) @ gradient
            values = fit.stepped(step)
            trial = problem.all_residuals(values, fit.terms)
            gained = (cost - _cost(problem, fit, values, trial, precision)) / misfit
            if gained >= -_CONVERGED:
                break
            if short or (damping > 1e6 and length < 1):  # what is asked for is within the doubt
                return fit
            if damping > 1e6:
                raise _not_converged("no step lowers the residuals")
            damping = 10 * damping or 1e-12
        fit, residuals = replace(fit, values=values), trial
        # A step too small to change the weights, which gains just what it should, is the last.
        linear = settled and length < 1e-3 * count and abs(gained - length) < 0.01 + 1e-3 * length
        if (short or linear) if prior else (short and length >= previous / 4):
            return fit
        damping, previous = damping / 10 * (damping > 2e-12), length
    raise _not_converged(f"it was still moving after {MAX_ITERATIONS} iterations")


def weighed(problem: Problem, fit: Fit, residuals: list[Floats], robust: bool = True) -> Fit:
    """`fit` with its noise and its trust in each reading renewed."""
    weightings = []
    for i, (series, residual) in enumerate(zip(problem.series, residuals, strict=True)):
        if fit.weightings:
            sigma, spent = fit.weightings[i].sigma, fit.spent[i]
        else:
            sigma = noise.instrument_sigma(series.measurement, series.sigma)
            spent = np.zeros(len(noise.unit_groups(series.measurement)))
        spread = problem.encoder_spread(series, fit.values)
        weightings.append(weigh(series, residual, sigma, spent, spread, robust))
    return replace(fit, weightings=tuple(weightings))


def normal_equations(problem: Problem, fit: Fit, residuals: list[Floats]) -> list[Floats]:
    """[J r]^T [J r] of each table by unit group, and lastly of the spacings."""
    grams = []
    for series, weighting, residual in zip(problem.series, fit.weightings, residuals, strict=True):
        weights = weighting.weights
        grams.append(
            problem.normal_equations(series, fit.values, fit.terms, fit.free, weights, residual)
        )
    spacings = problem.spacing_rows(fit.values)[:, [*fit.free, -1]]
    return [*grams, (spacings.T @ spacings)[None]]


def total(grams: list[Floats]) -> Floats:
    return np.sum([gram.sum(axis=0) for gram in grams], axis=0)


def informed(fit: Fit, grams: list[Floats], precision: Floats) -> Fit:
    """`fit` with the information of its `normal_equations`, and what follows from it."""
    information = total(grams)
    if not np.isfinite(information).all():
        raise _not_converged("the model has no finite derivative at one of the poses")
    covariance = inverse(information[:-1, :-1] + np.diag(precision))
    spent = tuple(np.einsum("gij,ij->g", gram[:, :-1, :-1], covariance) for gram in grams[:-1])
    return replace(fit, spent=spent, information=information, covariance=covariance)


def gradient_of(fit: Fit, precision: Floats) -> Floats:
    """Of the log posterior, by the free values."""
    return np.asarray(fit.information[:-1, -1] - precision * (fit.values - fit.centre)[fit.free])


def require_reached(problem: Problem, residuals: list[Floats]) -> None:
    for series, residual in zip(problem.series, residuals, strict=True):
        if not np.isfinite(residual).all():
            lost = ~np.isfinite(residual).all(axis=1)
            raise problem.robot._out_of_reach(name_rows(series.readings, lost))


def _cost(
    problem: Problem, fit: Fit, values: Floats, residuals: list[Floats], precision: Floats
) -> float:
    cost = precision @ np.square(values - fit.centre)[fit.free]
    cost += np.square(problem.spacing_rows(values)[:, -1]).sum()
    for weighting, residual in zip(fit.weightings, residuals, strict=True):
        cost += np.square(noise.whiten(weighting.weights, residual)).sum()
    return float(cost)


def _not_converged(reason: str) -> JobError:
    return JobError(
        f"the fit did not converge: {reason}. Check that the table belongs to this robot, "
        "and its units and joint order"
    )
