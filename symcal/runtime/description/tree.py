"""The part of a kinematic tree that lies between two of its links, and each joint's errors.

A joint takes its parent link to its child by origin * E * M(q + offset), where M is the joint's
motion and E five small rigid motions. Joints that both links hang from move them alike, so they
cancel from every measurement between the two, and are not held here.

Reference: Hollerbach, Khalil and Gautier, "Model identification", Springer Handbook of Robotics,
2nd ed., 2016.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.base.rotations import matrix_from_rotvec, matrix_from_rpy, transform

# The parameters of the set-up go by these, so a joint of such a name must use another.
_SETUP_STEMS = ("instrument", "tool", "anchor", "point", "plane", "sensor", "payload", "gravity")


class ErrorAxis(NamedTuple):
    """A parameter that translates a joint's frame along `axis`, or rotates it about that."""

    name: str
    rotates: bool
    axis: Floats


@dataclass(frozen=True)
class TreeJoint:
    """A joint and its child link. It moves by `multiplier` * `driver` + `offset`.

    `driver` is the joint itself, or the one that it mimics.
    """

    name: str
    parent: str
    child: str
    type: Literal["revolute", "prismatic", "fixed"]
    xyz: tuple[float, ...]
    rpy: tuple[float, ...]
    axis: tuple[float, ...] = (0.0, 0.0, 1.0)
    driver: str = ""
    multiplier: float = 1.0
    offset: float = 0.0
    mass: float = 0.0  # with all that branches off this link
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def origin(self) -> Floats:
        return transform(matrix_from_rpy(self.rpy), self.xyz)

    @property
    def error_axes(self) -> list[ErrorAxis]:
        """Six small motions, applied in this order after `origin`. The last is the joint's offset.

        They span every rigid error and are taken about the nominal frame, so no geometry makes
        them singular. Each is named after the nearest axis of the joint's frame.
        """
        if self.type == "fixed":
            return []
        along = np.array(self.axis)
        k = int(np.abs(along).argmax())
        i, j = (k + 1) % 3, (k + 2) % 3
        first = np.eye(3)[i] - along[i] * along
        first /= np.linalg.norm(first)
        sign = np.sign(along[k])
        axes = {"xyz"[i]: first, "xyz"[j]: np.cross(sign * along, first), "xyz"[k]: sign * along}
        rotates = self.type == "revolute"
        stem = f"{self.name}_joint" if self.name in _SETUP_STEMS else self.name
        small = [
            ErrorAxis(f"{stem}.{prefix}{letter}", rotation, axes[letter])
            for prefix, rotation in (("", False), ("r", True))
            for letter in "xyz"
            if (rotation, letter) != (rotates, "xyz"[k])
        ]
        return [*small, ErrorAxis(f"{stem}.offset", rotates, along)]

    def corrected_origin(self, values: Mapping[str, float]) -> Floats:
        frame = self.origin
        for name, rotates, axis in self.error_axes:
            move = values[name] * axis
            step = transform(matrix_from_rotvec(move)) if rotates else transform(position=move)
            frame = frame @ step
        return frame


@dataclass(frozen=True)
class KinematicTree:
    """Two branches from `root`: to the link that carries the instrument, and to the tip.

    Every link is a named frame. For an instrument on the ground, the first branch is empty.
    """

    root: str
    base: str
    instrument: str
    tip: str
    joints: tuple[TreeJoint, ...]  # each after its parent's
    # Roll, pitch and yaw of the root in an upright frame; None if a joint above it can tilt it.
    attitude: tuple[float, float, float] | None = (0.0, 0.0, 0.0)
    document: str = ""  # the bytes of the URDF as Latin-1, from which the corrected one is made
    stamp: str = ""  # the hash in a Universal Robots file

    def branch(self, link: str) -> list[TreeJoint]:
        """The joints from the root down to `link`."""
        above = {joint.child: joint for joint in self.joints}
        joints = []
        while link != self.root:
            joints.append(above[link])
            link = above[link].parent
        return joints[::-1]

    def moves(self, link: str) -> bool:
        return any(joint.type != "fixed" for joint in self.branch(link))

    def drivers(self, link: str) -> set[str]:
        """The model's joints that move `link`."""
        return {joint.driver for joint in self.branch(link) if joint.type != "fixed"}

    def holds_together(self) -> bool:
        links = {self.root}
        for joint in self.joints:
            if joint.parent not in links or joint.child in links:
                return False
            links.add(joint.child)
        return {self.instrument, self.tip} <= links
