"""The kernels as plain C99 for a controller, optionally with a calibration built in."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

from symcal.compiler.emit import literal, print_scalar, summarise
from symcal.compiler.graph import Graph, Node
from symcal.compiler.kernels import Kernel, Program
from symcal.compiler.optimise import unlink
from symcal.compiler.rendering import render
from symcal.runtime.calibration import Calibration
from symcal.runtime.description import Description
from symcal.runtime.terms import FADE, Term

_TAKEN = ("joint_names", "parameter_names", "parameters", "true_joints")


def emit_c(
    description: Description, kernels: Sequence[Kernel], name: str, calibration: Calibration | None
) -> dict[str, str]:
    """`kernels` are those of the description's measurements."""
    width, taken = len(description.parameters) + len(description.joints), set(_TAKEN)
    nominal = [parameter.nominal for parameter in description.parameters]
    values = calibration.values.tolist() if calibration else nominal
    context = {
        "name": name,
        "joints": [_string(joint.name) for joint in description.joints],
        "parameters": [_string(parameter.name) for parameter in description.parameters],
        "values": [literal(value) for value in values],
        "kernels": [_functions(kernel, width, taken) for kernel in kernels],
        "calibrated": calibration is not None,
        "correction_lines": _correction(description, calibration) if calibration else [],
    }
    return {f"{name}.{ending}": render(f"plain.{ending}", **context) for ending in "hc"}


def _functions(kernel: Kernel, width: int, taken: set[str]) -> dict[str, object]:
    name = re.sub(r"[^a-z0-9_]", "_", kernel.name.lower())
    while {name, f"{name}_jacobian"} & taken:
        name += "_"
    taken |= {name, f"{name}_jacobian"}
    places = [f"values[{i}]" for i in range(len(kernel.values))]
    entries = [f"jacobian[{row * width + column}]" for column, row in kernel.jacobian]
    return {
        "name": name,
        "summary": summarise(kernel),
        "count": len(kernel.values),
        "rows": kernel.rows,
        "value_lines": _assign(places, kernel.values),
        "jacobian_lines": _assign(places + entries, kernel.outputs),
    }


def _assign(places: Sequence[str], nodes: Sequence[Node]) -> list[str]:
    lines, results = print_scalar(nodes)
    return lines + [f"{place} = {result};" for place, result in zip(places, results, strict=True)]


def _correction(description: Description, calibration: Calibration) -> list[str]:
    """The inputs are the readings, then the directions, then the temperature."""
    program = Program(description)
    graph, joints = program.nodes[0].graph, len(description.joints)
    fixed = {
        graph.leaf("parameter", i): graph.constant(x.nominal)
        for i, x in enumerate(description.parameters)
    }
    loads = unlink([program.nodes[i] for i in description.loads], fixed)
    corrected = [graph.leaf("input", j) for j in range(joints)]
    coefficients = iter(calibration._coefficients.tolist())
    for term in calibration.terms:
        parts = [x * next(coefficients) for x in _basis(graph, term, joints, loads)]
        corrected[term.joint] += graph.total(parts)
    return _assign([f"corrected[{j}]" for j in range(joints)], corrected)


def _basis(graph: Graph, term: Term, joints: int, loads: Sequence[Node]) -> Iterator[Node]:
    """`runtime.terms.bases`, as nodes."""
    driver = graph.leaf("input", 2 * joints if term.effect == "temperature" else term.driver)
    if term.effect == "curve":
        beyond = (graph.apply("abs", driver - term.middle) - term.reach) * (0.5 / term.reach / FADE)
        clipped = graph.apply("min", graph.apply("max", beyond, 0), 1)
        fade = (1 + graph.apply("cos", math.pi * clipped)) * 0.5
        for frequency in term.frequencies:
            yield from (graph.apply(op, driver * frequency) * fade for op in ("cos", "sin"))
    elif term.effect == "backlash":
        yield graph.leaf("input", joints + term.joint) * -0.5
    elif term.effect == "compliance":
        for links, kg in term.mixes:
            yield loads[term.joint] * links + loads[joints + term.joint] * kg
    else:
        yield driver - term.middle


def _string(text: str) -> str:
    """A C string literal. Even a question mark could start a trigraph."""
    characters = text.encode(errors="replace")[:1000].decode("latin-1")
    escaped = re.sub(r"[^\w .-]", lambda x: f"\\{ord(x[0]):03o}", characters, flags=re.ASCII)
    return f'"{escaped}"'
