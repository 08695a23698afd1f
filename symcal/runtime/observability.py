"""What an instrument can see at all, judged on a fixed and well-spread set of poses."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from symcal.errors import InputError
from symcal.runtime import noise
from symcal.runtime.arrays import Floats, Ints, Mask
from symcal.runtime.inverse_kinematics import touching, within_reach
from symcal.runtime.kinematics import Kinematics, Parameters
from symcal.runtime.linalg import triangle
from symcal.runtime.problem import Problem, Series
from symcal.runtime.sampling import sample

SPREAD = 400  # poses
# Both lie far above rounding, and above the 1e-10 by which files miss a right angle.
_NO_EFFECT = 1e-9  # of the largest scaled column
_DEPENDENT = 1e-7  # a singular value, with columns of unit length


def candidates(robot: Kinematics, kind: str, free: Iterable[str] | None) -> Ints:
    """The parameters named in `free`, or else all but the set-up of other instruments."""
    if free is not None:
        if not len(chosen := np.sort(robot._indices(free))):
            raise InputError("free names no parameter; name at least one")
        return chosen
    own = np.array(robot._measurement(kind).parameters, np.intp)
    return np.union1d(own, np.flatnonzero(~robot._is_setup))


def imagined(
    robot: Kinematics, kind: str, sigma: object = None, parameters: Parameters = None
) -> tuple[Problem, Floats]:
    """A problem on the spread poses, and values at which a contact could be made."""
    q, values = sample(robot, SPREAD, seed=None), robot._vector(parameters)
    if robot._measurement(kind).contact:
        values = within_reach(robot, kind, q, values)
    return Problem.planned(robot, kind, q, sigma), values


def spread_jacobian(problem: Problem, values: Floats, columns: Ints) -> Floats:
    """The scaled Jacobian that the same instruments would give all over the workspace."""
    return stacked_jacobian(problem, spread_out(problem, values), values, columns)


def spread_out(problem: Problem, values: Floats) -> list[Series]:
    robot, everywhere = problem.robot, sample(problem.robot, SPREAD, seed=None)
    posed = []
    for series in problem.series:
        views = []
        for view, rows in series.by_view():
            q, parameters = everywhere, values.take(view.slots)
            if series.measurement.contact:
                q = touching(robot, view.kind, series.readings.q[rows][:SPREAD], parameters)
            views.append((series.views.index(view), q[robot.reachable(q, parameters)]))
        posed += [series.posed(views)] if views else []
    return posed


def stacked_jacobian(
    problem: Problem, tables: Iterable[Series], values: Floats, columns: Ints
) -> Floats:
    """The scaled Jacobian of `tables` and of the known spacings, as one matrix."""
    rows = [problem.spacing_rows(values)[:, columns]]
    for series in tables:
        sigma = noise.instrument_sigma(series.measurement, series.sigma)
        weights = noise.whitener(np.where(series.missing, np.inf, sigma), None)
        rows += list(problem.jacobian(series, values, (), columns, weights).swapaxes(0, 1))
    matrix = np.vstack(rows) * [problem.parameters[i].sigma for i in columns]
    return np.asarray(matrix[np.isfinite(matrix).all(axis=1)])


def has_effect(matrix: Floats) -> Mask:
    norms = np.linalg.norm(matrix, axis=0)
    return np.asarray(norms > _NO_EFFECT * norms.max(initial=0))


def rank(matrix: Floats) -> int:
    return int(subspaces(matrix)[0].shape[1])


def subspaces(matrix: Floats) -> tuple[Floats, Floats]:
    """Orthonormal bases, as columns, of what a scaled Jacobian sees and of what it does not."""
    active = has_effect(matrix)
    norms = np.linalg.norm(matrix[:, active], axis=0)
    _, singular, right = np.linalg.svd(triangle(matrix[:, active] / norms))
    seen = int((singular > _DEPENDENT).sum())
    unseen = np.zeros((len(active), len(active) - seen))
    unseen[active, : active.sum() - seen] = right[seen:].T / norms[:, None]
    unseen[~active, active.sum() - seen :] = np.eye((~active).sum())
    basis = np.linalg.qr(unseen, mode="complete")[0]
    return basis[:, unseen.shape[1] :], basis[:, : unseen.shape[1]]
