"""The filter's start from a few readings, and its run over whole tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symcal.errors import warn
from symcal.runtime import noise, observability
from symcal.runtime.arrays import Floats, Mask
from symcal.runtime.problem import Problem, Series
from symcal.runtime.readings import name_rows
from symcal.runtime.solver import Fit, solve
from symcal.runtime.square_root import SquareRoot
from symcal.runtime.tracking import Tracker, reading_of

# A filter linearises each reading once and for all, so it must not begin while the instrument
# could still be anywhere. The first readings are fitted as a batch, tried at these counts.
STARTS = (12, 16, 24, 32, 48, 64, 128, 256, 512)
_PINNED = 3e-3  # prior sigmas: a set-up known so well is safe to linearise about


def pins_setup(problem: Problem, fit: Fit) -> bool:
    """Whether the readings behind `fit` show all of the set-up that any readings could."""
    own = np.flatnonzero(problem.is_setup[fit.free])
    scale = fit.prior_sigma[own]
    known = np.linalg.eigvalsh(fit.information[np.ix_(own, own)] * np.outer(scale, scale))
    everywhere = observability.spread_jacobian(problem, fit.values, fit.free[own])
    return bool((known > _PINNED**-2).sum() >= observability.rank(everywhere))


def state_of(fit: Fit) -> SquareRoot:
    scale = fit.prior_sigma
    levels, axes = np.linalg.eigh(fit.covariance / np.outer(scale, scale))
    root = axes * np.sqrt(np.maximum(levels, 1e-18))
    return SquareRoot((fit.values - fit.centre)[fit.free] / scale, root)


def filter_tables(problem: Problem, start: Fit) -> Fit:
    """Feed every row to the filter in turn. Unstated noise comes from a small batch fit."""
    glance = solve(problem.thinned(300), start)
    pairs = zip(problem.series, glance.weightings, strict=True)
    problem = replace(problem, series=tuple(replace(s, sigma=w.sigma) for s, w in pairs))
    views = [view for series in problem.series for view in series.views]
    tracker = Tracker(problem, views, replace(start, values=start.centre))
    trusts = [np.ones(len(series)) for series in problem.series]
    heads = [np.zeros(len(series), bool) for series in problem.series]
    if problem.is_setup[start.free].any():
        for count in STARTS:
            heads = [_first_of_each_view(series, count) for series in problem.series]
            first = solve(problem.subset(heads), replace(glance, weightings=()))
            if pins_setup(problem, first):
                break
        tracker.filter = state_of(first)
        for trust, head, weighting in zip(trusts, heads, first.weightings, strict=True):
            trust[head] = weighting.trust

    weightings = []
    for series, head, trust, weighting in zip(
        problem.series, heads, trusts, glance.weightings, strict=True
    ):
        stated = 0 if series.readings.row_sigma is None else series.readings.row_sigma
        sigma = np.where(series.missing, np.inf, np.hypot(weighting.sigma, stated))
        _feed(tracker, series, views.index(series.views[0]), sigma, ~head, trust)
        weights = noise.whitener(sigma, problem.encoder_spread(series, tracker.values))
        weightings.append(replace(weighting, trust=trust, weights=(weights.T * trust**0.5).T))
    return replace(
        glance,
        values=tracker.values,
        covariance=tracker.covariance,
        weightings=tuple(weightings),
        information=np.empty((0, 0)),
    )


def _first_of_each_view(series: Series, count: int) -> Mask:
    return np.arange(len(series)) - np.searchsorted(series.view_of, series.view_of) < count


def _feed(
    tracker: Tracker, series: Series, first_view: int, sigma: Floats, wanted: Mask, trust: Floats
) -> None:
    readings, diverged = series.readings, []
    order = np.argsort(readings.lines, kind="stable")
    for row in order[wanted[order]]:
        view = first_view + series.view_of[row]
        verdict = tracker.take(reading_of(view, readings.q[row], readings.values[row], sigma[row]))
        trust[row] = verdict.status != "outlier"
        if verdict.status == "diverging":
            diverged.append(row)
        elif verdict.status == "changed":
            cause = f", most likely in {verdict.suspect}" if verdict.suspect else ""
            warn(
                f"{name_rows(readings, [row])}: the robot changed just before this{cause}; "
                "the result is the changed robot"
            )
    if len(diverged) > 0.1 * len(series):
        warn(f"{name_rows(readings, diverged)}: these miss by more than their noise; raise --sigma")
