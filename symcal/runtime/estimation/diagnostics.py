"""Say in words what is wrong with a set of readings, or with the fit to them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from symcal.errors import listing
from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.formatting import amount
from symcal.runtime.estimation.initial_guess import initial_guess
from symcal.runtime.problem.normal_equations import dense_jacobian
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.state import Fit, State
from symcal.runtime.problem.whitening import Whitener, stacked

_STILL = {"rad": 2e-3, "m": 2e-4}
_NARROW = {"rad": np.radians(15), "m": 0.03}
_POOR_NOISE = 200  # times the typical: 10 mm for a position
_POOR_DEVIATION = 25  # prior sigmas: 25 mm or 3 degrees in a URDF


def diagnose(problem: Problem, start: State, fit: Fit) -> tuple[list[str], bool]:
    """Notes on `fit`, and whether it is poor. `start` is the nominal robot in its set-up."""
    problem = problem.subsample(2000)
    shifts = [note for table in problem.tables for note in _shift(problem, table, fit)]
    strays = [
        x.name
        for x, value in zip(problem.parameters, fit.values, strict=False)
        if not x.is_setup and abs(value - x.nominal) > _POOR_DEVIATION * x.sigma
    ]
    residuals = problem.all_residuals(fit.values, fit.terms)
    misfit = _misfit(problem, residuals)
    suspect = strays or misfit > _POOR_NOISE / 20
    causes = mistakes(problem, start) if suspect else []
    poor = bool(causes or shifts or strays or misfit > _POOR_NOISE)
    notes = causes + shifts
    if poor and not notes:
        far = f", and takes {listing(strays, 4)} far from nominal" if strays else ""
        notes.append(
            f"the fit misses by {misfit:.3g} times the usual noise{far}: check the model and its "
            "tip, the units, and that each row pairs joints with their own measurement"
        )
    unstated = problem.with_tables(replace(table, sigma=None) for table in problem.tables)
    if _misfit(unstated, problem.all_residuals(start.values, ())) < 0.1:
        notes.append("the nominal robot already matches to microns: are these commanded poses?")
    return notes + list(_ranges(problem)), poor


def _misfit(problem: Problem, residuals: list[Floats]) -> float:
    """The worst table's median residual, in units of the typical noise or a larger stated one."""
    sizes = [0.0]
    for table, residual in zip(problem.tables, residuals, strict=True):
        usual = np.maximum(table.measurement.noise, 0 if table.sigma is None else table.sigma)
        squares = np.square(np.nan_to_num(residual, nan=1e9) / usual).mean(axis=(1, 2))
        sizes += [float(np.median(squares)) ** 0.5] if len(table) else []
    return max(sizes)


def mistakes(problem: Problem, start: State) -> list[str]:
    """Try the usual slips in a table's joints, and name those that make the nominal robot fit."""
    problem = problem.subsample(100)
    names = problem.robot.joint_names

    def misfit(order: Floats, zero: Floats) -> float:
        changed = problem.with_tables(
            replace(x, poses=replace(x.poses, q=x.poses.q @ order + zero)) for x in problem.tables
        )
        if not all(np.isfinite(r).all() for r in changed.all_residuals(problem.nominal, ())):
            return np.inf
        return _misfit(changed, changed.all_residuals(initial_guess(changed, start.free), ()))

    order, zero, found = np.eye(len(names)), np.zeros(len(names)), []
    first = level = misfit(order, zero)
    slips = list(_slips(problem))
    for _ in range(3):  # each slip that is mended may uncover another
        left = np.array(
            [misfit(order @ matrix, zero @ matrix + shift) for _, matrix, shift in slips]
        )
        if not left.min() < 0.8 * level:
            break
        # Some slips move the tool alike, such as half a turn of one wrist joint and the sign of
        # the next. The readings cannot choose between those.
        alike = [slips[i] for i in np.flatnonzero(left <= 1.01 * left.min())]
        _, matrix, shift = alike[0]
        order, zero, level = order @ matrix, zero @ matrix + shift, left.min()
        found.append(", or else ".join(text for text, _, _ in alike[:2]))
    return found if level < first / 4 else []


def _slips(problem: Problem) -> Iterator[tuple[str, Floats, Floats]]:
    """Each as its message, and the matrix and the shift that mend the joints."""
    names, turns = problem.robot.joint_names, [x.unit == "rad" for x in problem.robot.joints]
    same, none = np.eye(len(names)), np.zeros(len(names))
    for text, power in (("degrees, not radians", 1), ("radians, not degrees", -1)):
        scaled = np.diag(np.where(turns, (np.pi / 180) ** power, 1))
        yield f"the joint angles look like {text}; see --angle-unit", scaled, none
    yield "the joints' columns look to be in reverse order", same[::-1], none
    by_name = same[np.argsort(names)]
    yield "the joints' columns look to be in alphabetical order, as ROS lists them", by_name, none
    for j, name in enumerate(names):
        yield f"the sign of {name} looks reversed", same - 2 * np.diag(same[j]), none
    for j, degrees in itertools.product(np.flatnonzero(turns).tolist(), (90, 180, -90)):
        shift = same[j] * np.radians(degrees)
        yield f"the zero of {names[j]} looks off by {degrees} degrees", same, shift
    for i, j in itertools.combinations(range(len(names)), 2):
        if j - i < 7:
            swapped, pair = same.copy(), f"{names[i]} and {names[j]}"
            swapped[[i, j]] = same[[j, i]]
            yield f"the order of the joints looks wrong: {pair} are swapped", swapped, none


def _ranges(problem: Problem) -> Iterator[str]:
    lower, _, upper = problem.joint_range
    for joint, travel in zip(problem.robot.joints, upper - lower, strict=True):
        if travel < _STILL.get(joint.unit, 0):
            yield f"{joint.name} never moved, so the calibration holds only at that one value of it"
        elif travel < min(_NARROW.get(joint.unit, 0), (joint.upper - joint.lower) / 4):
            yield (
                f"{joint.name} moved through only {amount(travel, joint.unit)}: too narrow a "
                "range to trust beyond it"
            )


def _shift(problem: Problem, table: Observations, fit: Fit) -> Iterator[str]:
    """Look for the row at which giving the instrument a second place explains the most."""
    movable = fit.free[fit.free_with_role("instrument")]
    movable = np.intersect1d(movable, problem.parameters_of(table))
    if len(table) < 24 or not 0 < len(movable) <= 12:
        return
    order = np.argsort(table.poses.lines, kind="stable")
    whitener = Whitener.of(np.where(table.missing, np.inf, table.measurement.noise))
    slopes = stacked(dense_jacobian(problem, table, fit.values, (), movable, whitener))[order]
    residuals = whitener(problem.residuals(table, fit.values, fit.terms)).reshape(len(table), -1)[
        order
    ]
    cuts = np.arange(8, len(table) - 7)
    normals = np.cumsum(slopes.swapaxes(1, 2) @ slopes, axis=0)
    gradients = np.cumsum(np.einsum("nij,ni->nj", slopes, residuals), axis=0)
    ridge = 1e-9 * np.trace(normals[-1]) * np.eye(len(movable))
    sides = [
        (normals[cuts - 1], gradients[cuts - 1]),
        (normals[-1] - normals[cuts - 1], gradients[-1] - gradients[cuts - 1]),
    ]
    steps = [
        np.linalg.solve(normal + ridge, gradient[..., None])[..., 0] for normal, gradient in sides
    ]
    explained = [
        (step * gradient).sum(axis=1) for step, (_, gradient) in zip(steps, sides, strict=True)
    ]
    best = np.add(*explained).argmax()
    early = (np.arange(len(table)) < cuts[best])[:, None]
    moves = np.where(early, steps[0][best], steps[1][best])
    left = residuals - np.einsum("nij,nj->ni", slopes, moves)
    before, after = np.square(residuals).sum(axis=1), np.square(left).sum(axis=1)
    # Most rows of one side must gain: a few wild rows are no shift.
    typical_gain = max(
        np.median(before[side]) / (np.median(after[side]) + 1e-6)
        for side in (early[:, 0], ~early[:, 0])
    )
    hurdle = 60 * after.sum() / residuals.size + 0.3 * before.sum()
    if typical_gain > 3 and before.sum() - after.sum() > hurdle:
        yield (
            "the instrument seems to have shifted near "
            f"{table.poses.name_rows(order[cuts[best], None])}; "
            "split the table there, so that each part gets its own frame"
        )
