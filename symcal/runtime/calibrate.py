"""The main job: readings in, a judged calibration out."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from symcal.errors import InputError, JobError, unknown, warn
from symcal.runtime import noise
from symcal.runtime.arrays import Floats
from symcal.runtime.blind_spots import Expected, forecast
from symcal.runtime.calibration import Calibration, Errors, Estimate, Statistics, TableFit
from symcal.runtime.diagnosis import diagnose, mistakes, require_si
from symcal.runtime.estimators import ERRORS, METHODS, Estimator, require_enough
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.observability import candidates
from symcal.runtime.problem import Problem
from symcal.runtime.readings import Readings, checked, name_rows, report_dropouts
from symcal.runtime.sampling import TARGET_POSES, spread
from symcal.runtime.selection import without_terms
from symcal.runtime.solver import Fit, normal_equations, total
from symcal.runtime.validation import HeldOut, hold_out
from symcal.runtime.weighting import OUTLIER_TRUST
from symcal.runtime.wording import quantity

log = logging.getLogger("symcal")
_REHEARSAL = 20_000  # rows a table: enough to validate on, and to bring a larger fit near its end


@dataclass(frozen=True, eq=False)
class Work:
    """What lies behind a fresh calibration, for its report and its exports."""

    problem: Problem
    fit: Fit
    held_out: list[tuple[Floats, Floats]]  # the errors behind each of `Calibration.held_out`


def calibrate(
    robot: Kinematics,
    *readings: Readings,
    errors: str = "auto",
    free: Iterable[str] | None = None,
    method: str = "map",
    encoder_sigma: object = None,
    encoder_resolution: object = None,
    spacing: Sequence[tuple[object, object, float]] = (),
    payload: float | None = None,
    validate: bool = True,
) -> Calibration:
    """Identify the robot from one or more tables of readings. No starting guess is needed.

    Parameters
    ----------
    errors : {"auto", "geometric", "offsets"}
        "auto" adds to the geometry those joint-space errors that the readings bear out.
    free : names, optional
        Exactly the parameters to fit. The rest are held, and no error terms are added.
    method : {"map", "gauss-newton", "kalman"}
        "map" weighs the readings against the priors, and down-weights outliers. "gauss-newton"
        is plain weighted least squares on an independent set. "kalman" filters row by row.
    encoder_sigma, encoder_resolution : float or one per joint, optional
        Noise on the joint readings, and the size of their steps.
    spacing : sequence of (label, label, metres)
        Known distances between contact points.
    payload : float, optional
        The mass at the tip in kg, for compliance. By default it is identified along with that.
    validate : bool
        Whether to judge and diagnose the fit. The result is fitted to all rows either way.
    """
    for what, choice, known in (("method", method, METHODS), ("error model", errors, ERRORS)):
        if choice not in known:
            raise InputError(unknown(what, choice, known))
    if not readings:
        raise InputError("give at least one table of readings")
    tables = [checked(robot, each) for each in readings]
    dropouts = [report_dropouts(each, robot._measurement(each.kind).columns) for each in tables]
    encoders = noise.encoder_sigma_of(robot, encoder_sigma, encoder_resolution)
    problem = Problem.of(robot, tables, spacing, encoders)
    named = None if free is None else candidates(robot, tables[0].kind, free)
    estimator = Estimator(method, errors, named, payload)

    rehearsal = problem.thinned(_REHEARSAL)
    require_si(rehearsal)
    placed = start = estimator.start(rehearsal)
    require_enough(rehearsal, start)
    held_out = hold_out(rehearsal, estimator) if validate or estimator.selects_terms else None
    searched = estimator.selects_terms
    estimator = held_out.estimator if held_out else estimator.without_terms()
    log.info("fitting all %d rows", sum(map(len, tables)))
    try:
        # Choosing terms is the slow part, and with many rows the last fifth would not change it.
        if held_out and held_out.folds == 1 and np.isin(start.free, held_out.last_fit.free).all():
            start = held_out.last_fit
        elif rehearsal is not problem:
            start = estimator.fit(rehearsal, start)
        fit = estimator.fit(problem, start)
    except JobError as error:
        causes = "".join(f"; {cause}" for cause in mistakes(rehearsal, placed))
        raise JobError(f"{error}{causes}") from None
    if searched and not fit.gains:
        fit = without_terms(problem, fit)
    notes, poor = diagnose(rehearsal, placed, fit) if validate else ([], False)
    for note in notes if poor else []:
        warn(f"poor fit: {note}")

    summaries = list(_table_fits(problem, fit, tables, dropouts))
    figures = list(_held_out_errors(rehearsal, held_out, summaries)) if held_out else []
    return replace(
        summarised(problem, fit, method, summaries),
        held_out=tuple(errors for errors, _ in figures),
        expected=_expected(problem, fit, method) if validate else None,
        notes=tuple(notes),
        poor=poor,
        _work=Work(problem, fit, [samples for _, samples in figures]),
    )


def summarised(problem: Problem, fit: Fit, method: str, tables: Sequence[TableFit]) -> Calibration:
    covariance = np.zeros((len(fit.values),) * 2)
    covariance[np.ix_(fit.free, fit.free)] = fit.covariance
    sigmas, free = np.sqrt(np.abs(np.diag(covariance))).tolist(), set(fit.free.tolist())
    parameters = {
        x.name: Estimate(
            value, x.nominal, sigmas[i] if i in free else x.sigma, x.unit, x.sigma, i in free
        )
        for i, (x, value) in enumerate(zip(fit.parameters, fit.values.tolist(), strict=True))
    }
    own = slice(len(problem.parameters))
    views = tuple(view for series in problem.series for view in series.views)
    return Calibration(
        problem.robot,
        method,
        parameters,
        covariance[own, own].copy(),
        views,
        tuple(tables),
        problem.joint_range,
        fit.terms,
        gains=fit.gains,
    )


def _table_fits(
    problem: Problem, fit: Fit, tables: Sequence[Readings], dropouts: Sequence[int]
) -> Iterable[TableFit]:
    for table, lost, series, weighting in zip(
        tables, dropouts, problem.series, fit.weightings, strict=True
    ):
        wild = weighting.trust < OUTLIER_TRUST
        lines = tuple(np.unique(series.readings.lines[wild]).tolist())
        if lines:
            warn(f"{len(lines)} outlier(s) down-weighted: {name_rows(series.readings, wild)}")
        sigma = tuple(np.where(np.isinf(weighting.sigma), 0, weighting.sigma).tolist())
        yield TableFit(table.source, table.kind, len(table), lost, lines, sigma)


def _held_out_errors(
    problem: Problem, held_out: HeldOut, tables: Sequence[TableFit]
) -> Iterable[tuple[Errors, tuple[Floats, Floats]]]:
    for i, series in enumerate(problem.series):
        rows, *residuals = held_out.tables[i]
        sound = ~np.isin(series.readings.lines[rows], tables[i].outliers)
        sound &= np.isfinite(residuals[1]).all(axis=1)
        groups = noise.unit_groups(series.measurement)
        for group in groups:
            read = sound & ~series.missing[rows, group].all(axis=1)
            before, after = (np.linalg.norm(each[read, group], axis=1) for each in residuals)
            if read.any():
                unit = series.measurement.units[group.start]
                name = quantity(series.measurement.name, unit, len(groups))
                statistics = Statistics.of(before), Statistics.of(after)
                yield Errors(i, name, unit, len(after), *statistics), (before, after)


def _expected(problem: Problem, fit: Fit, method: str) -> Expected | None:
    information = np.zeros((len(fit.values),) * 2)
    geometry = np.flatnonzero(~problem.is_setup)
    columns = np.union1d(geometry, fit.free).astype(np.intp)
    known = fit.information
    if len(known) != len(columns) + 1:
        residuals = problem.all_residuals(fit.values, fit.terms)
        grams = normal_equations(problem, replace(fit, free=columns), residuals)
        known = total(grams)
    information[np.ix_(columns, columns)] = known[:-1, :-1]
    scale = np.array([parameter.sigma for parameter in fit.parameters])
    information *= np.outer(scale, scale)

    target, where = None, None
    if not problem.robot._description.regions:
        lower, _, upper = problem.joint_range
        target, where = spread(TARGET_POSES, lower, upper), "over the measured joint ranges"
    return forecast(problem, fit, information, target, where, prior=method != "gauss-newton")
