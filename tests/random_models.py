"""Random models, each built twice: with symcal's frames and `let`, and as plain numbers in mpmath.

The second shares nothing with the compiler. Its derivatives are differences in 60 digits.
The suite checks a few seeds. For many:

    python tests/random_models.py FIRST_SEED COUNT [baseline] [avx2] [avx512]

NumPy and the C target are always checked, and the kernels for each instruction set that is named.
"""

import ctypes
import operator
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import mpmath as mp
import numpy as np
import sympy as sp
from scipy.spatial.transform import Rotation
from support import interpreted
from sympy.functions.elementary.miscellaneous import Rem

import symcal
from symcal.model import Frame, Model, rotate, rotation_vector, translate

JOINTS, PARAMETERS, POSES = 3, 4, 3
SAME_NAME = (
    *("sin", "cos", "tan", "cot", "sec", "csc", "sinc"),
    *("asin", "acos", "atan", "acot", "asec", "acsc", "atan2"),
    *("sinh", "cosh", "tanh", "coth", "sech", "csch"),
    *("asinh", "acosh", "atanh", "acoth", "asech", "acsch"),
    *("exp", "log", "sqrt", "cbrt", "sign", "floor", "frac", "arg", "re", "im"),
)


def soft(f, x):
    """Into (-0.9, 0.9)."""
    return 9 * f.tanh(x) / 10


# Each takes the functions of one language, and two values of any size.
SCALARS = {
    **{name: lambda f, x, y, name=name: getattr(f, name)(soft(f, x)) for name in
       ["tan", "sec", "asin", "acos", "atanh", "exp", "sinh", "cosh", "sech"]},
    **{name: lambda f, x, y, name=name: getattr(f, name)(x) for name in
       ["sin", "cos", "sinc", "atan", "tanh", "asinh", "Abs"]},
    **{name: lambda f, x, y, name=name: getattr(f, name)(2 + soft(f, x)) for name in
       ["cot", "csc", "log", "sqrt", "cbrt", "acosh"]},
    **{name: lambda f, x, y, name=name: getattr(f, name)(f.sign(y - 0.21) * (2 + soft(f, x)))
       for name in ["acot", "asec", "acsc", "coth", "csch", "acoth", "acsch"]},
    **{name: lambda f, x, y, name=name: y * getattr(f, name)(3 * x - 0.37) for name in
       ["floor", "ceiling", "frac", "sign", "Heaviside", "arg"]},
    "asech": lambda f, x, y: f.asech((1 + soft(f, x)) / 2),
    "sum": lambda f, x, y: x + y,
    "difference": lambda f, x, y: x - 2 * y,
    "product": lambda f, x, y: soft(f, x) * y,
    "quotient": lambda f, x, y: x / (2 + y**2),
    "powers": lambda f, x, y: soft(f, x) ** 5 + (1 + y**2) ** -1.5 + (2 + soft(f, y)) ** 2.5,
    "power": lambda f, x, y: (2 + soft(f, x)) ** soft(f, y),
    "radicand": lambda f, x, y: f.sqrt((3 - soft(f, x) ** 2 + soft(f, y)) * (2 - f.cos(x))),
    "atan2": lambda f, x, y: f.atan2(x + 0.13, y + 0.05),
    "Mod": lambda f, x, y: f.Mod(3 * x + 0.11, f.sign(y - 0.17) * (1 + soft(f, y) / 2)),
    "Rem": lambda f, x, y: f.Rem(3 * x + 0.11, 1 + soft(f, y) / 2),
    "Min": lambda f, x, y: f.Min(x, y + 0.013, 0.7),
    "Max": lambda f, x, y: f.Max(x, y + 0.013),
    "Hertz": lambda f, x, y: f.Max(0, soft(f, x) - 0.1) ** 1.5 + f.sqrt(f.Max(0, y - 0.1)),
    "clamped power": lambda f, x, y: f.Max(0, soft(f, x) - 0.1) ** (2 + soft(f, y)),
    "clipped": lambda f, x, y: f.acos(f.Min(1, f.Max(-1, 2 * x + 0.03))),
    "Piecewise": lambda f, x, y: f.Piecewise(
        (f.sqrt(x), x > 0.2), (y, (y <= 0.03) | ((x < -1.1) & f.Ne(y, 2.1))), (x * y, True)
    ),
    "Xor": lambda f, x, y: f.Piecewise((f.sin(x), f.Xor(x > 0.07, y < 0.09)), (y, True)),
    "logic": lambda f, x, y: f.Piecewise(
        (x, f.Equivalent(x >= 0.07, y < 0.09)), (y, f.Implies(x < 0.3, f.Not(y > 0.4))), (1, True)
    ),
    "parts": lambda f, x, y: f.re(x) + f.im(y),
    "saturation": lambda f, x, y: f.sign(x) * f.Min(f.Abs(x), 0.6),
    "two gains": lambda f, x, y: f.Max(x, 0) + (1 + x * y) * f.Min(x, 0),
    "guard": lambda f, x, y: f.Piecewise((y, f.Eq(x, 0)), (f.ratio(f.sin(x * y), x), True)),
}  # fmt: skip
SMOOTH = ("sin", "cos", "sinc", "atan", "sum", "difference", "quotient")
STEPS = ("shift", "turn", "turn about a variable", "rotation vector", "rigid matrix")
LINEAR_STEPS = ("mirror", "scale and shear", "small angles")


class Symbolic:
    """The language of a model file."""

    def __init__(self, model):
        self.let = lambda value: model.let(f"x{len(model.definitions)}", value)
        self.identity, self.matrix, self.translate = Frame(), sp.Matrix, translate
        self.rotate, self.rotation_vector, self.Rem = rotate, rotation_vector, Rem
        self.chain, self.inverse, self.ratio = operator.matmul, Frame.inverse, operator.truediv
        self.entries = operator.attrgetter("matrix")

    def __getattr__(self, name):
        return getattr(sp, name)


def _homogeneous(matrix):
    whole = mp.eye(4)
    whole[: matrix.rows, : matrix.cols] = matrix
    return whole


def _rotation(*vector):
    x, y, z = vector
    cross, angle = mp.matrix([[0, -z, y], [z, 0, -x], [-y, x, 0]]), mp.norm(vector)
    return _homogeneous(mp.eye(3) + mp.sinc(angle) * cross + (mp.sinc(angle / 2) * cross) ** 2 / 2)


NUMERIC = SimpleNamespace(
    **{name: getattr(mp, name) for name in SAME_NAME},
    Abs=abs,
    Min=lambda *values: mp.mpf(min(values)),
    Max=lambda *values: mp.mpf(max(values)),
    Eq=operator.eq,
    Ne=operator.ne,
    Xor=operator.xor,
    Not=operator.not_,
    Equivalent=operator.eq,
    Implies=operator.le,
    Mod=lambda a, b: a - b * mp.floor(a / b),
    Rem=lambda a, b: a - b * int(a / b),
    ceiling=mp.ceil,
    Heaviside=lambda x: (mp.sign(x) + 1) / 2,
    Piecewise=lambda *pieces: next(value for value, holds in pieces if holds),
    ratio=lambda a, b: a / b if b else mp.nan,
    let=lambda value: value,
    entries=lambda frame: frame,
    identity=mp.eye(4),
    matrix=lambda rows: _homogeneous(mp.matrix(rows)),
    translate=lambda x, y, z: mp.matrix([[1, 0, 0, x], [0, 1, 0, y], [0, 0, 1, z], [0, 0, 0, 1]]),
    rotate=lambda axis, angle: _rotation(*(mp.matrix(axis) * angle / mp.norm(axis))),
    rotation_vector=_rotation,
    chain=operator.mul,
    inverse=mp.inverse,
)


def step(f, kind, x, y, z):
    c, s, (u, v, w) = f.cos(x), f.sin(x), (soft(f, each) / 3 for each in (x, y, z))
    return {
        "shift": lambda: f.translate(x, y, z),
        "turn": lambda: f.rotate((1, -2, 2), x),
        "turn about a variable": lambda: f.rotate((u, 1, v), z),
        "rotation vector": lambda: f.rotation_vector(x, y, z),
        "rigid matrix": lambda: f.matrix([[c, 0, s, y], [s, 0, -c, 0], [0, 1, 0, z], [0, 0, 0, 1]]),
        "mirror": lambda: f.matrix([[c, s, 0], [s, -c, 0], [0, 0, 1]]),
        "scale and shear": lambda: f.matrix([[1 + u, v, 0], [0, 2, w], [0, 0, 1]]),
        "small angles": lambda: f.matrix([[1, -w, v], [w, 1, -u], [-v, u, 1]]),
    }[kind]()


def build(f, seed, variables):
    """Some numbers and a frame, and whether that is a mirror image."""
    random, pool = np.random.default_rng(seed), list(variables)

    def pick(count):
        return [pool[i] for i in random.choice(len(pool), count, replace=False)]

    def grow(count):
        for name in random.choice(list(SCALARS), count):
            value = SCALARS[name](f, *pick(2))
            # SymPy takes minutes over branches within branches, so those always get a name.
            inline = name in SMOOTH and random.random() < 0.3
            pool.append(value if inline else f.let(value))

    grow(10)
    frame, mirrored = f.identity, False
    for kind in random.choice(STEPS + LINEAR_STEPS if seed % 2 else STEPS, 5):
        link = f.chain(f.identity, step(f, kind, *pick(3)))
        link = f.inverse(link) if random.random() < 0.3 else link
        frame, mirrored = f.chain(frame, link), mirrored != (kind == "mirror")
        frame = f.let(frame) if random.random() < 0.5 else frame
    frame = f.let(frame)
    pool += [f.entries(frame)[int(i), int(j)] for i, j in random.integers((3, 4), size=(3, 2))]
    grow(6)
    return [*pool[-6:], sum(variables)], frame, mirrored


def declare(seed):
    model, random = Model(f"random{seed}"), np.random.default_rng([seed, 1])
    joints = [model.joint(f"q{i}", -1.5, 1.5) for i in range(JOINTS)]
    # The first is zero, where guards fire and rotation vectors take their series.
    nominal = [0, *random.uniform(-1, 1, PARAMETERS - 1)]
    parameters = [model.length(f"p{i}", value, 0.1) for i, value in enumerate(nominal)]
    numbers, frame, mirrored = build(Symbolic(model), seed, [*parameters, *joints])
    model.measure("numbers", {f"n{i}": x for i, x in enumerate(numbers)})
    (model.position if mirrored else model.pose)(frame, "frame")
    return model


def reference(seed, point):
    """For each measurement, its values and its Jacobian, with NaN at a kink or a jump."""

    def evaluate(x):
        numbers, frame, mirrored = build(NUMERIC, seed, x)
        left, _, right = mp.svd_r(frame[:3, :3])
        return mp.matrix(numbers), frame[:3, 3], None if mirrored else left * right

    def change(start, end):
        rates = [*(end[0] - start[0]), *(end[1] - start[1])]
        if start[2] is not None:
            turn = end[2] * start[2].T
            rates += [(turn[k, j] - turn[j, k]) / 2 for j, k in ((1, 2), (2, 0), (0, 1))]
        return np.array([float(rate / h) for rate in rates])

    with mp.workdps(60):
        x, h = np.array([mp.mpf(value) for value in point]), mp.mpf(10) ** -18
        here, columns = evaluate(x), []
        for unit in np.eye(len(x)):
            ahead, behind = (
                change(here, evaluate(x + h * unit)),
                change(evaluate(x - h * unit), here),
            )
            columns.append(np.where(np.isclose(ahead, behind, 1e-9, 1e-11), ahead, np.nan))
    numbers, position, rotation = (x and np.array(x.tolist(), float).ravel() for x in here)
    jacobians = np.split(np.transpose(columns), [len(numbers)])
    frame = position if rotation is None else np.concatenate([position, rotation])
    return {"numbers": (numbers, jacobians[0]), "frame": (frame, jacobians[1])}


def python_back_end(robot):
    def linearize(kind, q, p):
        values, jacobian = robot.linearize(kind, q, p)
        return values, np.hstack([jacobian, robot.joint_jacobian(kind, q, p)])

    return linearize


def c_target(model, folder):
    made = symcal.compile(model, "bot", folder, target="c").path
    subprocess.run(["cc", "-shared", "-fPIC", "bot.c", "-lm", "-o", "bot.so"], cwd=made, check=True)
    library = ctypes.CDLL(str(made / "bot.so"))

    def linearize(kind, q, p):
        declared = model.measurements[kind]
        values = np.zeros(len(declared.columns))
        jacobian = np.zeros((len(declared.units), PARAMETERS + JOINTS))
        getattr(library, f"bot_{kind}_jacobian")(*(x.ctypes for x in (q, p, values, jacobian)))
        return values, jacobian

    return linearize


def check(seed, folder, instruction_sets):
    """Returns the number of values compared, and the largest relative error among them."""
    model, random = declare(seed), np.random.default_rng([seed, 2])
    oracle = interpreted(model)
    back_ends = {"numpy": python_back_end(oracle), "C target": c_target(model, folder)}
    for name in instruction_sets:
        with mock.patch.dict(os.environ, SYMCAL_ISA=name):
            back_ends[name] = python_back_end(symcal.load(model))
    errors = []
    for pose in range(POSES):
        q = random.uniform(-1.5, 1.5, JOINTS)
        p = oracle.nominal + (random.normal(0, 0.3, PARAMETERS) if pose else 0)
        for kind, (values, jacobian) in reference(seed, [*p, *q]).items():
            expected = np.concatenate([values, jacobian.ravel()])
            smooth = np.isfinite(expected)
            for name, linearize in back_ends.items():
                found, slopes = linearize(kind, q, p)
                if kind == "frame" and len(found) == 7:
                    assert abs(np.linalg.norm(found[3:]) - 1) < 1e-12
                    found = [*found[:3], *Rotation.from_quat(found[3:]).as_matrix().ravel()]
                error = np.abs(np.concatenate([found, slopes.ravel()]) - expected)[smooth]
                error /= np.maximum(np.abs(expected[smooth]), 1)
                assert error.max() < 1e-9, (
                    f"seed {seed}, pose {pose}, {kind}, {name}: {error.max()}"
                )
                errors += error.tolist()
    return len(errors), max(errors)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    failures, compared, worst = 0, 0, 0.0
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["SYMCAL_CACHE_DIR"] = scratch
        for seed in range(first, first + count):
            try:
                values, error = check(seed, Path(scratch, str(seed)), sys.argv[3:])
                compared, worst = compared + values, max(worst, error)
            except Exception as error:
                failures += 1
                print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
    print(f"{count} models, {failures} failed; {compared} numbers, largest error {worst:.1e}")
    sys.exit(bool(failures))
