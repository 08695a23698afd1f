"""Print kernels as C, and fill in the templates of a robot's package."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from symcal.compiler.c.rendering import HEADER, render
from symcal.compiler.graph import Node, live
from symcal.compiler.kernels import Kernel, Program
from symcal.compiler.operations import OPERATIONS
from symcal.compiler.optimise import batch_angles, depth_first, hoist
from symcal.files import CSRC
from symcal.runtime.description.overview import overview
from symcal.runtime.description.schema import Description
from symcal.store import package

_SHARED = ("_kernels.pyx", "driver.c", "driver.h", "blocks.c", "simd.h")
_FETCHES = 6  # at a time: the processor tracks about ten missing cache lines


@dataclass(frozen=True)
class _Printed:
    summary: str
    sizes: dict[str, int]
    entries: list[int]
    prepare_lines: list[str]
    block_lines: list[str]


def emit_package(
    description: Description, kernels: Sequence[Kernel] | None = None
) -> dict[str, str]:
    """The files that are a robot's own, by name. They depend on nothing but `description`.

    `kernels` are those of the description, if they are at hand.
    """
    kernels, parameters = kernels or Program(description).kernels(), len(description.parameters)
    kinds = {measurement.name: measurement.columns for measurement in description.measurements}
    listed = overview(description.name, kinds, description.joints, description.parameters)
    context = {
        "kernels": [_print_kernel(kernel, parameters) for kernel in kernels],
        "parameters": parameters,
        "fingerprint": package.fingerprint(description),
        "overview": "\n".join(_escaped(line) for line in listed.split("\n")),
    }
    files = {name: render(name, **context) for name in ("__init__.py", "kernels.h", "blocks.h")}
    return {package.DESCRIPTION: package.serialise(description), **files}


def shared_sources() -> dict[str, str]:
    """Copies of what all robots share, for a package that is to build on its own."""
    return {
        name: (f"# {HEADER}\n" if name.endswith(".pyx") else f"/* {HEADER} */\n")
        + (CSRC / name).read_text()
        for name in _SHARED
    }


def _escaped(text: str) -> str:
    """As it may stand in a Python string."""
    return text.encode("unicode_escape").decode().replace('"', '\\"')


def summarise(kernel: Kernel) -> str:
    """A comment on `kernel`, in which nothing of the user's name for it can end the comment."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", kernel.name)
    derivatives = f", {len(kernel.jacobian)} non-zero derivatives in {kernel.rows} rows"
    return (
        f"{name}: {kernel.inputs} inputs, {len(kernel.values)} values"
        f"{derivatives if kernel.rows else ''}; {kernel.operations} operations a pose"
    )


def literal(number: float) -> str:
    text = {"inf": "INFINITY", "nan": "NAN"}.get(repr(abs(number)), repr(abs(number)))
    return f"(-{text})" if number < 0 else text


def print_scalar(roots: Sequence[Node]) -> tuple[list[str], list[str]]:
    """C99 statements that compute `roots` from arrays `q` and `p`, and the text of each root."""
    lines: list[str] = []
    text: dict[Node, str] = {}
    for node in live(roots):
        if node.op == "constant":
            text[node] = literal(node.number)
        elif not node.operands:
            text[node] = f"{'q' if node.op == 'input' else 'p'}[{node.number}]"
        else:
            text[node] = f"t{len(lines)}"
            formula = OPERATIONS[node.op].scalar.format(*(text[x] for x in node.operands))
            lines.append(f"const double {text[node]} = {formula};")
    return lines, [text[root] for root in roots]


def _print_kernel(kernel: Kernel, parameters: int) -> _Printed:
    hoisted = hoist(kernel.outputs)
    prepare, results = print_scalar(hoisted)
    prepare += [f"h[{i}] = {result};" for i, result in enumerate(results)]
    width = parameters + kernel.inputs
    entries = [-1] * (kernel.rows * width)
    for output, (column, row) in enumerate(kernel.jacobian, start=len(kernel.values)):
        entries[row * width + column] = output
    printer = _VectorPrinter(hoisted)
    block = [*printer.store(kernel.values), printer.probe(kernel), "if (!derivatives) return;"]
    block += printer.store(list(kernel.jacobian.values()))
    return _Printed(
        summarise(kernel),
        {
            "inputs": kernel.inputs,
            "values": len(kernel.values),
            "rows": kernel.rows,
            "outputs": len(kernel.outputs),
            "hoisted": len(hoisted),
        },
        entries,
        prepare,
        _with_fetches(block, len(kernel.outputs)) if kernel.rows else block,
    )


def _with_fetches(lines: list[str], outputs: int) -> list[str]:
    """Fetch the outputs' cache lines at an even pace through `lines`, so that memory never idles.

    A Jacobian is hundreds of streams, far more than the hardware follows by itself. To stay ahead
    of the stores, the first fifth is fetched at the end, for the next vector.
    """
    lead = outputs // 5
    places = [f"out[{i}] + at" for i in range(lead, outputs)]
    places += [f"out[{i}] + at + WIDEST" for i in range(lead)]
    mixed = list(lines)
    for first in reversed(range(0, outputs, _FETCHES)):
        fetches = ", ".join(f"v_fetch({place})" for place in places[first : first + _FETCHES])
        mixed.insert(first * len(lines) // outputs, f"if (far) {fetches};")
    return mixed


class _VectorPrinter:
    def __init__(self, hoisted: Sequence[Node]) -> None:
        self._text = {node: f"h[{i}]" for i, node in enumerate(hoisted)}
        self._waves: dict[Node, str] = {}  # for each angle, where its sine and cosine are
        self._done = set(hoisted)
        self._variables = self._stored = 0

    def store(self, outputs: Sequence[Node]) -> list[str]:
        """Statements that compute `outputs` and store each as soon as it is known."""
        self._lines: list[str] = []
        for batch in batch_angles(outputs):
            if angles := [angle for angle in batch if angle not in self._waves]:
                self._sincos(angles)
        for output in outputs:
            value = self._compute(output)
            self._lines.append(f"v_store(out[{self._stored}] + at, {value});")
            self._stored += 1
        return self._lines

    def probe(self, kernel: Kernel) -> str:
        inputs = [f"v_load(q + {i} * CHUNK)" for i in range(kernel.inputs)]
        checked = [*inputs, *map(self._vector, kernel.values)]
        return f"v_probe(probe, {' + '.join(f'0 * {each}' for each in checked)});"

    def _sincos(self, angles: Sequence[Node]) -> None:
        listed, n, count = ", ".join(map(self._compute, angles)), len(self._waves), len(angles)
        self._lines.append(f"vec angle{n}[] = {{{listed}}}, sin{n}[{count}], cos{n}[{count}];")
        self._lines.append(f"v_sincos({count}, angle{n}, sin{n}, cos{n});")
        self._waves |= {angle: f"{n}[{i}]" for i, angle in enumerate(angles)}

    def _compute(self, root: Node) -> str:
        for node in depth_first([root], self._done):
            self._text[node] = self._define(node) if node.varies else literal(node.number)
        return self._vector(root)

    def _define(self, node: Node) -> str:
        if node.op == "input":
            return self._declare(f"v_load(q + {node.number} * CHUNK)")
        if node.op in ("sin", "cos"):
            return node.op + self._waves[node.operands[0]]
        operation = OPERATIONS[node.op]
        # C widens a scalar operand by itself, but not a scalar argument.
        operand = self._text.get if operation.vector == operation.scalar else self._vector
        return self._declare(operation.vector.format(*map(operand, node.operands)))

    def _declare(self, formula: str) -> str:
        self._variables += 1
        self._lines.append(f"const vec v{self._variables} = {formula};")
        return f"v{self._variables}"

    def _vector(self, node: Node) -> str:
        return self._text[node] if node.varies else f"v_splat({self._text[node]})"
