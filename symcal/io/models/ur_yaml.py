"""Universal Robots' kinematics YAML, as their ROS driver reads it.

Beside `kinematics`, symcal states a `base` and a `tool` frame, which the driver ignores.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from symcal.errors import InputError
from symcal.io.encoding import decode
from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.rotations import rpy_from_matrix
from symcal.runtime.description.schema import Joint
from symcal.runtime.description.tree import KinematicTree, TreeJoint

MAX_SIZE = 20_000  # bytes; a real one has 1,000
JOINTS = {
    "shoulder": "shoulder_pan_joint",
    "upper_arm": "shoulder_lift_joint",
    "forearm": "elbow_joint",
    "wrist_1": "wrist_1_joint",
    "wrist_2": "wrist_2_joint",
    "wrist_3": "wrist_3_joint",
}
_KEYS = ("x", "y", "z", "roll", "pitch", "yaw")


def read_ur_yaml(content: bytes, source: str) -> tuple[str, list[Joint], KinematicTree]:
    import yaml

    text = decode(content)
    if len(content) > MAX_SIZE or text.count("[") + text.count("{") > 100:
        raise InputError(
            f"{source}: past the limit of {MAX_SIZE} bytes or 100 brackets; is it the right file?"
        )
    try:
        root = yaml.compose(text, yaml.BaseLoader)  # nodes only: nothing is constructed
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise InputError(
            f"{source}, line {mark.line + 1 if mark else 1}: not valid YAML; correct it there"
        ) from None

    def member(node: Any, key: str, required: bool = True) -> Any:
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        found = [value for name, value in pairs if name.value == key]
        if len(found) > 1 or (required and not found):
            line = node.start_mark.line + 1 if node else 1
            raise InputError(f"{source}, line {line}: a UR kinematics file has one {key!r} here")
        return found[0] if found else None

    def number(node: Any) -> float:
        try:
            if abs(value := float(node.value)) < 1e4:
                return value
        except (TypeError, ValueError):
            pass
        raise InputError(f"{source}, line {node.start_mark.line + 1}: expected a number, in SI")

    def origin(node: Any) -> tuple[tuple[float, ...], tuple[float, ...]]:
        values = tuple(number(member(node, key)) for key in _KEYS)
        return values[:3], values[3:]

    kinematics = member(root, "kinematics")
    chain: list[TreeJoint] = []

    def attach(name: str, child: str, node: Any) -> None:
        parent = chain[-1].child if chain else "world"
        joint = TreeJoint(name, parent, child, "fixed", *origin(node))
        chain.append(
            replace(joint, type="revolute", driver=name) if name in JOINTS.values() else joint
        )

    if base := member(root, "base", False):
        attach("base", "base", base)
    for link, name in JOINTS.items():
        attach(name, f"{link}_link", member(kinematics, link))
    if tool := member(root, "tool", False):
        attach("tool", "tool", tool)
    joints = [Joint(name, "rad", -2 * math.pi, 2 * math.pi) for name in JOINTS.values()]
    stamp = str(found.value) if (found := member(kinematics, "hash", False)) else ""
    return (
        "ur",
        joints,
        KinematicTree("world", "world", "world", chain[-1].child, tuple(chain), stamp=stamp),
    )


def ur_yaml_text(origins: Sequence[Floats], base: Floats, tool: Floats, stamp: str) -> str:
    def block(name: str, frame: Floats, indent: str) -> list[str]:
        values = [*frame[:3, 3], *rpy_from_matrix(frame[:3, :3])]
        # YAML 1.1 takes 1e-08 for text: a number needs its point.
        numbers = (f"{indent}  {key}: {x + 0.0:.16e}" for key, x in zip(_KEYS, values, strict=True))
        return [f"{indent}{name}:", *numbers]

    lines = ["kinematics:"]
    for link, origin in zip(JOINTS, origins, strict=True):
        lines += block(link, origin, "  ")
    # The driver compares the hash with the controller's, so the robot's own is kept.
    stamp = stamp if re.fullmatch(r"calib_\w+", stamp, re.ASCII) else "calib_symcal"
    lines += [f"  hash: {stamp}", *block("base", base, ""), *block("tool", tool, "")]
    return "\n".join(lines) + "\n"
