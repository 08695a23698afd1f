"""`errors="auto"`: let the readings choose the joint-space terms, and the scale of every prior.

This is empirical Bayes. Each round adds the candidates to the linearised problem, gives each the
prior variance that maximises the marginal likelihood, drops those for which that is zero, and takes
one Gauss-Newton step.

Reference: MacKay, "Bayesian interpolation", Neural Computation 4(3), 1992.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from symcal.errors import listing
from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.linalg import inverse_root
from symcal.runtime.calibration.record import Gain
from symcal.runtime.estimation.error_terms.candidates import (
    promising_curves,
    promising_drifts,
    proposed_terms,
)
from symcal.runtime.estimation.error_terms.marginal_likelihood import CONVINCING, Evidence, Group
from symcal.runtime.joint_errors.basis import basis_matrix
from symcal.runtime.joint_errors.term import JointError, Survey
from symcal.runtime.problem.design_effect import serial_design_effect
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.solver import (
    gradient_of,
    linearised,
    normal_equations,
    total,
    weigh_tables,
)
from symcal.runtime.problem.state import Fit, State

MOST_COEFFICIENTS = 800
_ROUNDS = 4
_STILL_SMOOTH = 3.0  # a design effect
_WORTH_A_ROUND = 0.005  # log evidence for each value: half a percent off the residuals
_LARGEST = 0.03  # rad or m: the most that one term can plausibly move a joint
_EXACT = 1e-3  # of the typical noise: residuals so small leave nothing to explain


@dataclass(frozen=True, eq=False)
class _Chosen:
    term: JointError
    sigma: float = 0.0  # zero until the evidence has spoken
    values: Floats | None = None
    gain: float = 0.0


class Selection(NamedTuple):
    """A start for the fit of all that the evidence supports, and what each effect gained."""

    start: State
    gains: tuple[Gain, ...]


TermSearch = Callable[[Problem, Fit], Selection]


def select_terms(
    problem: Problem, geometric: Fit, joint_range: Floats, payload: float | None
) -> Selection:
    """From a converged fit of the geometry. The terms hold over `joint_range`."""
    problem = problem.gauged(geometric.prior_mean, geometric.free)
    survey = Survey(
        problem.robot, [x.poses for x in problem.tables if len(x)], joint_range, payload
    )
    selection = _search(problem, geometric, survey, may_drift=True)
    # Along a trajectory, any smooth error that the model lacks passes for a drift. The sign of that
    # is that the residuals are still smooth.
    for number in {term.driver for term in selection.start.terms if term.transient}:
        table = problem.tables[number]
        residuals = problem.residuals(table, selection.start.values, selection.start.terms)
        white = geometric.weightings[number].whitener(residuals)
        if serial_design_effect(table, white, len(geometric.free)) > _STILL_SMOOTH:
            return _search(problem, geometric, survey, may_drift=False)
    return selection


def _search(problem: Problem, geometric: Fit, survey: Survey, may_drift: bool) -> Selection:
    fit, residuals = geometric, problem.all_residuals(geometric.values)
    typical = (np.array(table.measurement.noise) for table in problem.tables)
    if all((np.abs(r) < _EXACT * t).all() for r, t in zip(residuals, typical, strict=True)):
        return no_terms(problem, geometric)
    proposed, count = proposed_terms(survey), sum(r.size for r in residuals)
    chosen: list[_Chosen] = []
    for number in range(_ROUNDS):
        taken = [each.term for each in chosen]
        room = min(MOST_COEFFICIENTS, count // 2) - sum(term.size for term in taken)
        fresh, promised = [], 0.0
        for promise, term in promising_curves(problem, survey, fit, residuals, taken):
            if term.size <= room:
                fresh.append(term)
                room, promised = room - term.size, promised + promise
        if number > 1 and promised < max(2 * CONVINCING, _WORTH_A_ROUND * count):
            break
        drifts = promising_drifts(problem, fit, residuals) if may_drift else ()
        trial = chosen + [
            _Chosen(term) for term in [*proposed, *fresh, *drifts] if term not in taken
        ]
        if not trial:
            break
        trial.sort(key=lambda each: (each.term.joint, each.term.effect, each.term.frequencies))
        fit, chosen = _round(problem, geometric, fit, trial, residuals)
        residuals = problem.all_residuals(fit.values, fit.terms)
        if not np.isfinite(sum(r.sum() for r in residuals)):
            return no_terms(problem, geometric)
        weightings = weigh_tables(problem, fit, residuals)
        fit = replace(fit, weightings=weightings, noise=tuple(x.noise for x in weightings))
        if not chosen:
            break
    return Selection(fit.state(terms=_merged(fit.terms)), _gains(problem, geometric, fit, chosen))


def no_terms(problem: Problem, geometric: Fit) -> Selection:
    return Selection(geometric, _gains(problem, geometric, geometric, []))


def _round(
    problem: Problem, geometric: Fit, fit: Fit, trial: list[_Chosen], residuals: list[Floats]
) -> tuple[Fit, list[_Chosen]]:
    """Linearise with all of `trial`, keep what the evidence supports, and take one step.

    The information of the result is that of the residuals at the priors' mean.
    """
    wide = _with_terms(problem, fit, trial)
    normals = normal_equations(problem, wide, fit.weightings, residuals)
    count = sum(x.count(table) for x, table in zip(fit.weightings, problem.tables, strict=True))
    sigmas, gains, level = _weigh_priors(problem, geometric, wide, total(normals), count)

    own, parameters = len(geometric.free), list(geometric.parameters)
    for index, sigma in zip(geometric.free, sigmas.tolist(), strict=False):
        parameters[index] = replace(parameters[index], sigma=sigma)
    firsts = own + np.cumsum([0, *(each.term.size for each in trial)])
    judged = zip(trial, sigmas[firsts[:-1]].tolist(), gains, strict=True)
    chosen = [replace(each, sigma=sigma, gain=gain) for each, sigma, gain in judged if sigma]
    narrow = _with_terms(problem, fit.state(parameters=tuple(parameters)), chosen)

    # The equations were formed with the dropped terms at their old values: take those to zero.
    dropped = np.append(np.where(sigmas, 0, wide.values[wide.free]), 1)
    kept = np.append(np.flatnonzero(sigmas), len(sigmas))
    normals = [_shifted(each, dropped)[:, kept[:, None], kept] / level for each in normals]
    precision = narrow.prior_sigma**-2.0
    fit = linearised(narrow, fit.weightings, normals, precision)
    values = fit.stepped(fit.covariance @ gradient_of(fit, precision))
    pieces = np.split(values[len(parameters) :], np.cumsum([each.term.size for each in chosen]))
    chosen = [replace(each, values=piece) for each, piece in zip(chosen, pieces, strict=False)]
    information = _about_prior_mean(fit.information, fit)
    return replace(fit, values=values, information=information), chosen


def _weigh_priors(
    problem: Problem, geometric: Fit, wide: State, normal: Floats, count: float
) -> tuple[Floats, list[float], float]:
    """The best prior sigma of each free value, each term's gain, and the noise's new level."""
    own, terms = len(geometric.free), wide.terms
    ends = np.cumsum([0, *(term.size for term in terms)])
    samples = [
        basis_matrix(problem.robot, terms, x.poses, x.number) for x in problem.subsample(200).tables
    ]
    sizes = np.add.reduceat(np.square(np.hstack(samples)).mean(axis=1), ends[:-1]) ** 0.5
    largest = np.repeat(_LARGEST / np.maximum(sizes, 1e-9), np.diff(ends))
    scale = np.concatenate([geometric.prior_sigma, largest])
    variances = (wide.prior_sigma / scale) ** 2

    alike: dict[tuple[str, str], list[int]] = {}
    setup = problem.is_setup[geometric.free]
    for column in np.flatnonzero(~setup).tolist():
        parameter = geometric.parameters[geometric.free[column]]
        alike.setdefault((parameter.role, parameter.unit), []).append(column)
    stated = [Group(np.array(at), variances[at[0]], 1.0, CONVINCING / 2) for at in alike.values()]
    optional = [Group(own + np.arange(a, b), variances[own + a]) for a, b in pairwise(ends)]

    scaled = _about_prior_mean(normal, wide) * np.outer(np.append(scale, 1), np.append(scale, 1))
    evidence = Evidence(scaled, stated + optional, np.flatnonzero(setup), count)
    evidence.maximise()
    for group in stated + optional:
        # A chosen variance is in units of the noise's. One that stays as stated is absolute.
        unit = 1.0 if group.variance == group.default else evidence.noise_variance
        scale[group.columns] *= (group.variance * unit) ** 0.5
    return scale, [group.gain for group in optional], evidence.noise_variance


def _about_prior_mean(normal: Floats, fit: State) -> Floats:
    return _shifted(normal, np.append((fit.values - fit.prior_mean)[fit.free], 1))


def _shifted(normal: Floats, mix: Floats) -> Floats:
    """[J r]^T [J r] with r replaced by [J r] `mix`."""
    column = normal @ mix
    column[..., -1] = column @ mix
    shifted = normal.copy()
    shifted[..., -1, :] = shifted[..., :, -1] = column
    return shifted


def _with_terms(problem: Problem, fit: State, chosen: Sequence[_Chosen]) -> State:
    own, joints = len(problem.parameters), problem.robot.joints
    added = [x for each in chosen for x in each.term.coefficients(joints, each.sigma)]
    values = [np.zeros(each.term.size) if each.values is None else each.values for each in chosen]
    return fit.state(
        parameters=(*fit.parameters[:own], *added),
        values=np.concatenate([fit.values[:own], *values]),
        prior_mean=np.pad(fit.prior_mean[:own], (0, len(added))),
        free=np.concatenate([fit.free[fit.free < own], own + np.arange(len(added))]),
        terms=tuple(each.term for each in chosen),
    )


def _merged(sorted_terms: Sequence[JointError]) -> tuple[JointError, ...]:
    """With the octaves of each joint's curve as one term."""
    terms: list[JointError] = []
    for term in sorted_terms:
        if terms and term.frequencies and terms[-1].frequencies and terms[-1].joint == term.joint:
            term = replace(term, frequencies=terms.pop().frequencies + term.frequencies)
        terms.append(term)
    return tuple(terms)


def _gains(
    problem: Problem, geometric: Fit, fit: Fit, chosen: Sequence[_Chosen]
) -> tuple[Gain, ...]:
    """Add the effects one at a time, the weightiest first, and see what each leaves.

    `fit` is as `_round` leaves it.
    """
    table = problem.tables[0][~fit.weightings[0].outlying_poses]
    rows = table.measurement.quantities[0].rows
    readings = max((~table.missing[..., rows]).any(axis=2).sum(), 1)

    def gain(name: str, evidence: float, values: Floats, terms: Sequence[JointError]) -> Gain:
        squares = np.square(problem.residuals(table, values, terms)[..., rows]).sum()
        rms = math.sqrt(squares / readings)
        return Gain(name, evidence, rms, table.measurement.units[0])

    gains = [gain("geometry", 0.0, geometric.values, ())]
    if not chosen:
        return tuple(gains)
    weights: Counter[str] = Counter()
    for each in chosen:
        weights[each.term.effect] += round(each.gain)
    ranked = ["", *(effect for effect, _ in weights.most_common())]
    ranks = [0] * len(geometric.free)
    ranks += [ranked.index(term.effect) for term in fit.terms for _ in range(term.size)]
    order, ends = np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks))

    # In that order, the leading corners of one triangular factor are the smaller models.
    scale = fit.prior_sigma[order]
    root = inverse_root(fit.information[np.ix_(order, order)] + np.diag(scale**-2))
    explained = root @ fit.information[order, -1]
    chi_squares = np.maximum(fit.information[-1, -1] - np.cumsum(explained**2), 1e-9)
    count = sum(x.count(table) for x, table in zip(fit.weightings, problem.tables, strict=True))
    evidence = np.cumsum(np.log(root.diagonal() / scale)) - count / 2 * np.log(chi_squares)
    for effect, (start, end) in zip(ranked[1:], pairwise(ends), strict=True):
        values = fit.prior_mean.copy()
        values[fit.free[order]] += explained[:end] @ root[:end]
        joints = listing(sorted({term.joint + 1 for term in fit.terms if term.effect == effect}))
        gained = float(evidence[end - 1] - evidence[start - 1])
        name = "+ warm-up drift" if effect == "drift" else f"+ {effect} of joint {joints}"
        gains.append(gain(name, gained, values, fit.terms))
    return tuple(gains)
