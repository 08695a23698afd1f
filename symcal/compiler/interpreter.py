"""The NumPy back end: the oracle in tests, and the fallback where there is no C compiler."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from symcal.compiler.graph import Node, live
from symcal.compiler.kernels import Kernel, Program
from symcal.compiler.operations import OPERATIONS
from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.description.schema import Description
from symcal.runtime.kinematics.evaluator import Outputs

_BLOCK = 2048  # poses at a time: every intermediate value of a block is held at once


def evaluate_nodes(order: Sequence[Node], q: Floats, parameters: Floats) -> dict[Node, Any]:
    results: dict[Node, Any] = {}
    with np.errstate(all="ignore"):
        for node in order:
            if node.operands:
                results[node] = OPERATIONS[node.op].numpy(*(results[x] for x in node.operands))
            elif node.op == "constant":
                results[node] = node.number
            else:
                source = q.T if node.op == "input" else parameters
                results[node] = source[int(node.number)]
    return results


class Interpreter:
    backend = "numpy"

    def __init__(self, description: Description, where: str = "the model") -> None:
        self._description = description
        self._program = Program(description, where)
        self._kernels: dict[tuple[int, bool], tuple[Kernel, list[Node]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Interpreter, (self._description,)

    def evaluate(
        self, index: int, q: Any, parameters: Floats, columns: Ints | None, out: Outputs | None
    ) -> tuple[Floats, Floats, bool]:
        kernel, order = self._kernel(index, derivatives=columns is not None)
        if not (isinstance(q, np.ndarray) and q.dtype == float and q.shape[1:] == (kernel.inputs,)):
            raise TypeError("q is not a table of doubles with one column per input")
        if not (
            isinstance(parameters, np.ndarray)
            and parameters.dtype == float
            and parameters.shape == (len(self._description.parameters),)
        ):
            raise TypeError("parameters is not a vector of the right length")
        place = {} if columns is None else {int(column): i for i, column in enumerate(columns)}
        shapes = (len(q), len(kernel.values)), (len(q), kernel.rows, len(place))
        values, jacobian = out or (np.empty(shape, order="F") for shape in shapes)
        if (values.shape, jacobian.shape) != shapes:
            raise TypeError("out does not fit")
        jacobian[...] = 0
        for start in range(0, len(q), _BLOCK):
            block = slice(start, start + _BLOCK)
            results = evaluate_nodes(order, q[block], parameters)
            for i, node in enumerate(kernel.values):
                values[block, i] = results[node]
            for (column, row), node in kernel.jacobian.items():
                if column in place:
                    jacobian[block, row, place[column]] = results[node]
        return values, jacobian, all(np.isfinite(x).all() for x in (q, parameters, values))

    def _kernel(self, index: int, derivatives: bool) -> tuple[Kernel, list[Node]]:
        if (index, derivatives) not in self._kernels:
            kernel = self._program.kernel(index, derivatives)
            self._kernels[index, derivatives] = kernel, live(kernel.outputs)
        return self._kernels[index, derivatives]
