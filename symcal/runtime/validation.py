"""Judge a fit on rows that it was not fitted to."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from symcal.errors import SymcalError
from symcal.runtime.arrays import Floats, Ints
from symcal.runtime.estimators import Estimator
from symcal.runtime.problem import Problem
from symcal.runtime.solver import Fit

log = logging.getLogger("symcal")
FOLDS = 5
_ENOUGH = 200  # held-out poses: once there are so many, further folds add little


@dataclass(frozen=True, eq=False)
class HeldOut:
    """`tables` has for each the rows that were held out, and their residuals before and after.

    `estimator` is the one that was judged: without error terms, if they did not prove their worth.
    """

    tables: list[tuple[Ints, Floats, Floats]]
    estimator: Estimator
    last_fit: Fit
    folds: int


def hold_out(problem: Problem, estimator: Estimator) -> HeldOut | None:
    """Fit from scratch without a fifth of the poses, and predict those; repeat if they are few."""
    groups = problem.pose_groups()
    count = max(int(each.max(initial=0)) for each in groups) + 1
    fold_of = np.random.default_rng(0).permutation(count) % FOLDS
    folds = min(FOLDS, count, -(-_ENOUGH * FOLDS // count))
    rigid = estimator.without_terms()
    parts: list[list[tuple[Ints, Floats]]] = [[] for _ in problem.series]
    for fold in range(folds):
        log.info("fitting without fifth %d of the poses, to judge the fit on it", fold + 1)
        training = problem.subset([fold_of[each] != fold for each in groups])
        try:
            start = rigid.start(training)
            fits = [rigid.baseline(training, start), rigid.fit(training, start)]
            fits += [estimator.fit(training, fits[1])] if estimator.selects_terms else []
        except SymcalError:
            return None  # too little is left. Any fault of the data shows again in the full fit.
        tables = zip(problem.series, training.series, groups, parts, strict=True)
        for series, seen, group, part in tables:
            rows = np.flatnonzero((fold_of[group] == fold) & np.isin(series.view_of, seen.view_of))
            residuals = [problem.residuals(series[rows], fit.values, fit.terms) for fit in fits]
            part.append((rows, np.array(residuals)))

    joined = [(np.hstack([r for r, _ in part]), np.hstack([x for _, x in part])) for part in parts]
    best = 2 if estimator.selects_terms and _terms_help(joined, groups, fits[1]) else 1
    held = [(rows, residuals[0], residuals[best]) for rows, residuals in joined]
    return HeldOut(held, estimator if best == 2 else rigid, fits[best], folds)


def _terms_help(tables: list[tuple[Ints, Floats]], groups: list[Ints], rigid: Fit) -> bool:
    """Whether the terms lower the held-out error by more than its standard error, pose by pose.

    The evidence takes the noise to be independent and alike. Where it is not, this has the say.
    """
    poses, gains = [], []
    for (rows, residuals), group, weighting in zip(tables, groups, rigid.weightings, strict=True):
        sizes = np.linalg.norm(np.nan_to_num(residuals[1:]) / weighting.sigma, axis=2)
        plain, full = np.minimum(sizes, 5 * np.median(sizes[0])) if len(rows) else sizes
        poses.append(group[rows])
        gains.append(plain - full)
    by_pose = np.bincount(np.unique(np.hstack(poses), return_inverse=True)[1], np.hstack(gains))
    return len(by_pose) > 1 and bool(by_pose.mean() > by_pose.std() / np.sqrt(len(by_pose)))
