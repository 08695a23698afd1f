"""`errors="auto"`: let the readings choose the joint-space terms, and the scale of every prior."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from symcal.errors import listing
from symcal.runtime import noise, proposals
from symcal.runtime.arrays import Floats
from symcal.runtime.evidence import CONVINCING, Evidence, Group
from symcal.runtime.linalg import inverse_root
from symcal.runtime.problem import Problem
from symcal.runtime.solver import Fit, Gain, gradient_of, informed, normal_equations, total, weighed
from symcal.runtime.terms import Term, bases

MOST_COEFFICIENTS = 800
_ROUNDS = 4
_LARGEST = 0.03  # rad or m: the most that one term can plausibly move a joint
_EXACT = 1e-3  # of the typical noise: residuals so small leave nothing to explain


@dataclass(frozen=True, eq=False)
class _Chosen:
    term: Term
    sigma: float = 0.0  # zero until the evidence has spoken
    values: Floats | None = None
    gain: float = 0.0


def select_terms(problem: Problem, geometric: Fit, payload: float | None) -> Fit:
    """From a converged fit of the geometry, a start for that of all that the evidence supports."""
    fit, residuals = geometric, problem.all_residuals(geometric.values, ())
    typical = (np.array(series.measurement.noise) for series in problem.series)
    if all((np.abs(r) < _EXACT * t).all() for r, t in zip(residuals, typical, strict=True)):
        return without_terms(problem, geometric)
    simple, count = proposals.simple_terms(problem, payload), sum(r.size for r in residuals)
    chosen: list[_Chosen] = []
    for number in range(_ROUNDS):
        taken = [each.term for each in chosen]
        room = min(MOST_COEFFICIENTS, count // 2) - sum(term.size for term in taken)
        fresh, promised = [], 0.0
        for promise, term in proposals.promising_curves(problem, fit, residuals, taken):
            if term.size <= room:
                fresh.append(term)
                room, promised = room - term.size, promised + promise
        if number > 1 and promised < max(2 * CONVINCING, 0.005 * count):
            break
        trial = chosen + [_Chosen(term) for term in [*simple, *fresh] if term not in taken]
        if not trial:
            break
        trial.sort(key=lambda each: (each.term.joint, each.term.effect, each.term.frequencies))
        fit, chosen = _round(problem, geometric, fit, trial, residuals)
        residuals = problem.all_residuals(fit.values, fit.terms)
        if not np.isfinite(sum(r.sum() for r in residuals)):
            return without_terms(problem, geometric)
        fit = weighed(problem, fit, residuals)
        if not chosen:
            break
    fit = replace(fit, gains=_gains(problem, geometric, fit, chosen))
    return replace(fit, terms=_merged(fit.terms))


def without_terms(problem: Problem, geometric: Fit) -> Fit:
    """`geometric`, marked as the outcome of a search for more."""
    return replace(geometric, gains=_gains(problem, geometric, geometric, []))


def _round(
    problem: Problem, geometric: Fit, fit: Fit, trial: list[_Chosen], residuals: list[Floats]
) -> tuple[Fit, list[_Chosen]]:
    """Linearise with all of `trial`, keep what the evidence supports, and take one step.

    The information of the result is that of the residuals at the centre of the prior.
    """
    wide = _with_terms(problem, fit, trial)
    grams = normal_equations(problem, wide, residuals)
    sigmas, gains, level = _weigh_priors(problem, geometric, wide, total(grams))

    own, parameters = len(geometric.free), list(geometric.parameters)
    for index, sigma in zip(geometric.free, sigmas.tolist(), strict=False):
        parameters[index] = replace(parameters[index], sigma=sigma)
    firsts = own + np.cumsum([0, *(each.term.size for each in trial)])
    judged = zip(trial, sigmas[firsts[:-1]].tolist(), gains, strict=True)
    chosen = [replace(each, sigma=sigma, gain=gain) for each, sigma, gain in judged if sigma]
    narrow = _with_terms(problem, replace(fit, parameters=tuple(parameters)), chosen)

    # The equations were formed with the dropped terms at their old values: take those to zero.
    dropped = np.append(wide.values[wide.free] * (sigmas == 0), 1)
    kept = np.append(np.flatnonzero(sigmas), len(sigmas))
    grams = [_shifted(each, dropped)[:, kept[:, None], kept] / level for each in grams]
    precision = narrow.prior_sigma**-2.0
    narrow = informed(narrow, grams, precision)
    values = narrow.stepped(narrow.covariance @ gradient_of(narrow, precision))
    pieces = np.split(values[len(parameters) :], np.cumsum([each.term.size for each in chosen]))
    chosen = [replace(each, values=piece) for each, piece in zip(chosen, pieces, strict=False)]
    information = _about_centre(narrow.information, narrow)
    return replace(narrow, values=values, information=information), chosen


def _weigh_priors(
    problem: Problem, geometric: Fit, wide: Fit, gram: Floats
) -> tuple[Floats, list[float], float]:
    """The best prior sigma of each free value, each term's gain, and the noise's new level."""
    own, terms = len(geometric.free), wide.terms
    ends = np.cumsum([0, *(term.size for term in terms)])
    samples = [bases(problem.robot, terms, s.readings) for s in problem.thinned(200).series]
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

    weighted = zip(problem.series, wide.weightings, strict=True)
    count = sum((w.trust @ ~series.missing).sum() / w.redundancy for series, w in weighted)
    scaled = _about_centre(gram, wide) * np.outer(np.append(scale, 1), np.append(scale, 1))
    evidence = Evidence(scaled, stated + optional, np.flatnonzero(setup), count)
    evidence.maximise()
    for group in stated + optional:
        departs = group.variance != group.default
        scale[group.columns] *= (group.variance * evidence.noise_variance**departs) ** 0.5
    return scale, [group.gain for group in optional], evidence.noise_variance


def _about_centre(gram: Floats, fit: Fit) -> Floats:
    return _shifted(gram, np.append((fit.values - fit.centre)[fit.free], 1))


def _shifted(gram: Floats, mix: Floats) -> Floats:
    """[J r]^T [J r] with r replaced by [J r] `mix`."""
    column = gram @ mix
    column[..., -1] = column @ mix
    shifted = gram.copy()
    shifted[..., -1, :] = shifted[..., :, -1] = column
    return shifted


def _with_terms(problem: Problem, fit: Fit, chosen: Sequence[_Chosen]) -> Fit:
    own, joints = len(problem.parameters), problem.robot._joints
    added = [x for each in chosen for x in proposals.coefficients(joints, each.term, each.sigma)]
    values = [np.zeros(each.term.size) if each.values is None else each.values for each in chosen]
    return replace(
        fit,
        parameters=(*fit.parameters[:own], *added),
        values=np.concatenate([fit.values[:own], *values]),
        centre=np.pad(fit.centre[:own], (0, len(added))),
        free=np.concatenate([fit.free[fit.free < own], own + np.arange(len(added))]),
        terms=tuple(each.term for each in chosen),
    )


def _merged(sorted_terms: Sequence[Term]) -> tuple[Term, ...]:
    """With the octaves of each joint's curve as one term."""
    terms: list[Term] = []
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
    series = problem.series[0][fit.weightings[0].trust > 0.5]
    group = noise.unit_groups(series.measurement)[0]

    def gain(name: str, evidence: float, values: Floats, terms: Sequence[Term]) -> Gain:
        squares = np.square(problem.residuals(series, values, terms)[:, group]).sum()
        rms = math.sqrt(squares / max(len(series), 1))
        return Gain(name, evidence, rms, series.measurement.units[0])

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
    misfits = np.maximum(fit.information[-1, -1] - np.cumsum(explained**2), 1e-9)
    count = sum(
        s.missing.size / w.redundancy for s, w in zip(problem.series, fit.weightings, strict=True)
    )
    evidence = np.cumsum(np.log(root.diagonal() / scale)) - count / 2 * np.log(misfits)
    for effect, (start, end) in zip(ranked[1:], pairwise(ends), strict=True):
        values = fit.centre.copy()
        values[fit.free[order]] += explained[:end] @ root[:end]
        joints = listing(sorted({term.joint + 1 for term in fit.terms if term.effect == effect}))
        gained = float(evidence[end - 1] - evidence[start - 1])
        gains.append(gain(f"+ {effect} of joint {joints}", gained, values, fit.terms))
    return tuple(gains)
