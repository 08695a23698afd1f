"""The filter's run over whole tables."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symcal.errors import warn
from symcal.runtime.base.arrays import Floats, Mask
from symcal.runtime.estimation.robust_fit.fit import robust_fit
from symcal.runtime.kalman.monitor import Monitor
from symcal.runtime.kalman.samples import PoseModel, Sample
from symcal.runtime.kalman.startup import START_COUNTS, is_ready, square_root_of
from symcal.runtime.problem.design_effect import Design
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.solver import solve
from symcal.runtime.problem.state import Fit, State
from symcal.runtime.problem.weighting import Weighting

_ENOUGH_FOR_NOISE = 300  # poses: they give it to a few percent
_DIVERGED = 0.1  # the share of poses that must be diverging before the user is told


def filter_tables(problem: Problem, start: State) -> Fit:
    """Feed every pose to the filter in turn. A small batch fit gives noise and priors."""
    pilot = robust_fit(problem.subsample(_ENOUGH_FOR_NOISE), start)
    start = start.state(parameters=pilot.parameters)
    pairs = list(zip(problem.tables, pilot.noise, strict=True))
    problem = problem.with_tables(replace(table, sigma=noise.sigma) for table, noise in pairs)
    designs = [Design.of(table, noise.correlation) for table, noise in pairs]
    models = [
        PoseModel(problem, channels, start, 0 if common is None else float(np.median(common)))
        for table, (_, common, _) in zip(problem.tables, designs, strict=True)
        for channels in table.channels
    ]
    monitor = Monitor(problem, models, start)
    robust = [np.ones(table.missing.shape[:2]) for table in problem.tables]
    heads = [np.zeros(len(table), bool) for table in problem.tables]
    if problem.is_setup[start.free].any():
        for count in START_COUNTS:
            heads = [_first_of_each_label(table, count) for table in problem.tables]
            first = solve(problem.subset(heads), pilot.state(noise=()))
            if is_ready(problem.subset(heads), first):
                break
        monitor.filter = square_root_of(first)
        for weights, head, weighting in zip(robust, heads, first.weightings, strict=True):
            weights[head] = weighting.robust

    weightings, first_model = [], 0
    for number, table in enumerate(problem.tables):
        noise, design, weights = pilot.noise[number], designs[number], robust[number]
        model = problem.noise_model(table, monitor.values)
        sigma = model.instrument_sigma(noise) / np.sqrt(design.weight)[:, None, None]
        sigma = np.broadcast_to(sigma, table.missing.shape)
        weights[_feed(monitor, table, first_model, sigma, ~heads[number])] = 0
        whitener = model.whitener(noise, common=design.common)
        whitener = whitener.weighted(weights.min(axis=1) * design.weight)
        weightings.append(Weighting(noise, weights, design.worth, whitener, True))
        first_model += len(table.channels)
    return replace(
        pilot,
        values=monitor.values,
        covariance=monitor.covariance,
        weightings=tuple(weightings),
        information=np.empty((0, 0)),
    )


def _first_of_each_label(table: Observations, count: int) -> Mask:
    return np.arange(len(table)) - np.searchsorted(table.label_of, table.label_of) < count


def _feed(
    monitor: Monitor, table: Observations, first_model: int, sigma: Floats, wanted: Mask
) -> Mask:
    """In the order of the file. Returns which rows were outliers."""
    poses, values, outliers, diverged = table.poses, table.values, np.zeros(len(table), bool), []
    if table.features == 1:
        values, sigma = values[:, 0], sigma[:, 0]
    order = np.argsort(poses.lines, kind="stable")
    for row in order[wanted[order]]:
        sample = Sample.of(first_model + table.label_of[row], poses.q[row], values[row], sigma[row])
        outcome = monitor.take(sample)
        outliers[row] = outcome.status == "outlier"
        if outcome.status == "diverging":
            diverged.append(row)
        elif outcome.status == "changed":
            cause = f", most likely in {outcome.suspect}" if outcome.suspect else ""
            warn(
                f"{poses.name_rows([row])}: the robot changed just before this{cause}; "
                "the result is the changed robot"
            )
    if len(diverged) > _DIVERGED * len(table):
        warn(f"{poses.name_rows(diverged)}: these miss by more than their noise; raise --sigma")
    return outliers
