"""From a problem to a fit: choose what is free, place the set-up, and solve by one method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symcal.errors import InputError, listing
from symcal.runtime import observability
from symcal.runtime.arrays import Floats, Ints
from symcal.runtime.description import has_role
from symcal.runtime.filtering import filter_tables
from symcal.runtime.problem import Problem
from symcal.runtime.pruning import independent
from symcal.runtime.sampling import sample
from symcal.runtime.selection import select_terms
from symcal.runtime.solver import Fit, require_reached, solve
from symcal.runtime.starts import place

METHODS = ("map", "gauss-newton", "kalman")
ERRORS = ("auto", "geometric", "offsets")


@dataclass(frozen=True, eq=False)
class Estimator:
    method: str = "map"
    errors: str = "geometric"
    named: Ints | None = None  # the robot's parameters that the user set free
    payload: float | None = None

    @property
    def selects_terms(self) -> bool:
        return self.errors == "auto" and self.method == "map" and self.named is None

    def without_terms(self) -> Estimator:
        return replace(self, errors="geometric") if self.errors == "auto" else self

    def free(self, problem: Problem) -> Ints:
        seen = np.unique(np.concatenate([problem.slots(series) for series in problem.series]))
        if self.named is not None:
            return np.union1d(self.named, seen[np.isin(problem.originals[seen], self.named)])
        if self.errors == "offsets":
            return seen[~has_role(problem.parameters, "geometry")[seen]]
        return seen

    def start(self, problem: Problem) -> Fit:
        """The nominal robot in its set-up. The set-up's priors are centred where it was placed."""
        free = self.free(problem)
        if not len(free):
            raise InputError("no parameter is left to fit; set some free")
        glance = problem.thinned(2000)
        require_reached(glance, glance.all_residuals(problem.nominal, ()))
        values = place(problem, free)
        return Fit(problem.parameters, values, values, free)

    def baseline(self, problem: Problem, start: Fit) -> Fit:
        """The nominal robot with the best set-up, against which a calibration is measured."""
        setup = start.free[problem.is_setup[start.free]]
        return solve(problem.thinned(2000), replace(start, free=setup)) if len(setup) else start

    def fit(self, problem: Problem, start: Fit) -> Fit:
        """`start` is from `start`, or an earlier fit to some of the same rows."""
        problem = guarded(problem, start)
        if self.method == "gauss-newton":
            return solve(problem, self._pruned(problem, start), prior=False)
        if self.method == "kalman":
            return filter_tables(problem, start)
        if self.selects_terms and not start.gains:
            start = select_terms(problem, solve(problem, start), self.payload)
        return solve(problem, start)

    def _pruned(self, problem: Problem, start: Fit) -> Fit:
        """Without a prior, only an independent set can be fitted."""
        free = start.free
        # First what no poses could tell apart, so that the choice is the same for any table.
        for tables in (
            observability.spread_out(problem, start.values),
            problem.thinned(2000).series,
        ):
            matrix = observability.stacked_jacobian(problem, tables, start.values, free)
            free = free[independent(matrix, [problem.parameters[i] for i in free])]
        dropped = np.setdiff1d(start.free, free)
        if self.named is not None and len(dropped):
            names = listing(problem.parameters[i].name for i in dropped)
            raise InputError(
                f"these readings cannot tell {names} from the other free parameters; "
                "hold them, or use the method map"
            )
        return replace(start, free=free)


def require_enough(problem: Problem, start: Fit) -> None:
    """Refuse fewer distinct values than there are identifiable parameters."""
    problem = problem.thinned(5000)
    poses, values = 0, len(problem.spacings)
    for series, groups in zip(problem.series, problem.pose_groups(), strict=True):
        _, first = np.unique(groups * len(series.views) + series.view_of, return_index=True)
        poses, values = poses + len(np.unique(groups)), values + int((~series.missing[first]).sum())
    if values >= len(start.free):
        return
    # Contacts too are judged at poses all over: too few of their own would show too low a rank.
    free_moving = [
        replace(s, measurement=replace(s.measurement, contact=False)) for s in problem.series
    ]
    everywhere = replace(problem, series=tuple(free_moving))
    rank = observability.rank(observability.spread_jacobian(everywhere, start.values, start.free))
    if values < rank:
        raise InputError(
            f"too few rows: {poses} distinct pose(s) give {values} values for {rank} identifiable "
            f"parameters; measure at least {-(-rank * poses // max(values, 1))} poses, "
            "or set fewer parameters free"
        )


def guarded(problem: Problem, fit: Fit) -> Problem:
    """`problem`, knowing how the robot's size depends on its parameters if contacts need that."""
    contacts = [view for s in problem.series if s.measurement.contact for view, _ in s.by_view()]
    if not contacts:
        return problem
    # A contact's values grow in proportion when all lengths do. Find the least change that does it.
    robot, kind, slots = problem.robot, contacts[0].kind, np.array(contacts[0].slots)
    own = np.array(robot._measurement(kind).parameters, np.intp)
    own = own[np.isin(slots[own], fit.free) & [problem.parameters[i].unit == "m" for i in own]]
    q = sample(robot, observability.SPREAD, seed=None)
    values, jacobian = robot._run(kind, q, fit.centre[slots], own)
    scaled = jacobian.reshape(values.size, -1) * robot.prior_sigma[own]
    change: Floats = np.linalg.lstsq(scaled, values.ravel(), rcond=1e-9)[0]
    if np.linalg.norm(scaled @ change - values.ravel()) > 1e-2 * np.linalg.norm(values):
        return problem  # held lengths or a prismatic joint fix the size
    change *= ~problem.is_setup[own]
    growth = np.zeros(len(problem.parameters))
    growth[slots[own]] = change / robot.prior_sigma[own] / (change @ change or 1)
    return replace(problem, growth=growth)
