"""Closed forms that place the set-up, so that nobody has to guess where anything stands.

A measurement names its method and the parameters that play each part. The methods learn the
nominal robot's frames from its kernel, evaluated with the set-up at zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from symcal.runtime import rotations
from symcal.runtime.arrays import Floats, Ints
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.problem import Problem
from symcal.runtime.readings import Readings
from symcal.runtime.rotations import GENERATORS

_ENOUGH = 400  # rows
_RIDGE = 1e-4  # holds at zero what the poses do not show, such as a tool along the only axis
_CUBE = np.array(
    [
        turn
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1.0, -1.0), repeat=3)
        if np.linalg.det(turn := np.eye(3)[list(order)] * signs) > 0
    ]
)

Found = dict[str, Floats]


@dataclass(frozen=True)
class _Scene:
    """One view's readings, its parameters so far, and the parts that are still to be placed."""

    robot: Kinematics
    readings: Readings
    parameters: Floats
    parts: dict[str, tuple[int, ...]]

    def probe(self, by: str, **settings: ArrayLike) -> tuple[Floats, Floats]:
        """Values with the open parts at zero or at `settings`, and the Jacobian by one part."""
        parameters = self.parameters.copy()
        for part, indices in self.parts.items():
            parameters[list(indices)] = settings.get(part, 0)
        columns = np.array(self.parts.get(by, ()), np.intp)
        return self.robot._run(self.readings.kind, self.readings.q, parameters, columns)


def place(problem: Problem, free: Ints) -> Floats:
    """The nominal values, with the `free` parameters of the set-up placed from the readings."""
    values = problem.nominal.copy()
    waiting = set(free.tolist())
    views = [(s, view, rows) for s in problem.series for view, rows in s.by_view()]
    # Whichever view comes first places the tool, so the most telling ones lead.
    views.sort(key=lambda item: -len(item[0].measurement.rows) * (item[2].stop - item[2].start))
    for series, view, rows in views:
        start, slots = series.measurement.start, np.array(view.slots)
        if start is None or start.method not in _METHODS:
            continue
        parts = {k: at for k, at in start.parts.items() if waiting.issuperset(slots[list(at)])}
        if parts:
            stride = -(-(rows.stop - rows.start) // _ENOUGH)
            readings = series.readings[rows.start : rows.stop : stride]
            scene = _Scene(problem.robot, readings, values[slots], parts)
            for part, found in _METHODS[start.method](scene).items():
                if part in parts and np.isfinite(found).all():
                    values[slots[list(parts[part])]] = found
                    waiting.difference_update(slots[list(parts[part])])
    return values


def _frames(scene: _Scene) -> Found:
    """y = R (p + A t) + c, for instrument (R, c) and tool point t; orientations are R F X."""
    measured = scene.readings.values
    flange, lever = scene.probe("point")
    turned = measured.shape[1] == 7 and not np.isnan(measured[:, 3:]).all()
    if turned:
        seen = rotations.matrix_from_quaternion(measured[:, 3:])
        carried = rotations.matrix_from_quaternion(flange[:, 3:])
    y, p, lever = measured[:, :3], flange[:, :3], lever[:, :3]
    identity = np.broadcast_to(np.eye(3), (len(y), 3, 3))

    rotation = np.eye(3)
    if "rotation" in scene.parts:
        # With M = R^T, both M y - A t - M c = p and M R_seen - F X = 0 are linear in M.
        systems = [_without(_acting_on(y), np.concatenate([lever, identity], axis=2), p)]
        if turned:
            for axis in range(3):
                nuisance, target = carried, 0 * p
                if "turn" not in scene.parts:
                    nuisance, target = carried[..., :0], carried[..., axis]
                systems.append(0.1 * _without(_acting_on(seen[..., axis]), nuisance, target))
        system = np.vstack(systems)
        rotation = _best_rotation(system).T if len(system) else _from_some_axes(y, p, lever)

    design = np.dstack([identity[..., : 3 * ("origin" in scene.parts)], rotation @ lever])
    solution = _solve(design, y - p @ rotation.T)
    found = {
        "rotation": rotations.vector_from_matrix(rotation),
        "origin": solution[:3],
        "point": solution[-3:],
    }
    if turned:
        mean = np.nanmean((rotation @ carried).swapaxes(1, 2) @ seen, axis=0)
        found["turn"] = rotations.vector_from_matrix(rotations.nearest_rotation(mean))
    return found


def _from_some_axes(y: Floats, p: Floats, lever: Floats) -> Floats:
    """Where no row has all of x, y and z: each measured axis is linear in its own row of R."""
    rows = np.zeros((3, 3))
    design = np.column_stack([p, lever.reshape(len(p), -1), np.ones(len(p))])
    for axis in range(3):
        rows[axis] = _solve(design[:, None], y[:, axis, None])[:3]
    return rotations.nearest_rotation(rows + 1e-6 * np.eye(3))


def _linear(scene: _Scene) -> Found:
    """For values that are linear in every part."""
    jacobians = [scene.probe(part)[1] for part in scene.parts]
    gap = scene.readings.values - scene.probe("")[0]
    solution = _solve(np.concatenate(jacobians, axis=2), gap)
    ends = np.cumsum([jacobian.shape[2] for jacobian in jacobians])
    return dict(zip(scene.parts, np.split(solution, ends[:-1]), strict=True))


def _sphere(scene: _Scene) -> Found:
    """|p + A t - a| = d - o. Squared, it is linear in a, t, o and the products of a with t."""
    if "anchor" not in scene.parts:
        return {}
    distance = scene.readings.values[:, 0]

    # With the anchor at zero the value is |p|, and its gradient by the anchor is -p / |p|.
    def tip(point: Floats) -> Floats:
        length, gradient = scene.probe("anchor", anchor=1e-3, point=point)
        return np.asarray(1e-3 - length * gradient[:, 0])

    p = tip(np.zeros(3))
    axes = np.eye(3) if "point" in scene.parts else np.empty((0, 3))
    lever = np.array([tip(axis) - p for axis in axes]).reshape(-1, len(p), 3).transpose(1, 2, 0)
    along = np.einsum("nij,ni->nj", lever, p)
    known = (distance**2 - np.square(p).sum(axis=1))[:, None]
    common = [-2 * p, 2 * distance[:, None], np.ones((len(p), 1))]

    def candidate(*more: Floats) -> Floats:
        solution = _solve(np.hstack([*common, *more])[:, None], known)
        return np.concatenate([solution[:4], np.resize(solution[5:], len(axes)) * bool(more)])

    def linearise(x: Floats) -> tuple[Floats, Floats]:
        wire = p + lever @ x[4:] - x[:3]
        length = np.linalg.norm(wire, axis=1, keepdims=True)
        unit = wire / np.maximum(length, 1e-9)
        slopes = [-unit, np.ones_like(length), np.einsum("nij,ni->nj", lever, unit)]
        return distance - length[:, 0] - x[3], np.hstack(slopes)

    # A ball-bar reads nearly one length, which leaves the closed form's offset loose: try others.
    guesses = [candidate(2 * along, lever.reshape(len(p), -1)), candidate()]
    reach = np.sqrt(np.square(p - p.mean(axis=0)).sum(axis=1).mean())
    for side in (*np.eye(3), *-np.eye(3)):
        guesses.append(np.concatenate([p.mean(axis=0) + 2 * reach * side, np.zeros(1 + len(axes))]))
    best = _best_of(guesses, linearise)
    return {"anchor": best[:3], "offset": best[3:4], "point": best[4:]}


def _plane(scene: _Scene) -> Found:
    """n . (p + A t) = o. For a given normal that is linear, so search the normals."""
    if "normal" not in scene.parts:
        return {}
    probes = [scene.probe("point", normal=axis) for axis in np.eye(3)]
    p = np.hstack([values for values, _ in probes])
    lever = np.concatenate([jacobian for _, jacobian in probes], axis=1)

    def linearise(x: Floats) -> tuple[Floats, Floats]:
        length = np.linalg.norm(x[:3])
        normal, tip = x[:3] / length, p + lever @ x[4:]
        height = tip @ normal
        slopes = [(tip - np.outer(height, normal)) / length, -np.ones((len(p), 1)), normal @ lever]
        return x[3] - height, np.hstack(slopes)

    flattest = np.linalg.svd(p - p.mean(axis=0), full_matrices=len(p) < 3)[2][-1]
    guesses = []
    for normal in (flattest, *np.eye(3), *(_CUBE[:4] @ [0.6, 0.6, 0.53])):
        design = np.column_stack([np.ones(len(p)), -normal @ lever])
        guesses.append(np.concatenate([normal, _solve(design[:, None], p @ normal[:, None])]))
    best = _best_of(guesses, linearise)
    return {"normal": best[:3] / np.linalg.norm(best[:3]), "offset": best[3:4], "point": best[4:]}


def _weight(scene: _Scene) -> Found:
    """f = S^T F^T w + b and t = c x (f - b) + b', for mounting S, weight w and centre c."""
    if not {"turn", "mass", "centre", "down"} <= set(scene.parts):
        return {}  # all that is left is the bias, which is linear
    force, torque = np.split(scene.readings.values, 2, axis=1)
    carried = np.stack([scene.probe("", mass=1, down=axis)[0][:, :3] for axis in np.eye(3)], axis=2)
    identity = np.broadcast_to(np.eye(3), carried.shape)
    system = _without(_acting_on(force), np.concatenate([carried, identity], axis=2), 0 * force)
    mounting = _best_rotation(system)
    weight, force_bias = np.split(_solve(np.dstack([mounting.T @ carried, identity]), force), 2)
    arm = -rotations.skew(mounting.T @ carried @ weight)
    centre, torque_bias = np.split(_solve(np.dstack([arm, identity]), torque), 2)
    mass = np.linalg.norm([weight], axis=1)
    return {
        "turn": rotations.vector_from_matrix(mounting),
        "mass": mass,
        "down": weight / mass if mass else np.array([0.0, 0.0, -1.0]),
        "centre": centre,
        "bias": np.concatenate([force_bias, torque_bias]),
    }


_METHODS: dict[str, Callable[[_Scene], Found]] = {
    "frames": _frames,
    "linear": _linear,
    "sphere": _sphere,
    "plane": _plane,
    "weight": _weight,
}


def _acting_on(vectors: Floats) -> Floats:
    """The matrices that take a flattened 3 x 3 matrix M to M v, of shape (n, 3, 9)."""
    return np.einsum("ij,nk->nijk", np.eye(3), vectors).reshape(-1, 3, 9)


def _solve(design: Floats, target: Floats) -> Floats:
    """Least squares over (n, rows, unknowns) and (n, rows), skipping equations with a NaN."""
    system = np.dstack([design, target]).reshape(target.size, -1)
    system = system[np.isfinite(system).all(axis=1)]
    return _ridge(system[:, :-1], system[:, -1])


def _ridge(design: Floats, target: Floats) -> Floats:
    normal = design.T @ design + _RIDGE**2 * max(len(design), 1) * np.eye(design.shape[1])
    return np.asarray(np.linalg.solve(normal, design.T @ target))


def _without(design: Floats, nuisance: Floats, target: Floats) -> Floats:
    """[A b] of the system A m + N x = b, once the best x for any m is taken out."""
    whole = np.dstack([nuisance, design, target])
    whole = whole[np.isfinite(whole).all(axis=(1, 2))].reshape(-1, whole.shape[2])
    free, system = np.hsplit(whole, [nuisance.shape[2]])
    return system - free @ _ridge(free, system)


def _best_rotation(system: Floats) -> Floats:
    """The rotation M that minimises |A vec(M) - b|, by descent from each rotation of a cube."""
    quadratic = system.T @ system
    square, linear = quadratic[:9, :9], quadratic[:9, 9]
    floor = (1e-12 * np.trace(square) + 1e-300) * np.eye(3)
    matrices = _CUBE
    for _ in range(12):
        tangents = (GENERATORS @ matrices[:, None]).reshape(-1, 3, 9)
        slope = tangents @ (linear - matrices.reshape(-1, 9) @ square)[..., None]
        step = np.linalg.solve(tangents @ square @ tangents.swapaxes(1, 2) + floor, slope)[..., 0]
        step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
        matrices = rotations.matrix_from_vector(step) @ matrices
    flat = matrices.reshape(-1, 9)
    return np.asarray(matrices[((flat @ square - 2 * linear) * flat).sum(axis=1).argmin()])


def _best_of(guesses: list[Floats], linearise: Callable[[Floats], tuple[Floats, Floats]]) -> Floats:
    """Refine each guess by halving Gauss-Newton steps, and keep the one that fits best."""
    results = []
    for x in guesses:
        residual, jacobian = linearise(x)
        length = 1.0
        for _ in range(30):
            trial = x + length * _ridge(jacobian, residual)
            new_residual, new_jacobian = linearise(trial)
            gain = 1 - (new_residual @ new_residual) / (residual @ residual + 1e-300)
            length = 1.0 if gain > 0 else length / 2
            if gain > 0:
                x, residual, jacobian = trial, new_residual, new_jacobian
            if abs(gain) < 1e-6:
                break
        results.append((np.nan_to_num(residual @ residual, nan=np.inf), x))
    return min(results, key=lambda result: result[0])[1]
