"""Lower SymPy expressions and frames to the graph, visiting each shared subexpression once."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from symcal.compiler.graph import Graph, Node
from symcal.errors import InputError
from symcal.model.frames import Frame, Named, Shift, Turn

Nodes = NDArray[np.object_]
_DIRECT: dict[Any, str] = {
    sympy.sin: "sin",
    sympy.cos: "cos",
    sympy.asin: "asin",
    sympy.acos: "acos",
    sympy.atan2: "atan2",
    sympy.exp: "exp",
    sympy.log: "log",
    sympy.tanh: "tanh",
    sympy.Abs: "abs",
    sympy.sign: "sign",
    sympy.Lt: "less",
    sympy.Le: "less_equal",
    sympy.Eq: "equal",
    sympy.ITE: "select",
}
_COMPOSED: dict[Any, Any] = {
    sympy.Add: lambda g, *terms: g.total(terms),
    sympy.Mul: lambda g, *factors: g.product(factors),
    sympy.Pow: lambda g, base, exponent: _power(base, exponent),
    sympy.tan: lambda g, x: g.apply("sin", x) / g.apply("cos", x),
    sympy.cot: lambda g, x: g.apply("cos", x) / g.apply("sin", x),
    sympy.sec: lambda g, x: 1 / g.apply("cos", x),
    sympy.csc: lambda g, x: 1 / g.apply("sin", x),
    sympy.atan: lambda g, x: g.apply("atan2", x, 1),
    sympy.acot: lambda g, x: g.apply("atan2", 1 - 2 * g.apply("less", x, 0), g.apply("abs", x)),
    sympy.asec: lambda g, x: g.apply("acos", 1 / x),
    sympy.acsc: lambda g, x: g.apply("asin", 1 / x),
    sympy.Min: lambda g, *all: functools.reduce(functools.partial(g.apply, "min"), all),
    sympy.Max: lambda g, *all: functools.reduce(functools.partial(g.apply, "max"), all),
    sympy.Gt: lambda g, a, b: g.apply("less", b, a),
    sympy.Ge: lambda g, a, b: g.apply("less_equal", b, a),
    sympy.Ne: lambda g, a, b: 1 - g.apply("equal", a, b),
    sympy.Not: lambda g, a: 1 - a,
    sympy.And: lambda g, *all: g.product(all),
    sympy.Or: lambda g, *all: 1 - g.product(1 - each for each in all),
    sympy.Piecewise: lambda g, *pieces: _piecewise(g, pieces),
}


class _Motion(NamedTuple):
    """A slide along `axis`, or a turn about the line along it through `pivot`."""

    amount: Node
    axis: Nodes
    pivot: Nodes | None


class _Pose(NamedTuple):
    rotation: Nodes
    position: Nodes
    motions: tuple[_Motion, ...]


class Lowering:
    def __init__(
        self, graph: Graph, leaves: Mapping[Any, Node], definitions: Mapping[Any, Any]
    ) -> None:
        self.symbols = dict(leaves)
        self._graph = graph
        self._definitions = definitions
        # By identity: SymPy compares equal trees leaf by leaf, forgetting what they share.
        self._seen: dict[int, tuple[Any, Node]] = {}
        self._poses: dict[Frame, _Pose] = {}
        self._twists: dict[Named, list[Node]] = {}

    def expression(self, root: Any) -> Node:
        stack = [root]
        while stack:
            expression = stack.pop()
            if id(expression) in self._seen:
                continue
            operands = self._operands(expression)
            if pending := [x for x in operands if id(x) not in self._seen]:
                stack += [expression, *reversed(pending)]
            else:
                node = self._node(expression, [self._seen[id(x)][1] for x in operands])
                self._seen[id(expression)] = expression, node
        return self._seen[id(root)][1]

    def twist(self, named: Named) -> list[Node]:
        """Six zeros, whose differentials are the frame's small translation and small rotation.

        The frame's entries are linked to them. So a derivative never passes through the product
        of the steps: each column of the Jacobian costs one cross product.
        """
        if named not in self._twists:
            pose, zero = self._pose(named.frame), self._graph.constant(0)
            motions = [motion for motion in pose.motions if motion.amount.op != "constant"]
            columns = [
                [*axis, zero, zero, zero]
                if pivot is None
                else [*_cross(axis, pose.position - pivot), *axis]
                for _, axis, pivot in motions
            ]
            amounts = [motion.amount for motion in motions]
            self._twists[named] = [
                self._graph.link(zero, zip(amounts, (c[i] for c in columns), strict=True))
                for i in range(6)
            ]
            self._link_entries(named, pose)
        return self._twists[named]

    def _link_entries(self, named: Named, pose: _Pose) -> None:
        link, one = self._graph.link, self._graph.constant(1)
        slide, spin = self._twists[named][:3], self._twists[named][3:]
        for i, (j, k) in enumerate([(1, 2), (2, 0), (0, 1)]):
            self.symbols[named.offset[i]] = link(pose.position[i], [(slide[i], one)])
            for column, axis in enumerate(pose.rotation.T):
                rate = [(spin[j], axis[k]), (spin[k], -axis[j])]
                self.symbols[named.matrix[i, column]] = link(axis[i], rate)

    def _pose(self, frame: Frame) -> _Pose:
        if frame not in self._poses:
            steps = frame.steps
            if steps and isinstance(steps[0], Named):
                start, steps = self._pose(steps[0].frame), steps[1:]
            else:
                start = _Pose(self._array(sympy.eye(3)), self._array(sympy.zeros(3, 1)), ())
            self._poses[frame] = self._follow(start, steps)
        return self._poses[frame]

    def entries(self, named: Named) -> dict[Any, Node]:
        """The nodes that the symbols of `named` stand for, if it has been multiplied out."""
        if named.frame not in self._poses:
            return {}
        pose = self._poses[named.frame]
        nodes = [*pose.rotation.flat, *pose.position]
        return dict(zip([*named.matrix, *named.offset], nodes, strict=True))

    def _follow(self, pose: _Pose, steps: Iterable[Shift | Turn | Named]) -> _Pose:
        for step in steps:
            rotation, position, motions = pose
            if isinstance(step, Named):
                pose = self._follow(pose, step.frame.steps)
            elif isinstance(step, Shift):
                offset = self._array(step.offset)
                slides = (_Motion(offset[i], rotation[:, i], None) for i in range(3))
                pose = _Pose(rotation, position + rotation @ offset, (*motions, *slides))
            else:
                turns = (
                    _Motion(self.expression(amount), rotation @ self._array(axis), position)
                    for amount, axis in step.spins
                )
                pose = _Pose(rotation @ self._array(step.matrix), position, (*motions, *turns))
        return pose

    def _array(self, matrix: Any) -> Nodes:
        nodes = np.array([self.expression(entry) for entry in matrix], dtype=object)
        return nodes if matrix.cols == 1 else nodes.reshape(matrix.shape)

    def _operands(self, expression: Any) -> tuple[Any, ...]:
        if isinstance(expression, sympy.Piecewise):
            return tuple(part for piece in expression.args for part in piece.args)
        if expression.is_Symbol:
            definition = self._definitions.get(expression)
            return () if definition is None or isinstance(definition, Named) else (definition,)
        if expression.args and expression.func not in _DIRECT and expression.func not in _COMPOSED:
            raise InputError(
                f"{expression.func.__name__} is not supported; write it with arithmetic, powers, "
                "trigonometric functions, exp, log, tanh, Abs, sign, Min, Max or Piecewise"
            )
        return tuple(expression.args)

    def _node(self, expression: Any, operands: list[Node]) -> Node:
        if expression.is_Symbol:
            return self._symbol(expression, operands)
        if expression.func in _DIRECT:
            return self._graph.apply(_DIRECT[expression.func], *operands)
        if expression.func in _COMPOSED:
            node: Node = _COMPOSED[expression.func](self._graph, *operands)
            return node
        if expression is sympy.true or expression is sympy.false:
            return self._graph.constant(bool(expression))
        if expression.is_Number or expression.is_NumberSymbol:
            return self._graph.constant(float(expression))
        raise InputError(f"{type(expression).__name__} is not supported: values must be real")

    def _symbol(self, symbol: Any, operands: list[Node]) -> Node:
        if operands:
            self.symbols[symbol] = operands[0]
        elif symbol in self._definitions:
            self.twist(self._definitions[symbol])
        elif symbol not in self.symbols:
            raise InputError(
                f"the symbol {symbol.name!r} is not declared; use the symbol that model.joint, "
                "model.parameter or model.let returns"
            )
        return self.symbols[symbol]


def _cross(a: Nodes, b: Nodes) -> list[Node]:
    return [a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))]


def _power(base: Node, exponent: Node) -> Node:
    graph, power = base.graph, exponent.number
    if exponent.op != "constant" or not (2 * power).is_integer() or abs(power) > 64:
        return graph.apply("pow", base, exponent)
    if power < 0:
        return 1 / _power(base, -exponent)
    if not power.is_integer():
        return graph.apply("sqrt", base) * _power(base, exponent - 0.5)
    if power == 0:
        return graph.constant(1)
    half = _power(base, graph.constant(power // 2))
    return half * half * base if power % 2 else half * half


def _piecewise(graph: Graph, pieces: tuple[Node, ...]) -> Node:
    result = graph.constant(math.nan)
    for value, condition in reversed(list(zip(pieces[::2], pieces[1::2], strict=True))):
        result = graph.apply("select", condition, value, result)
    return result
