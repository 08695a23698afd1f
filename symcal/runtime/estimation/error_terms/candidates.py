"""The joint-space errors that are worth putting to the evidence.

Each effect proposes its own few terms. A curve's higher orders are too many for that, so they are
screened by a periodogram: the residuals' gradient by a joint, transformed over that joint's angle
and divided by the information on it. For pure noise each order then has a power of about 1. Where
a joint stands still for many rows, any error raises all orders alike, so the floor of the spectrum
is the yardstick if it is higher.

Reference: Scargle, "Studies in astronomical time series analysis II", Astrophysical Journal 263,
1982.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.estimation.error_terms.marginal_likelihood import CONVINCING
from symcal.runtime.joint_errors import JOINT_ERRORS
from symcal.runtime.joint_errors.curve import Curve
from symcal.runtime.joint_errors.drift import TIME_CONSTANTS, Drift, warm_up
from symcal.runtime.joint_errors.term import JointError, Survey, Term
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.state import Fit

_OCTAVES = (2, 4, 8, 16, 32, 64, 128, 256, 512)  # orders: cycles in a revolution of the joint
_BINS = 1 << 14  # 32 to a cycle of the highest order
_VALUES_A_CYCLE = 4  # distinct readings, without which an order cannot be told from others
_OVERSAMPLING = 0.8  # of the spacing at which orders become independent over a part of a revolution
_NARROWEST = 4  # orders in a band: fewer are found one by one
_ORDER_COST = 1.0  # log evidence that an order must earn, as there is room for only so many
_DRIFT_PROMISE = 7.0  # log evidence, which the best of all candidates gains by chance once in 300
_MIXED = 0.4  # the share of the time's variance that the joints must leave unexplained


def surveyed(problem: Problem, fit: Fit, measured: Floats, payload: float | None) -> Survey:
    information = _seen_by_joints(problem, fit, problem.all_residuals(fit.values))[2].sum(axis=0)
    poses = [table.poses for table in problem.tables if len(table)]
    return Survey(problem.robot, poses, measured, payload, information)


def proposed_terms(survey: Survey) -> list[JointError]:
    return [
        term
        for j in survey.seen
        for effect in JOINT_ERRORS.values()
        for term in effect.propose(survey, j)
    ]


def promising_curves(
    problem: Problem, survey: Survey, fit: Fit, residuals: Sequence[Floats], taken: Sequence[Term]
) -> list[tuple[float, Curve]]:
    """Bands and single orders that stand out in the residuals' spectrum, with their promise.

    There may not be room for all, so those come first that do most for the first quantity.
    """
    q, gradients, information, on_first = _seen_by_joints(problem, fit, residuals)
    shares = on_first.sum(axis=0) / np.maximum(information.sum(axis=0), 1e-300)
    found = []
    for j, (lower, upper) in survey.seen.items():
        period = Curve.period(survey, j)
        used = {
            round(f * period / (2 * np.pi)) for x in taken if x.joint == j for f in x.frequencies
        }
        bins = np.rint(q[:, j] / period * _BINS).astype(np.intp) % _BINS
        spectrum = np.abs(np.fft.rfft(np.bincount(bins, gradients[:, j], _BINS))) ** 2
        floor = np.median(spectrum[_OCTAVES[-1] : 4 * _OCTAVES[-1]]) / np.log(2)
        power = spectrum / max(information[:, j].sum(), floor, 1e-300)
        cover = min((upper - lower) / period, 1)
        highest = len(np.unique(bins // 4)) / (_VALUES_A_CYCLE * cover)
        stride = max(int(_OVERSAMPLING / cover), 1)
        for low, high in pairwise(_OCTAVES):
            orders = [k for k in range(low + 1, high + 1) if k <= highest and k not in used]
            band = [k for k in orders if k % stride == 0]
            peak = [orders[power[orders].argmax()]] if orders else []
            luck = np.log(len(orders) or 1)  # what being the best of so many is worth
            alone = [(_promise(power[peak]) - luck, peak)]
            best = max(_bands(power, band), alone, key=lambda x: sum(each[0] for each in x))
            found += [(p, Curve.of_orders(survey, j, x)) for p, x in best if p > CONVINCING / 2]
    return sorted(found, key=lambda pair: -pair[0] * shares[pair[1].joint] / pair[1].size ** 0.5)


def promising_drifts(problem: Problem, fit: Fit, residuals: Sequence[Floats]) -> Iterator[Drift]:
    """If anything in a table seems to drift, all that could: the evidence tells which does."""
    for table, weighting, residual in zip(problem.tables, fit.weightings, residuals, strict=True):
        if table.modes is None or table.poses.progress is None or not _is_mixed(table):
            continue
        effects = np.concatenate([problem.joint_jacobian(table, fit.values), table.modes], axis=3)
        effects = weighting.whitener(effects)
        gradient = np.einsum("nfij,nfi->nj", effects, weighting.whitener(residual))
        information = np.square(effects).sum(axis=(1, 2)) + 1e-300
        shapes = np.array([warm_up(table.poses.progress, x) for x in TIME_CONSTANTS])
        shapes -= shapes.mean(axis=1, keepdims=True)
        promise = np.square(shapes @ gradient) / (np.square(shapes) @ information) / 2
        if promise.max() > _DRIFT_PROMISE:
            for target in np.flatnonzero(information.sum(axis=0) > 1e-100).tolist():
                yield from (Drift.of(target, table.number, x) for x in TIME_CONSTANTS)


def _is_mixed(table: Observations) -> bool:
    """Whether the time of a reading says something that its joints do not."""
    q, progress = table.poses.q - table.poses.q.mean(axis=0), table.poses.progress
    assert progress is not None
    design = np.column_stack([np.ones(len(q)), q, q**2])
    if len(q) < 2 * design.shape[1]:
        return False
    left = progress - design @ np.linalg.lstsq(design, progress, rcond=None)[0]
    return bool(left @ left / (len(q) - design.shape[1]) > _MIXED * progress.var())


def _bands(power: Floats, orders: list[int]) -> list[tuple[float, list[int]]]:
    """`orders` in halves, quarters and so on, as far as their levels differ, with promises."""
    whole, half = [(_promise(power[orders]), orders)], len(orders) // 2
    if half < _NARROWEST:
        return whole
    return max(whole, _bands(power, orders[:half]) + _bands(power, orders[half:]), key=_worth)


def _worth(bands: list[tuple[float, list[int]]]) -> float:
    """Of those that would be kept."""
    return sum(max(promise - CONVINCING - _ORDER_COST * len(x), 0) for promise, x in bands)


def _promise(power: Floats) -> float:
    """The gain in log evidence from these orders, were they unlike all else in the model."""
    level = max(power.sum() / max(len(power), 1), 1)
    return float(len(power) * (level - 1 - np.log(level)))


def _seen_by_joints(problem: Problem, fit: Fit, residuals: Sequence[Floats]) -> list[Floats]:
    """For each pose and joint: its value, the residuals' gradient by it, the information on it,
    and the part of that which is from the first quantity."""
    parts = []
    for table, weighting, residual in zip(problem.tables, fit.weightings, residuals, strict=True):
        jacobian = weighting.whitener(problem.joint_jacobian(table, fit.values))
        gradient = np.einsum("nfij,nfi->nj", jacobian, weighting.whitener(residual))
        squares, first = np.square(jacobian).sum(axis=1), table.measurement.quantities[0].rows
        parts.append((table.poses.q, gradient, squares.sum(axis=1), squares[:, first].sum(axis=1)))
    return [np.vstack(each) for each in zip(*parts, strict=True)]
