"""Judge a fit on rows that it was not fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symcal.errors import SymcalError
from symcal.runtime.arrays import Floats, Ints
from symcal.runtime.estimators import Estimator
from symcal.runtime.problem import Problem
from symcal.runtime.solver import Fit

FOLDS = 5
_ENOUGH = 200  # held-out rows: once there are so many, further folds add little


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each table: the rows that were held out, and their residuals before and after."""

    tables: list[tuple[Ints, Floats, Floats]]
    last_fit: Fit
    folds: int


def hold_out(problem: Problem, estimator: Estimator) -> HeldOut | None:
    """Fit from scratch without a fifth of the poses, and predict those; repeat if they are few."""
    groups = problem.pose_groups()
    count = max(int(each.max(initial=0)) for each in groups) + 1
    fold_of = np.random.default_rng(0).permutation(count) % FOLDS
    parts: list[list[tuple[Ints, Floats, Floats]]] = [[] for _ in problem.series]
    held = 0
    for fold in range(min(FOLDS, count)):
        training = problem.subset([fold_of[each] != fold for each in groups])
        try:
            start = estimator.start(training)
            before, after = estimator.baseline(training, start), estimator.fit(training, start)
        except SymcalError:
            return None  # too little is left. Any fault of the data shows again in the full fit.
        for series, seen, group, part in zip(
            problem.series, training.series, groups, parts, strict=True
        ):
            rows = np.flatnonzero((fold_of[group] == fold) & np.isin(series.view_of, seen.view_of))
            residuals = [
                problem.residuals(series[rows], f.values, f.terms) for f in (before, after)
            ]
            part.append((rows, residuals[0], residuals[1]))
            held += len(rows)
        if held >= _ENOUGH:
            break
    columns = (zip(*part, strict=True) for part in parts)
    return HeldOut(
        [(np.hstack(r), np.vstack(b), np.vstack(a)) for r, b, a in columns], after, fold + 1
    )
