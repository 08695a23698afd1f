"""The main job: readings in, a judged calibration out."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from symcal.errors import InputError, JobError, unknown, warn
from symcal.runtime import legacy
from symcal.runtime.calibration.record import Gain
from symcal.runtime.calibration.result import Calibration, FitDetails
from symcal.runtime.estimation.cross_validation import HeldOut, hold_out
from symcal.runtime.estimation.diagnostics import diagnose, mistakes
from symcal.runtime.estimation.error_terms.selection import TermSearch, no_terms, select_terms
from symcal.runtime.estimation.estimator import Estimator, Solver, least_squares, require_enough
from symcal.runtime.estimation.results import expected_error, held_out_errors, recorded, table_fit
from symcal.runtime.estimation.unit_check import require_si
from symcal.runtime.kalman.batch import filter_tables
from symcal.runtime.kinematics.interface import Kinematics, evaluator_of
from symcal.runtime.observability.rank import free_columns
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.solver import solve
from symcal.runtime.problem.state import Fit, State
from symcal.runtime.readings.stated_noise import encoder_sigma_of
from symcal.runtime.readings.table import Readings

log = logging.getLogger("symcal")
METHODS = ("map", "gauss-newton", "kalman")
ERRORS = ("auto", "geometric", "offsets")
_SUBSAMPLE = 20_000  # rows a table: enough to validate on, and to bring a larger fit near its end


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
    if payload is not None and not 0 <= payload < np.inf:
        raise InputError(f"the payload is a mass in kg, not {payload}")
    evaluator = evaluator_of(robot)
    encoders = encoder_sigma_of(evaluator, encoder_sigma, encoder_resolution)
    problem, tables = Problem.of(evaluator, readings, spacing, encoders)
    named = None if free is None else free_columns(evaluator, readings[0].kind, free)
    solvers: dict[str, Solver] = {
        "map": solve,
        "gauss-newton": partial(least_squares, may_drop=free is None),
        "kalman": filter_tables,
    }
    estimator = Estimator(solvers[method], errors == "offsets", named)
    searches = errors == "auto" and method == "map" and free is None
    search = partial(select_terms, payload=payload) if searches else None

    subsample = problem.subsample(_SUBSAMPLE)
    require_si(subsample)
    start = estimator.start(subsample)
    require_enough(subsample, start)
    held_out = hold_out(subsample, estimator, search) if validate or search else None
    log.info("fitting all %d rows", sum(table.rows for table in tables))
    try:
        fit, gains = _fit_all_rows(problem, subsample, estimator, search, start, held_out)
    except JobError as error:
        causes = "".join(f"; {cause}" for cause in mistakes(subsample, start))
        raise JobError(f"{error}{causes}") from None
    notes, poor = diagnose(subsample, start, fit) if validate else ([], False)
    for note in notes if poor else []:
        warn(f"poor fit: {note}")

    fits = list(map(table_fit, tables, fit.weightings))
    figures = list(held_out_errors(subsample, held_out, fits)) if held_out else []
    channels = (channel for table in tables for channel in table.channels)
    return replace(
        recorded(robot, method, problem, fit, fit.covariance, channels, fits),
        held_out=tuple(errors for errors, _ in figures),
        expected=expected_error(problem, fit, prior=method != "gauss-newton") if validate else None,
        gains=gains,
        notes=tuple(notes),
        poor=poor,
        _details=FitDetails(problem, fit, [samples for _, samples in figures]),
    )


def _fit_all_rows(
    problem: Problem,
    subsample: Problem,
    estimator: Estimator,
    search: TermSearch | None,
    start: State,
    held_out: HeldOut | None,
) -> tuple[Fit, tuple[Gain, ...]]:
    selection = held_out.selection if held_out else None
    # Choosing terms is the slow part, and with many rows the last fifth would not change it.
    if held_out and held_out.folds == 1 and np.isin(start.free, held_out.last_fit.free).all():
        start = held_out.last_fit
    elif selection and search:
        selection = search(subsample, estimator.fit(subsample, start))
        start = selection.start
    elif subsample is not problem:
        start = estimator.fit(subsample, start)
    fit = estimator.fit(problem, start)
    return fit, (selection or no_terms(problem, fit)).gains if search else ()


__getattr__ = legacy.names_of(__name__)
