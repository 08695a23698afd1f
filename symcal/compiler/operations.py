"""Every operation of the graph: how it is computed in NumPy, in scalar C and in vector C."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Operation(NamedTuple):
    arity: int
    numpy: Callable[..., Any]
    scalar: str
    vector: str


def _infix(function: Callable[..., Any], text: str) -> Operation:
    return Operation(text.count("{"), function, text, text)


def _call(function: Callable[..., Any], name: str, arity: int = 1) -> Operation:
    operands = ", ".join(f"{{{i}}}" for i in range(arity))
    return Operation(arity, function, f"{name}({operands})", f"v_{name}({operands})")


def _comparison(function: Callable[..., Any], sign: str) -> Operation:
    return Operation(
        2, lambda a, b: function(a, b) * 1.0, f"{{0}} {sign} {{1}}", f"v_truth({{0}} {sign} {{1}})"
    )


# Truth is 1.0 or 0.0, so that every node is a double. NaN passes through sign, min and max,
# since it is what marks a pose as out of reach.
OPERATIONS: dict[str, Operation] = {
    "add": _infix(np.add, "{0} + {1}"),
    "sub": _infix(np.subtract, "{0} - {1}"),
    "mul": _infix(np.multiply, "{0} * {1}"),
    "neg": _infix(np.negative, "-{0}"),
    "reciprocal": _infix(np.reciprocal, "1.0 / {0}"),
    "sqrt": _call(np.sqrt, "sqrt"),
    "pow": _call(np.power, "pow", 2),
    "sin": _call(np.sin, "sin"),
    "cos": _call(np.cos, "cos"),
    "asin": _call(np.arcsin, "asin"),
    "acos": _call(np.arccos, "acos"),
    "atan2": _call(np.arctan2, "atan2", 2),
    "exp": _call(np.exp, "exp"),
    "log": _call(np.log, "log"),
    "tanh": _call(np.tanh, "tanh"),
    "abs": _call(np.abs, "fabs"),
    "sign": Operation(1, np.sign, "{0} > 0 ? 1.0 : {0} < 0 ? -1.0 : {0}", "v_sign({0})"),
    "min": Operation(2, np.minimum, "{0} < {1} || isnan({0}) ? {0} : {1}", "v_min({0}, {1})"),
    "max": Operation(2, np.maximum, "{0} > {1} || isnan({0}) ? {0} : {1}", "v_max({0}, {1})"),
    "less": _comparison(np.less, "<"),
    "less_equal": _comparison(np.less_equal, "<="),
    "equal": _comparison(np.equal, "=="),
    "select": Operation(3, np.where, "{0} != 0 ? {1} : {2}", "v_blend({0} != 0, {1}, {2})"),
}
