"""`Calibration`: the result of a job, and the calibrated model that it amounts to."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, warn
from symcal.runtime.arrays import Floats, as_floats
from symcal.runtime.blind_spots import Expected
from symcal.runtime.compensation import Compensation, compensate
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.layout import View
from symcal.runtime.readings import Readings, name_rows, require_joints, with_conditions
from symcal.runtime.solver import Gain
from symcal.runtime.terms import Term, bases, true_joints
from symcal.runtime.wording import Printable, amount, figure, shown, table


@dataclass(frozen=True)
class Estimate:
    """One parameter, in SI. A held one keeps its prior as its `sigma`."""

    value: float
    nominal: float
    sigma: float
    unit: str
    prior_sigma: float
    fitted: bool


@dataclass(frozen=True)
class Statistics:
    mean: float
    rms: float
    max: float

    @classmethod
    def of(cls, errors: Floats) -> Statistics:
        return cls(float(errors.mean()), float(np.sqrt(np.mean(errors**2))), float(errors.max()))


@dataclass(frozen=True)
class Errors:
    """Lengths of the errors of one quantity on held-out rows, outliers apart.

    `before` is the nominal robot, with only the instrument and the tool placed.
    """

    table: int
    quantity: str
    unit: str
    rows: int
    before: Statistics
    after: Statistics


@dataclass(frozen=True)
class TableFit:
    """`outliers` are lines of the file, or else rows from 0. `sigma` is the noise."""

    source: str
    kind: str
    rows: int
    dropouts: int
    outliers: tuple[int, ...]
    sigma: tuple[float, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Printable):
    """A calibrated robot. Print it for a summary.

    Attributes
    ----------
    parameters : dict of str to Estimate
        The robot's own, then copies of its set-up (`name@owner`), then joint-space coefficients.
    covariance : ndarray
        Of the `parameters` that are not joint-space coefficients, in order. Zero for held ones.
    held_out : tuple of Errors
        Empty if there were too few poses to spare any.
    expected : Expected or None
        The position error that the remaining uncertainty implies, and the blind spots.
    gains : tuple of Gain
    notes : tuple of str
        Reasons to distrust the fit, and their likely causes.
    poor : bool
        Whether the model fails to explain the readings.
    """

    robot: Kinematics
    method: str
    parameters: dict[str, Estimate]
    covariance: Floats
    views: tuple[View, ...]
    tables: tuple[TableFit, ...]
    joints_measured: Floats  # the least of each, a typical pose, and the greatest
    terms: tuple[Term, ...] = ()
    held_out: tuple[Errors, ...] = ()
    expected: Expected | None = None
    gains: tuple[Gain, ...] = ()
    notes: tuple[str, ...] = ()
    poor: bool = False
    _work: Any = field(default=None)  # for the report; not saved

    @property
    def values(self) -> Floats:
        """The robot's own parameters, for `robot.predict`. Joint-space errors are not in them."""
        return self._all_values[: len(self.robot.nominal)]

    @property
    def _all_values(self) -> Floats:
        return np.array([estimate.value for estimate in self.parameters.values()])

    @property
    def _coefficients(self) -> Floats:
        return self._all_values[len(self.covariance) :]

    def predict(
        self,
        q: ArrayLike | Readings,
        kind: str | None = None,
        *,
        table: int = 0,
        marker: int = 0,
    ) -> Floats:
        """What the instrument would read on the real robot. For a contact, the tool's position.

        Parameters
        ----------
        q : array_like of shape (n, joints), or Readings
            Backlash goes by the order of the rows. Readings can state directions and temperatures.
        kind : str, optional
            By default, that of the table.
        table, marker : int
            Whose instrument frame and tool point to use, counting from 0.
        """
        if not isinstance(q, Readings):
            q = as_floats(q, "q")
            if q.shape == (len(self.robot.joint_names),):
                return self.predict(q[None], kind, table=table, marker=marker)[0]
        readings = self._conditions(q)
        kind, vector = self._seen_as(kind, table, marker)
        self._warn_of_limits(readings)
        values = self.robot._run(kind, self._true_joints(readings), vector)[0]
        if (lost := ~np.isfinite(values).all(axis=1)).any():
            raise self.robot._out_of_reach(name_rows(readings, lost))
        return values

    def compensate(
        self,
        q: ArrayLike | Readings | None = None,
        targets: ArrayLike | None = None,
        *,
        frame: str = "instrument",
    ) -> Compensation:
        """The joint values that put the real robot where it should be.

        Parameters
        ----------
        q : array_like of shape (n, joints), or Readings, optional
            Joint values meant for the nominal robot. With `targets`, they only choose the branch,
            and one row may serve for all; the default is then the branch that was measured.
        targets : array_like, shape (n, 3) or (n, 7), optional
            Positions or poses of the tool.
        frame : {"instrument", "base"}
            The frame of `targets`.
        """
        return compensate(self, q, targets, frame)

    def _conditions(self, q: ArrayLike | Readings) -> Readings:
        readings = with_conditions(self.robot, q if isinstance(q, Readings) else Readings("", q))
        require_joints(readings)
        return readings

    def _seen_as(self, kind: str | None, table: int, marker: int) -> tuple[str, Floats]:
        views = [view for view in self.views if (view.table, view.marker) == (table, marker)]
        if not views:
            raise InputError(f"this calibration has no table {table} with a marker {marker}")
        measurement = self.robot._measurement(kind or views[0].kind)
        if measurement.contact:
            measurement = self.robot._position or measurement
        return measurement.name, self._all_values.take(views[0].slots)

    def _true_joints(self, readings: Readings) -> Floats:
        if not self.terms or not len(readings):
            return np.asarray(readings.q)
        values = self._all_values
        blocks = (readings[start : start + 4096] for start in range(0, len(readings), 4096))
        return np.concatenate(
            [true_joints(self.terms, bases(self.robot, self.terms, x), x.q, values) for x in blocks]
        )

    def _warn_of_limits(self, readings: Readings) -> None:
        if readings.temperature is None and any(x.effect == "temperature" for x in self.terms):
            warn("no temperature is given, so the middle of the measured range is assumed")
        beyond = {}
        for term in (x for x in self.terms if x.effect == "curve"):
            outside = np.abs(readings.q[:, term.joint] - term.middle) > term.reach + 1e-3
            if outside.any():
                beyond[self.robot.joint_names[term.joint]] = outside
        if beyond:
            rows = np.any(list(beyond.values()), axis=0)
            warn(
                f"{rows.sum()} pose(s) lie outside the measured range of {', '.join(beyond)}, "
                "where the error curves fade out and accuracy is lower: "
                f"{name_rows(readings, rows)}"
            )

    def __str__(self) -> str:
        fitted = sum(estimate.fitted for estimate in self.parameters.values())
        lines = [
            f"{self.robot.name}: {fitted} of {len(self.parameters)} parameters fitted "
            f"({self.method})"
        ]
        for each in self.tables:
            counts = [(each.dropouts, "dropouts"), (len(each.outliers), "outliers")]
            extras = "".join(f", {count} {what}" for count, what in counts if count)
            lines.append(
                f"  {each.source or 'table'}: {each.rows} rows of {each.kind}{extras}; noise "
                f"{self._noise_text(each)}"
            )
        parts = ["\n".join(lines), self._held_out_text()]
        if self.gains and not self.terms:
            parts.append("Error terms: none beyond the geometry is borne out by these readings.")
        elif self.gains:
            rows = [(f"  {name}", *figures) for name, *figures in self._gain_rows()]
            parts.append(table([("Error terms", "rms residual", "log evidence"), *rows]))
        parts += [str(self.expected)] if self.expected else []
        verdict = [f"Verdict: {self._verdict()[1]}", *(f"  - {note}" for note in self.notes)]
        return "\n\n".join([*parts, "\n".join(verdict)])

    def _verdict(self) -> tuple[str, str]:
        if self.poor:
            return "poor", "do not use this calibration until the cause of its poor fit is found."
        if not self.held_out:
            return "doubtful", "unverified, as no poses were held out."
        first = self.held_out[0]
        if first.after.mean > 0.95 * first.before.mean:
            return "doubtful", "on held-out poses this is no better than the nominal robot."
        before, after = (amount(each.mean, first.unit) for each in (first.before, first.after))
        gain = f"the held-out error falls from {before} to {after}"
        unseen = self.expected.unseen if self.expected else 0
        if unseen > 1e-5:
            left = amount(unseen, "m")
            return "doubtful", f"{gain}, but about {left} of position error stays unseen."
        if self.notes:
            return "doubtful", f"{gain}, with reservations."
        return "good", f"trust it within the measured range: {gain}."

    def _gain_rows(self) -> list[tuple[str, str, str]]:
        return [(g.name, amount(g.residual, g.unit), f"{g.evidence:+.0f}") for g in self.gains]

    def _noise_text(self, fit: TableFit) -> str:
        units = self.robot._measurement(fit.kind).units
        return ", ".join(
            amount(fit.sigma[units.index(unit)], unit) for unit in dict.fromkeys(units)
        )

    def _held_out_text(self) -> str:
        if not self.held_out:
            return "No held-out errors: no poses were spared."
        rows = [("Held-out error", "rows", "before: mean", "max", "after: mean", "max")]
        for errors in self.held_out:
            unit, factor = shown(errors.unit)
            prefix = f"table {errors.table + 1}, " if len(self.tables) > 1 else ""
            a, b, c, d = (
                figure(x * factor) for s in (errors.before, errors.after) for x in (s.mean, s.max)
            )
            rows.append((f"  {prefix}{errors.quantity} [{unit}]", str(errors.rows), a, b, c, d))
        return table(rows)
