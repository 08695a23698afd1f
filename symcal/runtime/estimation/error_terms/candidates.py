"""The joint-space errors that are worth putting to the evidence.

Each effect proposes its own few terms. A curve's higher orders are too many for that, so they are
screened by a periodogram: the residuals' gradient by a joint, transformed over that joint's angle
and divided by the information on it. For pure noise each order then has a power of about 1.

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
_DRIFT_PROMISE = 7.0  # log evidence, which the best of all candidates gains by chance once in 300
_MIXED = 0.4  # the share of the time's variance that the joints must leave unexplained


def proposed_terms(survey: Survey) -> list[JointError]:
    return [
        term
        for j in survey.moving
        for effect in JOINT_ERRORS.values()
        for term in effect.propose(survey, j)
    ]


def promising_curves(
    problem: Problem, survey: Survey, fit: Fit, residuals: Sequence[Floats], taken: Sequence[Term]
) -> list[tuple[float, Curve]]:
    """Octaves and single orders that stand out in the residuals' spectrum, with their promise."""
    q, gradients, information = _seen_by_joints(problem, fit, residuals)
    found = []
    for j, (lower, upper) in survey.moving.items():
        period = Curve.period(survey, j)
        used = {
            round(f * period / (2 * np.pi)) for x in taken if x.joint == j for f in x.frequencies
        }
        bins = np.rint(q[:, j] / period * _BINS).astype(np.intp) % _BINS
        spectrum = np.abs(np.fft.rfft(np.bincount(bins, gradients[:, j], _BINS))) ** 2
        power = spectrum / max(information[:, j].sum(), 1e-300)
        cover = min((upper - lower) / period, 1)
        highest = len(np.unique(bins // 4)) / (_VALUES_A_CYCLE * cover)
        stride = max(int(_OVERSAMPLING / cover), 1)
        for low, high in pairwise(_OCTAVES):
            orders = [k for k in range(low + 1, high + 1) if k <= highest and k not in used]
            band = [k for k in orders if k % stride == 0]
            peak = [orders[power[orders].argmax()]] if orders else []
            luck = np.log(len(orders) or 1)  # what being the best of so many is worth
            promise, best = max((_promise(power[band]), band), (_promise(power[peak]) - luck, peak))
            if promise > CONVINCING / 2:
                found.append((promise, Curve.of_orders(survey, j, best)))
    return sorted(found, key=lambda pair: -pair[0] / pair[1].size ** 0.5)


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


def _promise(power: Floats) -> float:
    """The gain in log evidence from these orders, were they unlike all else in the model."""
    level = max(power.sum() / max(len(power), 1), 1)
    return float(len(power) * (level - 1 - np.log(level)))


def _seen_by_joints(
    problem: Problem, fit: Fit, residuals: Sequence[Floats]
) -> tuple[Floats, Floats, Floats]:
    """For each pose and joint: its value, the residuals' gradient by it, and the information."""
    parts = []
    for table, weighting, residual in zip(problem.tables, fit.weightings, residuals, strict=True):
        jacobian = weighting.whitener(problem.joint_jacobian(table, fit.values))
        gradient = np.einsum("nfij,nfi->nj", jacobian, weighting.whitener(residual))
        parts.append((table.poses.q, gradient, np.square(jacobian).sum(axis=(1, 2))))
    q, gradients, information = (np.vstack(each) for each in zip(*parts, strict=True))
    return q, gradients, information
