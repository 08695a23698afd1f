"""The nominal arm of a textbook: zeros and right angles put in, and a symbol for all else.

Most lengths of a DH table are parameters already. A URDF's are numbers, which the graph has
multiplied together. So the arm is declared anew, with a parameter for each such number.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import sympy

from symcal.compiler.describe import describe
from symcal.compiler.graph import Node, live
from symcal.model.dh import SymbolicDHModel
from symcal.model.frames import Frame, Scalar, rot_x, rot_y, rot_z, translate
from symcal.model.model import Model
from symcal.model.tree import from_tree
from symcal.runtime.description.dh import DHTable
from symcal.runtime.description.schema import Description
from symcal.runtime.description.tree import KinematicTree, TreeJoint

_RIGHT_ANGLE = 1e-5  # rad: files write one as 1.5708, and half a turn as 3.1416
_NO_LENGTH = 1e-10  # m: what a CAD program leaves of zero


class NominalArm(NamedTuple):
    description: Description  # with the model's parameters, and those for its numbers among them
    rounded_by: float  # the most by which an angle is changed, in rad


def nominal_arm(description: Description, kind: str) -> NominalArm:
    angles = [x.nominal for x in description.parameters if x.unit == "rad" and not x.is_setup]
    if description.tree:
        angles += [angle for joint in description.tree.joints for angle in joint.rpy]
        description = _symbolic_tree(description, description.tree)
    elif description.dh:
        description = _symbolic_table(description, description.dh, kind)
    return NominalArm(description, max((abs(_rounded(x) - x) for x in angles), default=0))


def substitutions(description: Description, roots: list[Node]) -> dict[Node, Node]:
    """The constants that take the place of nodes under `roots`."""
    graph, fixed = roots[0].graph, {}
    for i, parameter in enumerate(description.parameters):
        if parameter.nominal == 0 or (parameter.unit == "rad" and _is_right(parameter.nominal)):
            fixed[graph.leaf("parameter", i)] = graph.constant(_rounded(parameter.nominal))
    for node in live(roots):  # or the cosine of a right angle would be 6e-17
        if node.op in ("sin", "cos") and node.operands[0] in fixed:
            wave = graph.apply(node.op, fixed[node.operands[0]])
            fixed[node] = graph.constant(round(wave.number))
    return fixed


def _is_right(angle: float) -> bool:
    return abs(math.remainder(angle, math.pi / 2)) < _RIGHT_ANGLE


def _rounded(angle: float) -> float:
    return round(angle / (math.pi / 2)) * math.pi / 2 if _is_right(angle) else angle


def _symbolic_table(description: Description, table: DHTable, kind: str) -> Description:
    """Unless the model is more than its table: then it stays as it is."""
    names = [x.name for x in description.parameters]
    held = [f"d{i}" for i, _ in enumerate(table.links, start=table.links[0].type != "fixed")]
    if all(name in names or not link.d for name, link in zip(held, table.links, strict=True)):
        return description
    instruments = "instrument.x" in names
    model = SymbolicDHModel(
        description.name, table.links, table.convention, instruments=instruments
    )
    declared = [x for x in model.parameters.values() if x.name in names or x.name not in held]
    same = declared == list(description.parameters) and kind in model.measurements
    return describe(model) if same else description


def _symbolic_tree(description: Description, tree: KinematicTree) -> Description:
    labels = _labels(tree)
    taken = {x.name for x in description.joints} | {x.name for x in description.parameters}

    def origin(model: Model, joint: TreeJoint) -> Frame:
        def symbol(name: str, value: float, unit: str) -> Scalar:
            while name in taken:
                name += "_"
            return model.parameter(name, value, 1, unit)

        label = labels[joint.name]
        x, y, z = (
            symbol(f"L{label}{axis}", length, "m") if abs(length) > _NO_LENGTH else 0
            for axis, length in zip("xyz", joint.xyz, strict=True)
        )
        roll, pitch, yaw = (
            round(angle / (math.pi / 2)) * sympy.pi / 2
            if _is_right(angle)
            else symbol(f"{name}{label}", angle, "rad")
            for name, angle in zip(("roll", "pitch", "yaw"), joint.rpy, strict=True)
        )
        return translate(x, y, z) @ rot_z(yaw) @ rot_y(pitch) @ rot_x(roll)

    return describe(from_tree(description.name, description.joints, tree, origin))


def _labels(tree: KinematicTree) -> dict[str, str]:
    """The joints that move are 1, 2 and so on, and the fixed ones that do anything f1, f2."""
    moving, fixed = itertools.count(1), itertools.count(1)
    labels = {}
    for joint in tree.joints:
        if joint.type != "fixed":
            labels[joint.name] = str(next(moving))
        else:
            is_symbolic = max(map(abs, joint.xyz)) > _NO_LENGTH or not all(
                map(_is_right, joint.rpy)
            )
            labels[joint.name] = f"f{next(fixed)}" if is_symbolic else ""
    return labels
