"""Whether a matrix of expressions is a rotation, whatever the values of its symbols.

M^T M = I and det M = 1 are identities between analytic functions: if they hold at a few random
points, they hold everywhere. Any function but arithmetic, sine, cosine and tangent counts as one
more free variable, so no branch can hide from the test. It may miss a rotation, which costs only
speed, as any matrix is differentiated rightly.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix

from symcal.model.stand_ins import StandIn
from symcal.runtime.base.arrays import Floats

_POINTS = 64
_LEAST_POINTS = 8  # at which the matrix must be finite
_ROUNDING = 1e-12  # above that of a long product, and below that of typed digits
_ANALYTIC: dict[Any, Callable[..., Any]] = {
    sympy.Add: lambda *terms: sum(terms),
    sympy.Mul: lambda *factors: math.prod(factors),
    sympy.Pow: np.power,
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tan: np.tan,
}


def is_rotation(matrix: ImmutableMatrix) -> bool:
    with np.errstate(all="ignore"):
        samples = _at_random_points(list(matrix)).T.reshape(-1, 3, 3)
        samples = samples[np.isfinite(samples).all(axis=(1, 2))]
        stretch = np.abs(samples.mT @ samples - np.eye(3))
    if len(samples) < _LEAST_POINTS:
        return False
    return bool(stretch.max() < _ROUNDING and np.linalg.det(samples).min() > 0)


def _at_random_points(roots: list[Expr]) -> Floats:
    random = np.random.default_rng(0)
    # Of every size, so that some lie within the domain of any root.
    variables: dict[Expr, Floats] = defaultdict(
        lambda: random.normal(size=_POINTS) * np.geomspace(0.01, 10, _POINTS)
    )
    values: dict[int, Floats] = {}  # by identity: comparing SymPy's trees is slow
    stack = list(roots)
    while stack:
        top = stack.pop()
        analytic = _ANALYTIC.get(type(top))
        operands = [top.value] if isinstance(top, StandIn) else top.args if analytic else []
        if pending := [x for x in operands if id(x) not in values]:
            stack += [top, *pending]
        elif analytic:
            values[id(top)] = analytic(*(values[id(x)] for x in operands))
        elif isinstance(top, StandIn):
            values[id(top)] = values[id(top.value)]
        elif top.is_number and top.is_real:
            values[id(top)] = np.full(_POINTS, float(top))
        else:
            values[id(top)] = variables[top]
    return np.array([values[id(root)] for root in roots])
