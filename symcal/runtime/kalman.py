"""`Filter`: calibration one reading at a time, for a live robot."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, JobError
from symcal.files import StrPath
from symcal.runtime import noise, observability
from symcal.runtime.arrays import Floats, Ints, as_floats
from symcal.runtime.calibrate import summarised
from symcal.runtime.calibration import Calibration, TableFit
from symcal.runtime.criteria import Trace
from symcal.runtime.estimators import Estimator, guarded
from symcal.runtime.filter_state import State, read_state, write_state
from symcal.runtime.filtering import STARTS, pins_setup, state_of
from symcal.runtime.kinematics import Kinematics, Parameters
from symcal.runtime.linalg import inverse
from symcal.runtime.planning import task_effect
from symcal.runtime.problem import Problem
from symcal.runtime.readings import Readings, is_dropout
from symcal.runtime.sampling import sample
from symcal.runtime.solver import Fit, solve
from symcal.runtime.square_root import SquareRoot
from symcal.runtime.tracking import Innovation, Reading, Tracker, reading_of

_State = State  # its name in filters that were pickled
ProcessNoise = float | Mapping[str, float] | None


def process_sigma_of(robot: Kinematics, free: Ints, given: ProcessNoise) -> Floats:
    """The drift of each free parameter from one reading to the next, in prior sigmas."""
    drift = 1.0 - robot._is_setup
    if isinstance(given, Mapping):
        drift[:], named = 0, robot._indices(given)
        drift[named] = as_floats(list(given.values()), "process_sigma") / robot.prior_sigma[named]
    else:
        drift *= as_floats(given or 0, "process_sigma")
    if not np.all((drift >= 0) & (drift < np.inf)):
        raise InputError("process_sigma must be finite and not negative")
    return np.asarray(drift[free])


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
        The centre of the prior, if it is not the nominal values.
    """
    measurement = robot._measurement(kind)
    columns = np.array(measurement.parameters, np.intp)
    if free is not None:
        columns = observability.candidates(robot, kind, free)
    if not 0 < memory <= 1:
        raise InputError(f"memory is a share above 0 and at most 1, not {memory}")
    state = State(
        parameters=robot.parameter_names,
        kind=kind,
        free=tuple(columns.tolist()),
        sigma=noise.instrument_sigma(measurement, sigma),
        sigma_known=sigma is not None,
        encoder_sigma=noise.encoder_sigma_of(robot, encoder_sigma, encoder_resolution),
        process_sigma=process_sigma_of(robot, columns, process_sigma),
        memory=float(memory),
        centre=robot._vector(parameters).copy(),
        estimate=np.zeros(len(columns)),
        root=np.eye(len(columns)),
        readings=(),
        started=sigma is not None and not robot._is_setup[columns].any(),
        count=0,
        joint_range=np.zeros((3, len(robot.joint_names))),
    )
    return Filter(robot, state)


def resume_filter(robot: Kinematics, path: StrPath) -> Filter:
    """The filter that `Filter.save` wrote, exactly where it left off."""
    return Filter(robot, read_state(robot, path))


def _row(given: ArrayLike | None, names: tuple[str, ...], what: str) -> Floats:
    row = np.array(as_floats(given, what), ndmin=1)  # a copy: callers reuse their buffers
    if row.shape != (len(names),):
        raise InputError(
            f"{what} has shape {row.shape}; expected one value each for {', '.join(names)}"
        )
    return row


class Filter:
    """Made by `robot.filter` or `robot.resume_filter`. It runs in constant memory."""

    def __init__(self, robot: Kinematics, state: State) -> None:
        self.robot, self._state = robot, state
        self._measurement = robot._measurement(state.kind)
        self._free = np.array(state.free, np.intp)
        self._drifts = bool(state.process_sigma.any())
        self._waiting = [] if state.started else list(state.readings)
        self._follow(state.centre, SquareRoot(state.estimate, state.root))
        self._tracker.recent.extend(state.readings if state.started else ())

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
        return self._tracker.values

    @property
    def covariance(self) -> Floats:
        """Of all the robot's parameters. It is zero for the held ones."""
        whole = np.zeros((len(self.robot.nominal),) * 2)
        whole[np.ix_(self._free, self._free)] = self._tracker.covariance
        return whole

    def update(
        self, q: ArrayLike, values: ArrayLike | None = None, sigma: object = None
    ) -> Innovation:
        """Take in one reading. NaN marks what was not measured; `sigma` is for it alone."""
        state, reading = self._state, self._reading(q, values, sigma)
        if reading is None:
            return Innovation("dropout")
        span = state.joint_range
        span[1 if state.count else slice(None)] = reading.q
        np.minimum(span[0], reading.q, out=span[0])
        np.maximum(span[2], reading.q, out=span[2])
        state.count += 1
        if not state.started:
            self._waiting.append(reading)
            if len(self._waiting) in STARTS:
                self._try_to_start()
            return Innovation("starting")
        if state.memory < 1:
            self._tracker.filter.fade(state.memory)
        if self._drifts:
            self._tracker.filter.widen(state.process_sigma)
        return self._tracker.take(reading)

    def next_pose(self, pool: ArrayLike | int = 2000, target: ArrayLike | None = None) -> Floats:
        """The pose of `pool` whose reading would most reduce the position error over `target`."""
        robot, state, values = self.robot, self._state, self.values
        if isinstance(pool, int):
            pool = sample(robot, pool, seed=state.count)
        q = robot._poses(pool, "pool")
        q = q[robot.reachable(q, values)]
        if not len(q):
            raise InputError("the pool holds no reachable pose")
        poses = noise.scaled_jacobian(
            robot, state.kind, q, self._free, state.sigma, state.encoder_sigma, values
        )
        criterion = Trace(task_effect(robot, target, self._free, values))
        root = self._tracker.filter.root
        merits = criterion.merits(inverse(root @ root.T), poses.transpose(1, 2, 0), 1)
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
        fit = replace(self._tracker.fit, values=self.values, covariance=self._tracker.covariance)
        table = TableFit("", state.kind, state.count, 0, (), sigma)
        result = summarised(self._problem, fit, "kalman", [table])
        return replace(result, joints_measured=state.joint_range.copy())

    def save(self, path: StrPath) -> None:
        """Write the whole state as JSON, for `robot.resume_filter`."""
        write_state(self._snapshot(), path)

    def _snapshot(self) -> State:
        now = self._tracker.filter
        readings = self._tracker.recent if self._state.started else self._waiting
        copies = tuple(replace(reading) for reading in readings)
        return replace(
            self._state,
            estimate=now.state,
            root=now.root,
            readings=copies,
            joint_range=self._state.joint_range.copy(),
        )

    def _reading(self, q: ArrayLike, values: ArrayLike | None, sigma: object) -> Reading | None:
        measurement = self._measurement
        if values is None and measurement.contact:
            values = np.zeros(len(measurement.columns))
        joints = _row(q, self.robot.joint_names, "q")
        read = _row(values, measurement.columns, "values")
        plainly_sound = read[0] and math.isfinite(read.dot(read) + joints.dot(joints))
        if not plainly_sound:
            if is_dropout(measurement, joints, read):
                return None
            if measurement.ends_in_quaternion and np.isnan(read[-4:]).any():
                read[-4:] = np.nan
        stated = self._state.sigma if sigma is None else noise.instrument_sigma(measurement, sigma)
        return reading_of(0, joints, read, stated)

    def _follow(self, centre: Floats, estimate: SquareRoot) -> None:
        robot, state = self.robot, self._state
        state.centre = centre
        problem = Problem.planned(robot, state.kind, np.zeros((1, len(robot.joint_names))))
        fit = Fit(problem.parameters, centre, centre, self._free)
        self._problem = guarded(replace(problem, encoder_sigma=state.encoder_sigma), fit)
        self._tracker = Tracker(self._problem, problem.series[0].views, fit)
        self._tracker.filter = estimate

    def _try_to_start(self) -> None:
        """Fit the waiting readings as a batch, and go on from there once it pins the set-up."""
        robot, state = self.robot, self._state
        q, values, sigmas = (
            np.array([getattr(x, key) for x in self._waiting]) for key in ("q", "values", "sigma")
        )
        values[:, : sigmas.shape[1]][np.isinf(sigmas)] = np.nan
        least = sigmas.min(axis=0)
        with np.errstate(invalid="ignore"):
            extra = np.nan_to_num(np.sqrt(sigmas**2 - least**2), posinf=0)
        readings = Readings(
            state.kind,
            q,
            values[:, None],
            sigma=least if state.sigma_known else None,
            row_sigma=extra if extra.any() else None,
            lines=np.arange(len(q)),
        )
        problem = Problem.of(robot, [readings], encoder_sigma=state.encoder_sigma)
        try:
            start = Estimator(named=self._free).start(problem)
            centre = state.centre.copy()
            centre[self._free] = np.where(problem.is_setup, start.values, centre)[self._free]
            start = replace(start, values=centre, centre=centre)
            fit = solve(guarded(problem, start), start)
        except (JobError, InputError):
            del self._waiting[: len(q) // 2 * (len(q) >= STARTS[-1])]
            return
        spare = np.isfinite(sigmas).sum() - fit.spent[0].sum()
        enough = spare > (10 if state.sigma_known else 60)
        if len(q) >= STARTS[-1] or (enough and pins_setup(problem, fit)):
            state.started, self._waiting = True, []
            state.sigma = state.sigma if state.sigma_known else fit.weightings[0].sigma
            self._follow(centre, state_of(fit))
