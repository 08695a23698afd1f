"""A least-squares problem over readings: its residuals, and its normal equations block by block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symcal.runtime import noise
from symcal.runtime.arrays import Floats, Ints, Mask, aligned
from symcal.runtime.description import SETUP, Measurement, Parameter, has_role
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.layout import Layout, Spacing, View
from symcal.runtime.readings import Readings
from symcal.runtime.terms import Term, bases, runs_by_joint, true_joints

# The poses whose Jacobian exists at once. An odd number of cache lines keeps its columns apart
# in the cache, and terms have more overhead to spread.
_BLOCK, _BLOCK_WITH_TERMS = 8 * 65, 8 * 385
_MOST_KEPT = 5_000_000  # values of basis functions
SPACING_SIGMA = 1e-5
_SAME_POSE = 0.0047  # m or rad; no round number, so that round joint values lie inside a cell


@dataclass(frozen=True, eq=False)
class Series:
    """One table with one row per marker and pose, sorted by view."""

    measurement: Measurement
    readings: Readings
    views: tuple[View, ...]
    view_of: Ints
    sigma: Floats | None  # if known
    _kept: dict[tuple[Term, ...], Floats] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.view_of)

    def __getitem__(self, rows: Ints | Mask) -> Series:
        return replace(self, readings=self.readings[rows], view_of=self.view_of[rows])

    def by_view(self, most: int | None = None) -> Iterator[tuple[View, slice]]:
        """The rows of each view that has any, cut into runs of at most `most`."""
        ends = np.searchsorted(self.view_of, np.arange(len(self.views) + 1)).tolist()
        for view, start, stop in zip(self.views, ends, ends[1:], strict=False):
            for first in range(start, stop, most or len(self) or 1):
                yield view, slice(first, min(first + (most or stop), stop))

    def bases(self, robot: Kinematics, terms: tuple[Term, ...], rows: slice) -> Floats:
        """A fit asks for the same ones again and again, so the latest are kept if they are few."""
        if len(self) * sum(term.size for term in terms) > _MOST_KEPT:
            return bases(robot, terms, self.readings[rows])
        if terms not in self._kept:
            self._kept.clear()
            self._kept[terms] = bases(robot, terms, self.readings)
        return self._kept[terms][:, rows]

    def posed(self, views: Sequence[tuple[int, Floats]]) -> Series:
        """The same instrument at other poses, given for each view by its index. Nothing is read."""
        q = np.concatenate([poses for _, poses in views])
        view_of = np.repeat([index for index, _ in views], [len(poses) for _, poses in views])
        unread = np.isnan(self.readings.values).all(axis=0) & bool(len(self))
        values = np.broadcast_to(np.where(unread, np.nan, 1.0), (len(q), len(unread)))
        readings = Readings(self.readings.kind, q, values, direction=np.zeros(q.shape))
        return replace(self, readings=readings, view_of=view_of)

    @cached_property
    def repeats(self) -> Ints | None:
        """The number of each row's pose, if many readings repeat another's."""
        poses = _pose_numbers([*self.readings.q.T, self.view_of])
        return poses if poses.max(initial=0) < 0.9 * len(poses) else None

    @cached_property
    def missing(self) -> Mask:
        """Which Jacobian rows of each reading were not measured."""
        absent = np.isnan(self.readings.values[:, : len(self.measurement.rows)])
        for stated in (self.sigma, self.readings.row_sigma):
            if stated is not None:
                absent |= np.isinf(stated)
        return np.asarray(absent)


class _Block(NamedTuple):
    """`matrix` is laid out as (column, Jacobian row, pose), and whitened.

    Its columns are a spare one, the free values at `places`, and with joint terms, the joints.
    """

    rows: slice
    places: Ints
    matrix: Floats
    basis: Floats


@dataclass(frozen=True, eq=False)
class Problem:
    """Its vector of values holds `parameters`, then the coefficients of any joint terms."""

    robot: Kinematics
    parameters: tuple[Parameter, ...]
    originals: Ints  # the robot's parameter that each one is, or is a copy of
    series: tuple[Series, ...]
    spacings: tuple[Spacing, ...] = ()
    encoder_sigma: Floats | None = None
    # The gradient of the logarithm of the robot's size. Contacts are measured in units of that
    # size, or else a smaller robot would fit them better.
    growth: Floats | None = None

    @classmethod
    def of(
        cls,
        robot: Kinematics,
        tables: Sequence[Readings],
        spacings: Sequence[tuple[object, object, float]] = (),
        encoder_sigma: Floats | None = None,
    ) -> Problem:
        """From checked readings."""
        layout = Layout(robot)
        series = tuple(_flatten(robot, x, layout.views(i, x)) for i, x in enumerate(tables))
        known = tuple(each for given in spacings for each in layout.spacings(*given))
        originals = np.array(layout.originals, np.intp)
        return cls(robot, tuple(layout.parameters), originals, series, known, encoder_sigma)

    @classmethod
    def planned(cls, robot: Kinematics, kind: str, q: Floats, sigma: object = None) -> Problem:
        """For poses that are yet to be measured."""
        values = np.ones((len(q), 1, len(robot._measurement(kind).columns)))
        readings = Readings(kind, q, values, sigma=sigma, direction=np.zeros(q.shape))
        return cls.of(robot, [readings])

    @cached_property
    def nominal(self) -> Floats:
        return np.array([parameter.nominal for parameter in self.parameters])

    @cached_property
    def is_setup(self) -> Mask:
        return has_role(self.parameters, *SETUP)

    @cached_property
    def joint_range(self) -> Floats:
        """The least of each joint, the pose nearest to the median, and the greatest."""
        tables = [series.readings.q for series in self.series if len(series)]
        some = np.vstack([q[:: -(-len(q) // 1000)] for q in tables])
        typical = some[np.abs(some - np.median(some, axis=0)).max(axis=1).argmin()]
        lower = np.min([[column.min() for column in q.T] for q in tables], axis=0)
        upper = np.max([[column.max() for column in q.T] for q in tables], axis=0)
        return np.array([lower, typical, upper])

    def subset(self, rows: Sequence[Ints | Mask]) -> Problem:
        return replace(self, series=tuple(s[r] for s, r in zip(self.series, rows, strict=True)))

    def thinned(self, most: int) -> Problem:
        """With about `most` rows of each table at most, and some of every view."""
        if all(len(series) <= most for series in self.series):
            return self
        random, kept = np.random.default_rng(0), []
        for series in self.series:
            share, rows = min(most / max(len(series), 1), 1), [np.empty(0, np.intp)]
            for _, run in series.by_view():
                size = run.stop - run.start
                count = max(int(share * size), min(size, 20))
                rows.append(run.start + random.choice(size, count, replace=False))
            kept.append(np.sort(np.concatenate(rows)))
        return self.subset(kept)

    def pose_groups(self) -> list[Ints]:
        """For each table, a number for each row, which repeats of a pose share across tables."""
        q = np.concatenate([series.readings.q for series in self.series])
        groups = _pose_numbers(list(q.T))
        return np.split(groups, np.cumsum([len(series) for series in self.series])[:-1])

    def slots(self, series: Series) -> Ints:
        """The parameters on which the rows of `series` depend."""
        own = list(series.measurement.parameters)
        seen = [np.array(view.slots)[own] for view, _ in series.by_view()]
        return np.unique(np.concatenate([np.empty(0), *seen])).astype(np.intp)

    def residuals(self, series: Series, values: Floats, terms: Sequence[Term]) -> Floats:
        """Measured minus predicted, zero where missing, and NaN where out of reach."""
        residuals = np.empty(series.missing.shape, order="F")
        for view, rows in series.by_view(8192):
            q, _ = self._joints(series, rows, values, terms)
            predicted, _ = self.robot._run(view.kind, q, values.take(view.slots))
            measured = series.readings.values[rows]
            residuals[rows] = noise.difference(series.measurement, measured, predicted)
        residuals[series.missing] = 0
        if self._is_guarded(series):
            residuals /= self._size(values)
        return residuals

    def all_residuals(self, values: Floats, terms: Sequence[Term]) -> list[Floats]:
        return [self.residuals(series, values, terms) for series in self.series]

    def encoder_spread(self, series: Series, values: Floats) -> Floats | None:
        if self.encoder_sigma is None or not len(series):
            return None
        q, sigma = series.readings.q, self.encoder_sigma
        parts = [
            noise.encoder_spread(self.robot, view.kind, q[rows], values.take(view.slots), sigma)
            for view, rows in series.by_view()
        ]
        return np.concatenate(parts)  # type: ignore[arg-type]

    def jacobian(
        self, series: Series, values: Floats, terms: Sequence[Term], free: Ints, weights: Floats
    ) -> Floats:
        """The whole whitened Jacobian of a small series, of shape (n, rows, free)."""
        whole = np.zeros((*series.missing.shape, len(free)))
        weights = np.broadcast_to(weights, (len(series), *weights.shape[1:]))
        for block in self._blocks(series, values, terms, free, weights):
            whole[block.rows, :, block.places] = block.matrix[1 : 1 + len(block.places)].T
            for joint, run in runs_by_joint(terms):
                chained = block.matrix[len(block.places) + 1 + joint] * block.basis[run, None]
                whole[block.rows, :, len(free) - len(block.basis) :][..., run] = chained.T
        return whole

    def normal_equations(
        self,
        series: Series,
        values: Floats,
        terms: Sequence[Term],
        free: Ints,
        weights: Floats,
        residuals: Floats,
    ) -> Floats:
        """[J r]^T [J r] for each unit group, whitened by `weights`."""
        groups, white = noise.unit_groups(series.measurement), noise.whiten(weights, residuals)
        grams = np.zeros((len(groups), len(free) + 1, len(free) + 1))
        for block in self._blocks(series, values, terms, free, weights):
            index = np.concatenate([[len(free)], block.places])
            block.matrix[0] = white[block.rows].T
            for gram, group in zip(grams, groups, strict=True):
                own, slopes = block.matrix[: len(index), group], block.matrix[len(index) :, group]
                flat = own.reshape(len(index), -1)
                gram[index[:, None], index] += flat @ flat.T
                if terms:
                    _add_terms(gram, index, own, slopes, block.basis, terms)
        if self.growth is not None and self._is_guarded(series):
            change = np.eye(len(free) + 1) / self._size(values)
            change[-1] = [*np.pad(self.growth, (0, len(values) - len(self.growth)))[free], 1]
            grams = change.T @ grams @ change
        return grams

    def spacing_rows(self, values: Floats) -> Floats:
        """[J r] of the known spacings, whitened, with a column for every value."""
        rows = np.zeros((len(self.spacings), len(values) + 1))
        for row, spacing in zip(rows, self.spacings, strict=True):
            first, second = list(spacing.first), list(spacing.second)
            between = values[first] - values[second]
            length = np.linalg.norm(between)
            row[first] = between / (length or 1)
            row[second], row[-1] = -row[first], spacing.distance - length
        return rows / SPACING_SIGMA

    def _blocks(
        self, series: Series, values: Floats, terms: Sequence[Term], free: Ints, weights: Floats
    ) -> Iterator[_Block]:
        place = np.full(len(values), -1)
        place[free] = np.arange(len(free))
        own = np.array(series.measurement.parameters, np.intp)
        joints = self.robot._joint_columns[: len(self.robot.joint_names) * bool(terms)]
        for view, rows in series.by_view(_BLOCK_WITH_TERMS if terms else _BLOCK):
            slots = np.array(view.slots, np.intp)
            wanted = own[place[slots[own]] >= 0]
            columns = np.concatenate([wanted, joints])
            q, basis = self._joints(series, rows, values, terms)
            matrix = aligned((1 + len(columns), len(series.measurement.rows), len(q)))
            out = np.empty((len(series.measurement.columns), len(q))).T, matrix[1:].T
            self.robot._run(view.kind, q, values[slots], columns, out)
            noise.whiten(weights[rows], out[1], out[1])
            yield _Block(rows, place[slots[wanted]], matrix, basis)

    def _joints(
        self, series: Series, rows: slice, values: Floats, terms: Sequence[Term]
    ) -> tuple[Floats, Floats]:
        q = series.readings.q[rows]
        if not terms:
            return q, np.empty((0, len(q)))
        basis = series.bases(self.robot, tuple(terms), rows)
        return true_joints(terms, basis, q, values), basis

    def _is_guarded(self, series: Series) -> bool:
        return self.growth is not None and series.measurement.contact

    def _size(self, values: Floats) -> float:
        assert self.growth is not None
        return float(np.exp(self.growth @ (values[: len(self.nominal)] - self.nominal)))


def _pose_numbers(columns: Sequence[Floats | Ints]) -> Ints:
    """Number the distinct poses from 0."""
    mixers = np.random.default_rng(0).integers(1 << 62, size=len(columns))
    keys = np.zeros(len(columns[0]), np.int64)
    for column, mixer in zip(columns, mixers, strict=True):
        keys += np.rint(np.clip(column, -1e9, 1e9) / _SAME_POSE).astype(np.int64) * mixer
    return np.unique(keys, return_inverse=True)[1]


def _add_terms(
    gram: Floats, index: Ints, own: Floats, slopes: Floats, basis: Floats, terms: Sequence[Term]
) -> None:
    """Add the joint terms' part of the normal equations, without forming their columns.

    A column is a joint's slope times a basis function. So the Jacobian's rows are summed first,
    once for each pair of joints, and the large products run over poses alone.
    """
    runs = runs_by_joint(terms)
    first = len(gram) - 1 - len(basis)
    among, beside = gram[first:-1, first:-1], np.empty((len(basis), len(index)))
    for i, (joint, run) in enumerate(runs):
        beside[run] = basis[run] @ np.einsum("crn,rn->cn", own, slopes[joint]).T
        for other, other_run in runs[: i + 1]:
            part = basis[other_run] * (slopes[joint] * slopes[other]).sum(axis=0) @ basis[run].T
            among[other_run, run] += part
            among[run, other_run] += part.T * (other_run != run)
    gram[first:-1, index] += beside
    gram[index, first:-1] += beside.T


def _flatten(robot: Kinematics, readings: Readings, views: list[tuple[View, Ints]]) -> Series:
    measurement = robot._measurement(readings.kind)
    counts = [len(rows) for _, rows in views]
    view_of = np.repeat(np.arange(len(views)), counts)
    if counts == [len(readings)]:  # the usual case, and a copy of a large table is dear
        flat = replace(readings, values=readings.values[:, 0])
    else:
        rows = np.concatenate([rows for _, rows in views])
        markers = np.repeat([view.marker for view, _ in views], counts)
        flat = replace(readings[rows], values=readings.values[rows, markers])
    sigma = None if readings.sigma is None else noise.instrument_sigma(measurement, readings.sigma)
    return Series(measurement, flat, tuple(view for view, _ in views), view_of, sigma)
