"""`Filter`: calibration one reading at a time, for a live robot."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, JobError
from symcal.files import StrPath
from symcal.runtime.base.arrays import Floats, as_floats
from symcal.runtime.base.linalg import spd_inverse
from symcal.runtime.calibration.record import TableFit
from symcal.runtime.calibration.result import Calibration
from symcal.runtime.estimation.estimator import Estimator
from symcal.runtime.estimation.results import recorded
from symcal.runtime.kalman.monitor import Innovation, Monitor
from symcal.runtime.kalman.samples import PoseModel, Sample
from symcal.runtime.kalman.square_root import SquareRoot
from symcal.runtime.kalman.startup import START_COUNTS, is_ready, square_root_of
from symcal.runtime.kalman.state import FilterState, read_state, write_state
from symcal.runtime.kinematics.evaluator import Parameters
from symcal.runtime.kinematics.interface import Kinematics, evaluator_of
from symcal.runtime.kinematics.sampling import draw_poses
from symcal.runtime.observability.rank import free_columns
from symcal.runtime.observability.task import task_effect
from symcal.runtime.planning.criteria import Trace
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.state import State
from symcal.runtime.problem.whitening import scaled_jacobian
from symcal.runtime.readings.stated_noise import (
    ProcessNoise,
    encoder_sigma_of,
    instrument_sigma,
    process_sigma_of,
)


def start_filter(
    robot: Kinematics,
    kind: str,
    *,
    sigma: object = None,
    encoder_sigma: object = None,
    encoder_resolution: object = None,
    free: Iterable[str] | None = None,
    process_sigma: ProcessNoise = None,
    memory: float = 1.0,
    parameters: Parameters = None,
) -> Filter:
    """An iterated, extended, square-root Kalman filter for one `kind` of measurement.

    Parameters
    ----------
    sigma, encoder_sigma, encoder_resolution, free
        As for `calibrate`. Without `sigma`, the noise is estimated from the first readings.
    process_sigma : float or mapping, optional
        The random drift from one reading to the next: a fraction of every geometric parameter's
        prior sigma, or SI amounts by name.
    memory : float
        The share of what was learnt that survives each reading, such as 0.999.
    parameters : array_like or mapping, optional
        The mean of the prior, if it is not the nominal values.
    """
    evaluator = evaluator_of(robot)
    measurement = evaluator.measurement(kind)
    columns = np.array(measurement.parameters, np.intp)
    if free is not None:
        columns = free_columns(evaluator, kind, free)
    if not 0 < memory <= 1:
        raise InputError(f"memory is a share above 0 and at most 1, not {memory}")
    state = FilterState(
        parameters=evaluator.parameter_names,
        kind=kind,
        free=tuple(columns.tolist()),
        sigma=instrument_sigma(measurement, sigma),
        sigma_known=sigma is not None,
        encoder_sigma=encoder_sigma_of(evaluator, encoder_sigma, encoder_resolution),
        process_sigma=process_sigma_of(evaluator, columns, process_sigma),
        memory=float(memory),
        prior_mean=evaluator.as_vector(parameters).copy(),
        estimate=np.zeros(len(columns)),
        root=np.eye(len(columns)),
        samples=(),
        started=sigma is not None and not evaluator.is_setup[columns].any(),
        count=0,
        joint_range=np.zeros((3, len(evaluator.joint_names))),
    )
    return Filter(robot, state)


def resume_filter(robot: Kinematics, path: StrPath) -> Filter:
    """The filter that `Filter.save` wrote, exactly where it left off."""
    return Filter(robot, read_state(evaluator_of(robot), path))


def _row(given: ArrayLike | None, names: tuple[str, ...], what: str) -> Floats:
    row = np.array(as_floats(given, what), ndmin=1)  # a copy: callers reuse their buffers
    if row.shape != (len(names),):
        raise InputError(
            f"{what} has shape {row.shape}; expected one value each for {', '.join(names)}"
        )
    return row


class Filter:
    """Made by `robot.filter` or `robot.resume_filter`. It runs in constant memory."""

    def __init__(self, robot: Kinematics, state: FilterState) -> None:
        self.robot, self._evaluator, self._state = robot, evaluator_of(robot), state
        self._measurement = self._evaluator.measurement(state.kind)
        self._free = np.array(state.free, np.intp)
        self._drifts = bool(state.process_sigma.any())
        self._waiting = [] if state.started else list(state.samples)
        self._follow(state.prior_mean, SquareRoot(state.estimate, state.root))
        self._monitor.recent.extend(state.samples if state.started else ())

    def __reduce__(self) -> tuple[object, ...]:
        return Filter, (self.robot, self._snapshot())

    def __repr__(self) -> str:
        return f"<Filter of {self.robot.name!r} by {self._state.kind}: {self.count} readings>"

    @property
    def count(self) -> int:
        return self._state.count

    @property
    def values(self) -> Floats:
        """The estimate of all the robot's parameters, for `robot.predict`."""
        return self._monitor.values

    @property
    def covariance(self) -> Floats:
        """Of all the robot's parameters. It is zero for the held ones."""
        whole = np.zeros((len(self.robot.nominal),) * 2)
        whole[np.ix_(self._free, self._free)] = self._monitor.covariance
        return whole

    def update(
        self, q: ArrayLike, values: ArrayLike | None = None, sigma: object = None
    ) -> Innovation:
        """Take in one reading. NaN marks what was not measured; `sigma` is for it alone."""
        state, sample = self._state, self._sample(q, values, sigma)
        if sample is None:
            return Innovation("dropout")
        span = state.joint_range
        if not state.count:
            span[:] = sample.q
        span[1] = sample.q
        np.minimum(span[0], sample.q, out=span[0])
        np.maximum(span[2], sample.q, out=span[2])
        state.count += 1
        if not state.started:
            self._waiting.append(sample)
            if len(self._waiting) in START_COUNTS:
                self._try_to_start()
            return Innovation("starting")
        if state.memory < 1:
            self._monitor.filter.fade(state.memory)
        if self._drifts:
            self._monitor.filter.widen(state.process_sigma)
        return self._monitor.take(sample)

    def next_pose(self, pool: ArrayLike | int = 2000, target: ArrayLike | None = None) -> Floats:
        """The pose of `pool` whose reading would most reduce the position error over `target`."""
        robot, state, values = self._evaluator, self._state, self.values
        if isinstance(pool, int):
            pool = draw_poses(robot, pool, seed=state.count)
        q = robot.as_poses(pool, "pool")
        q = q[robot.reachable(q, values)]
        if not len(q):
            raise InputError("the pool holds no reachable pose")
        poses = scaled_jacobian(
            robot, state.kind, q, self._free, state.sigma, state.encoder_sigma, values
        )
        criterion = Trace(task_effect(robot, target, self._free, values))
        root = self._monitor.filter.root
        merits = criterion.merits(spd_inverse(root @ root.T), poses.transpose(1, 2, 0), 1)
        return np.asarray(q[merits.argmax()])

    def calibration(self) -> Calibration:
        """The present estimate, to predict with or to save."""
        state = self._state
        if not state.started:
            raise JobError(
                f"the filter is still starting, after {state.count} readings; "
                "measure more, varied poses"
            )
        sigma = tuple(np.nan_to_num(state.sigma, posinf=0).tolist())
        estimate = self._monitor.start.state(values=self.values)
        table = TableFit("", state.kind, state.count, 0, (), sigma)
        result = recorded(
            self.robot,
            "kalman",
            self._problem,
            estimate,
            self._monitor.covariance,
            self._problem.tables[0].channels[0],
            [table],
        )
        return replace(result, joints_measured=state.joint_range.copy())

    def save(self, path: StrPath) -> None:
        """Write the whole state as JSON, for `robot.resume_filter`."""
        write_state(self._snapshot(), path)

    def _snapshot(self) -> FilterState:
        now = self._monitor.filter
        samples = self._monitor.recent if self._state.started else self._waiting
        copies = tuple(replace(sample) for sample in samples)
        return replace(
            self._state,
            estimate=now.state,
            root=now.root,
            samples=copies,
            joint_range=self._state.joint_range.copy(),
        )

    def _sample(self, q: ArrayLike, values: ArrayLike | None, sigma: object) -> Sample | None:
        measurement = self._measurement
        if values is None and measurement.is_contact:
            values = np.zeros(len(measurement.columns))
        joints = _row(q, self.robot.joint_names, "q")
        read = _row(values, measurement.columns, "values")
        if not measurement.is_plainly_whole(read):
            read = measurement.with_gaps(read)
        if not math.isfinite(joints.dot(joints)) or (math.isnan(read[0]) and np.isnan(read).all()):
            return None
        stated = self._state.sigma if sigma is None else instrument_sigma(measurement, sigma)
        return Sample.of(0, joints, read, stated)

    def _planned(self, q: Floats) -> Problem:
        problem = Problem.planned(self._evaluator, self._state.kind, q)
        return replace(problem, encoder_sigma=self._state.encoder_sigma)

    def _follow(self, prior_mean: Floats, estimate: SquareRoot) -> None:
        self._state.prior_mean = prior_mean
        problem = self._planned(np.zeros((1, len(self.robot.joint_names))))
        self._problem = problem.gauged(prior_mean, self._free)
        start = State(problem.parameters, prior_mean, prior_mean, self._free)
        model = PoseModel(self._problem, problem.tables[0].channels[0], start)
        self._monitor = Monitor(self._problem, [model], start)
        self._monitor.filter = estimate

    def _waiting_problem(self) -> Problem:
        q, values, sigmas = (
            np.array([getattr(x, key) for x in self._waiting]) for key in ("q", "values", "sigma")
        )
        values[:, : sigmas.shape[1]][np.isinf(sigmas)] = np.nan
        least = sigmas.min(axis=0)
        with np.errstate(invalid="ignore"):
            extra = np.nan_to_num(np.sqrt(sigmas**2 - least**2), posinf=0)
        problem = self._planned(q)
        table = replace(
            problem.tables[0],
            values=values[:, None],
            sigma=least if self._state.sigma_known else None,
            row_sigma=extra if extra.any() else None,
        )
        return problem.with_tables([table])

    def _try_to_start(self) -> None:
        """Fit the waiting readings as a batch, and go on from there once that is ready."""
        state, problem = self._state, self._waiting_problem()
        estimator, last_try = Estimator(named=self._free), len(self._waiting) >= START_COUNTS[-1]
        try:
            start = estimator.start(problem)
            mean = state.prior_mean.copy()
            mean[self._free] = np.where(problem.is_setup, start.values, mean)[self._free]
            fit = estimator.fit(problem, start.state(values=mean, prior_mean=mean))
        except (JobError, InputError):
            if last_try:
                del self._waiting[: len(self._waiting) // 2]
            return
        if last_try or is_ready(problem, fit):
            state.started, self._waiting = True, []
            state.sigma = state.sigma if state.sigma_known else fit.noise[0].sigma
            self._follow(mean, square_root_of(fit))
