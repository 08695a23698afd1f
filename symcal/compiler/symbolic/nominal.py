"""The nominal arm of a textbook: right angles put in, and a symbol for each length.

A DH table's lengths are parameters already. A URDF's are numbers, which the graph has multiplied
together. But each joint's errors of translation come right after its origin, so the arm is lowered
anew with its origins at zero, and those errors then carry the lengths as symbols.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symcal.compiler.describe import describe
from symcal.compiler.graph import Node, live
from symcal.model.tree import from_tree
from symcal.runtime.base.arrays import Floats
from symcal.runtime.description.schema import Description
from symcal.runtime.description.tree import KinematicTree, TreeJoint

_RIGHT_ANGLE = 1e-5  # rad: files write one as 1.5708, and half a turn as 3.1416
_NO_LENGTH = 1e-10  # m: what a CAD program leaves of zero


class Length(NamedTuple):
    """A coordinate of a joint's origin, and how much of it each parameter carries."""

    name: str
    value: float
    shares: dict[str, float]


class NominalArm(NamedTuple):
    description: Description
    lengths: list[Length]
    rounded_by: float  # the most by which an angle was changed, in rad


def nominal_arm(description: Description) -> NominalArm:
    angles = [x.nominal for x in description.parameters if x.unit == "rad" and not x.is_setup]
    lengths: list[Length] = []
    if tree := description.tree:
        angles += [angle for joint in tree.joints for angle in joint.rpy]
        tree = replace(tree, joints=tuple(map(_squared_up, tree.joints)))
        tree, lengths = _without_lengths(tree)
        description = describe(from_tree(description.name, description.joints, tree))
    return NominalArm(description, lengths, max((abs(_rounded(x) - x) for x in angles), default=0))


def substitutions(arm: NominalArm, roots: list[Node]) -> dict[Node, Node]:
    """What takes the place of nodes under `roots`. The lengths come after the parameters."""
    graph, parameters = roots[0].graph, arm.description.parameters
    fixed = {}
    for i, parameter in enumerate(parameters):
        carried = [
            graph.leaf("parameter", k) * length.shares[parameter.name]
            for k, length in enumerate(arm.lengths, start=len(parameters))
            if parameter.name in length.shares
        ]
        if parameter.nominal == 0:
            fixed[graph.leaf("parameter", i)] = graph.total(carried)
        elif parameter.unit == "rad" and _is_right(parameter.nominal):
            fixed[graph.leaf("parameter", i)] = graph.constant(_rounded(parameter.nominal))
    for node in live(roots):  # or the cosine of a right angle would be 6e-17
        angle = fixed.get(node.operands[0]) if node.op in ("sin", "cos") else None
        if angle and angle.op == "constant":
            fixed[node] = graph.constant(round(graph.apply(node.op, angle).number))
    return fixed


def _is_right(angle: float) -> bool:
    return abs(math.remainder(angle, math.pi / 2)) < _RIGHT_ANGLE


def _rounded(angle: float) -> float:
    return round(angle / (math.pi / 2)) * math.pi / 2 if _is_right(angle) else angle


def _squared_up(joint: TreeJoint) -> TreeJoint:
    xyz = tuple(x if abs(x) > _NO_LENGTH else 0.0 for x in joint.xyz)
    return replace(joint, xyz=xyz, rpy=tuple(map(_rounded, joint.rpy)))


def _without_lengths(tree: KinematicTree) -> tuple[KinematicTree, list[Length]]:
    """An origin goes to the next joint that moves, or to the tool; failing both, it stays."""
    lengths: list[Length] = []
    moving, moved = [x for x in tree.joints if x.type != "fixed"], set[str]()
    for end in (tree.instrument, tree.tip):
        waiting: list[tuple[TreeJoint, Floats]] = []  # with its parent's axes, as seen from here
        for joint in tree.branch(end):
            back = joint.origin[:3, :3].T
            waiting = [(x, back @ axes) for x, axes in [*waiting, (joint, np.eye(3))]]
            carriers = {x.name: x.axis for x in joint.error_axes if not x.rotates}
            if not carriers and joint.child == tree.tip:
                carriers = {f"tool.{x}": axis for x, axis in zip("xyz", np.eye(3), strict=True)}
            if carriers:
                stem = f"L{moving.index(joint) + 1}" if joint in moving else "Lt"
                lengths += _lengths(stem, waiting, carriers)
                moved.update(x.name for x, _ in waiting)
                waiting = []
    joints = (replace(x, xyz=(0.0, 0.0, 0.0)) if x.name in moved else x for x in tree.joints)
    return replace(tree, joints=tuple(joints)), lengths


def _lengths(
    stem: str, origins: list[tuple[TreeJoint, Floats]], carriers: dict[str, Floats]
) -> list[Length]:
    """Those of a joint, and of the fixed ones before it, which get the suffixes 1, 2 and so on."""
    origins = [(joint, axes) for joint, axes in reversed(origins) if any(joint.xyz)]
    return [
        Length(
            f"{stem}{letter}{before or ''}",
            value,
            {name: round(float(axis @ direction), 15) for name, axis in carriers.items()},
        )
        for before, (joint, axes) in enumerate(origins)
        for letter, value, direction in zip("xyz", joint.xyz, axes.T, strict=True)
        if value
    ]
