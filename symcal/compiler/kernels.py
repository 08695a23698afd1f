"""From a description to the outputs of its kernels: what every back end prints or evaluates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from symcal.compiler.differentiate import differentiate
from symcal.compiler.graph import Node, live, read_nodes
from symcal.compiler.optimise import count_operations, unlink
from symcal.runtime.base.serialization import damaged
from symcal.runtime.description.schema import Description


@dataclass(frozen=True)
class Kernel:
    """Values and their Jacobian, whose columns are the parameters and then the inputs."""

    name: str
    inputs: int
    rows: int
    values: list[Node]
    jacobian: dict[tuple[int, int], Node]  # by (column, row), without structural zeros

    @property
    def outputs(self) -> list[Node]:
        return [*self.values, *self.jacobian.values()]

    @property
    def operations(self) -> int:
        return count_operations(self.outputs)


class Program:
    """The checked graph of a description."""

    def __init__(self, description: Description, where: str = "the model") -> None:
        self.nodes = read_nodes(description.graph, where)
        self._parameters = len(description.parameters)
        self._sources = description.kernels()
        for name, inputs, values, rows in self._sources:
            if not self._is_closed([*values, *rows], inputs):
                raise damaged(where, f"refers to something that it does not hold in {name!r}")

    def __len__(self) -> int:
        return len(self._sources)

    def kernel(self, index: int, derivatives: bool = True) -> Kernel:
        name, inputs, values, rows = self._sources[index]
        gradients = differentiate([self.nodes[i] for i in rows]) if derivatives and rows else []
        entries = {
            (int(leaf.number) + (self._parameters if leaf.op == "input" else 0), row): derivative
            for row, gradient in enumerate(gradients)
            for leaf, derivative in gradient.items()
        }
        places = sorted(entries)
        outputs = unlink([*(self.nodes[i] for i in values), *(entries[at] for at in places)])
        derived = zip(places, outputs[len(values) :], strict=True)
        jacobian = {at: node for at, node in derived if not node.equals(0)}
        return Kernel(name, inputs, len(rows), outputs[: len(values)], jacobian)

    def kernels(self) -> list[Kernel]:
        return [self.kernel(index) for index in range(len(self))]

    def _is_closed(self, roots: Sequence[int], inputs: int) -> bool:
        sizes = {"input": inputs, "parameter": self._parameters}
        return all(0 <= i < len(self.nodes) for i in roots) and all(
            node.number < sizes[node.op]
            for node in live(self.nodes[i] for i in roots)
            if node.op in sizes
        )
