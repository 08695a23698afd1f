"""Say in words what is wrong with a set of readings, or with the fit to them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from symcal.errors import InputError, listing
from symcal.runtime import noise
from symcal.runtime.arrays import Floats
from symcal.runtime.problem import Problem, Series
from symcal.runtime.readings import name_rows
from symcal.runtime.solver import Fit
from symcal.runtime.starts import place
from symcal.runtime.wording import amount

_STILL = {"rad": 2e-3, "m": 2e-4}
_NARROW = {"rad": np.radians(15), "m": 0.03}
_SCALES = {"millimetres": ("mm", 1e3), "centimetres": ("cm", 1e2), "inches": ("in", 39.37)}
_POOR_NOISE = 200  # times the typical: 10 mm for a position
_POOR_DEVIATION = 25  # prior sigmas: 25 mm or 3 degrees in a URDF


def require_si(problem: Problem) -> None:
    """Refuse lengths that spread far wider or narrower than the robot's motion allows."""
    for series in problem.thinned(2000).series:
        measurement, source = series.measurement, series.readings.source or "the readings"
        if measurement.contact or len(series) < 3:
            continue
        robot = problem.robot
        predicted, _ = robot._run(measurement.name, series.readings.q, robot.nominal)
        spreads = {
            measurement.units[group.start]: [
                _spread(x[:, group]) for x in (series.readings.values, predicted)
            ]
            for group in noise.unit_groups(measurement)
        }
        read, moved = spreads.get("m", (0.0, 0.0))
        # An unknown tool may add a metre or so to the motion of the flange.
        if read > 10 * moved + 3:
            name = min(_SCALES, key=lambda x: abs(np.log(read / (moved + 1e-3) / _SCALES[x][1])))
            raise InputError(
                f"{source}: the measurements spread over {read:.0f} m where the robot moves "
                f"{moved:.2f} m, so they look like {name}; say so with --length-unit "
                f"{_SCALES[name][0]}"
            )
        if 0 < read < moved / 100 and len(measurement.rows) > 1:
            raise InputError(
                f"{source}: the measurements spread over {amount(read, 'm')} where the robot moves "
                f"{amount(moved, 'm')}; if they are in metres, drop --length-unit"
            )
        if "N" in spreads and spreads.get("N m", [0])[0] > 5 * spreads["N"][0] > 0:
            raise InputError(
                f"{source}: the torques look like N mm; head their columns tx [N mm] and so on"
            )


def _spread(values: Floats) -> float:
    values = values[:, np.isfinite(values).any(axis=0)]
    values = values[np.isfinite(values).all(axis=1)]
    if not values.size:
        return 0.0
    return float(np.median(np.linalg.norm(values - np.median(values, axis=0), axis=1)))


def diagnose(problem: Problem, start: Fit, fit: Fit) -> tuple[list[str], bool]:
    """Notes on `fit`, and whether it is poor. `start` is the nominal robot in its set-up."""
    problem = problem.thinned(2000)
    shifts = [note for series in problem.series for note in _shift(problem, series, fit)]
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
    unstated = replace(problem, series=tuple(replace(s, sigma=None) for s in problem.series))
    if _misfit(unstated, problem.all_residuals(start.values, ())) < 0.1:
        notes.append("the nominal robot already matches to microns: are these commanded poses?")
    return notes + list(_ranges(problem)), poor


def _misfit(problem: Problem, residuals: list[Floats]) -> float:
    """The worst table's median residual, in units of the typical noise or a larger stated one."""
    sizes = [0.0]
    for series, residual in zip(problem.series, residuals, strict=True):
        usual = np.maximum(series.measurement.noise, 0 if series.sigma is None else series.sigma)
        squares = np.square(np.nan_to_num(residual, nan=1e9) / usual).mean(axis=1)
        sizes += [float(np.median(squares)) ** 0.5] if len(series) else []
    return max(sizes)


def mistakes(problem: Problem, start: Fit) -> list[str]:
    """Try the usual slips in a table's joints, and name those that make the nominal robot fit."""
    problem = problem.thinned(100)
    names = problem.robot.joint_names

    def misfit(order: Floats, zero: Floats) -> float:
        series = (
            replace(s, readings=replace(s.readings, q=s.readings.q @ order + zero))
            for s in problem.series
        )
        changed = replace(problem, series=tuple(series))
        if not all(np.isfinite(r).all() for r in changed.all_residuals(problem.nominal, ())):
            return np.inf
        return _misfit(changed, changed.all_residuals(place(changed, start.free), ()))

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
    names, turns = problem.robot.joint_names, [x.unit == "rad" for x in problem.robot._joints]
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
    for joint, travel in zip(problem.robot._joints, upper - lower, strict=True):
        if travel < _STILL.get(joint.unit, 0):
            yield f"{joint.name} never moved, so the calibration holds only at that one value of it"
        elif travel < min(_NARROW.get(joint.unit, 0), (joint.upper - joint.lower) / 4):
            yield (
                f"{joint.name} moved through only {amount(travel, joint.unit)}: too narrow a "
                "range to trust beyond it"
            )


def _shift(problem: Problem, series: Series, fit: Fit) -> Iterator[str]:
    """Look for the row at which giving the instrument a second place explains the most."""
    movable = fit.free[fit.free_with_role("instrument")]
    movable = np.intersect1d(movable, problem.slots(series))
    if len(series) < 24 or not 0 < len(movable) <= 12:
        return
    order = np.argsort(series.readings.lines, kind="stable")
    weights = noise.whitener(np.where(series.missing, np.inf, series.measurement.noise), None)
    slopes = problem.jacobian(series, fit.values, (), movable, weights)[order]
    residuals = noise.whiten(weights, problem.residuals(series, fit.values, fit.terms))[order]
    cuts = np.arange(8, len(series) - 7)
    grams = np.cumsum(slopes.swapaxes(1, 2) @ slopes, axis=0)
    pulls = np.cumsum(np.einsum("nij,ni->nj", slopes, residuals), axis=0)
    ridge = 1e-9 * np.trace(grams[-1]) * np.eye(len(movable))
    sides = [
        (grams[cuts - 1], pulls[cuts - 1]),
        (grams[-1] - grams[cuts - 1], pulls[-1] - pulls[cuts - 1]),
    ]
    steps = [np.linalg.solve(gram + ridge, pull[..., None])[..., 0] for gram, pull in sides]
    explained = [(step * pull).sum(axis=1) for step, (_, pull) in zip(steps, sides, strict=True)]
    best = np.add(*explained).argmax()
    early = (np.arange(len(series)) < cuts[best])[:, None]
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
            f"{name_rows(series.readings, order[cuts[best], None])}; "
            "split the table there, so that each part gets its own frame"
        )
