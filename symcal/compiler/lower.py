"""Lower SymPy expressions and frames to the graph, visiting each shared subexpression once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from symcal.compiler.functions import FUNCTIONS, unsupported
from symcal.compiler.graph import Graph, Node
from symcal.errors import InputError
from symcal.model.frames import Frame, Linear, Named, Shift, Step, is_rigid
from symcal.model.stand_ins import StandIn, is_symbol

Nodes = NDArray[np.object_]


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
        """Six zeros, whose differentials are a rigid frame's small translation and rotation.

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
        return self._twists[named]

    def _define_entries(self, named: Named) -> None:
        pose = self._pose(named.frame)
        if not is_rigid(named.frame):
            self.symbols |= self.entries(named)
            return
        link, one, twist = self._graph.link, self._graph.constant(1), self.twist(named)
        slide, spin = twist[:3], twist[3:]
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

    def _follow(self, pose: _Pose, steps: Iterable[Step]) -> _Pose:
        for step in steps:
            rotation, position, motions = pose
            if isinstance(step, Named):
                pose = self._follow(pose, step.frame.steps)
            elif isinstance(step, Shift):
                offset = self._array(step.offset)
                slides = (_Motion(offset[i], rotation[:, i], None) for i in range(3))
                pose = _Pose(rotation, position + rotation @ offset, (*motions, *slides))
            elif isinstance(step, Linear):
                pose = _Pose(rotation @ self._array(step.matrix), position, motions)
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
        if is_symbol(expression):
            definition = self._definition(expression)
            return () if definition is None or isinstance(definition, Named) else (definition,)
        if expression.args and expression.func not in FUNCTIONS:
            raise unsupported(expression)
        return tuple(expression.args)

    def _definition(self, symbol: Any) -> Any:
        """In a model that an earlier release pickled, stand-ins are plain symbols."""
        return symbol.definition if isinstance(symbol, StandIn) else self._definitions.get(symbol)

    def _node(self, expression: Any, operands: list[Node]) -> Node:
        if is_symbol(expression):
            return self._symbol(expression, operands)
        if expression.func in FUNCTIONS:
            return FUNCTIONS[expression.func](*operands)
        if expression is sympy.true or expression is sympy.false:
            return self._graph.constant(bool(expression))
        if expression.is_Number or expression.is_NumberSymbol:
            return self._graph.constant(float(expression))
        raise InputError(f"{type(expression).__name__} is not supported: values must be real")

    def _symbol(self, symbol: Any, operands: list[Node]) -> Node:
        if operands:
            self.symbols[symbol] = operands[0]
        elif symbol not in self.symbols:
            if (named := self._definition(symbol)) is None:
                raise InputError(
                    f"the symbol {symbol.name!r} is not declared; use the symbol that model.joint, "
                    "model.parameter or model.let returns"
                )
            self._define_entries(named)
        return self.symbols[symbol]


def _cross(a: Nodes, b: Nodes) -> list[Node]:
    return [a[j] * b[k] - a[k] * b[j] for j, k in ((1, 2), (2, 0), (0, 1))]
