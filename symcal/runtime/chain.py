"""A serial chain as a URDF states it, and the errors that each of its joints may have."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from symcal.runtime.arrays import Floats
from symcal.runtime.rotations import matrix_from_rpy, matrix_from_vector, transform

# The parameters of the set-up go by these, so a joint of such a name must use another.
_SETUP_STEMS = ("instrument", "tool", "anchor", "point", "plane", "sensor", "payload", "gravity")


class Deviation(NamedTuple):
    """A parameter that slides a joint's frame along `axis`, or turns it about that."""

    name: str
    turns: bool
    axis: Floats


@dataclass(frozen=True)
class Segment:
    """A joint and the link that it carries. It moves by `multiplier` * `leader` + `shift`."""

    name: str
    link: str
    type: Literal["revolute", "prismatic", "fixed"]
    xyz: tuple[float, ...]
    rpy: tuple[float, ...]
    axis: tuple[float, ...] = (0.0, 0.0, 1.0)
    leader: str = ""
    multiplier: float = 1.0
    shift: float = 0.0
    mass: float = 0.0  # with all that branches off this link
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)

    @property
    def origin(self) -> Floats:
        return transform(matrix_from_rpy(self.rpy), self.xyz)

    @property
    def deviations(self) -> list[Deviation]:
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
        turns = self.type == "revolute"
        stem = f"{self.name}_joint" if self.name in _SETUP_STEMS else self.name
        small = [
            Deviation(f"{stem}.{'r' * turning}{letter}", turning, axes[letter])
            for turning in (False, True)
            for letter in "xyz"
            if (turning, letter) != (turns, "xyz"[k])
        ]
        return [*small, Deviation(f"{stem}.offset", turns, along)]

    def corrected_origin(self, values: Mapping[str, float]) -> Floats:
        frame = self.origin
        for name, turns, axis in self.deviations:
            move = values[name] * axis
            step = transform(matrix_from_vector(move)) if turns else transform(position=move)
            frame = frame @ step
        return frame


@dataclass(frozen=True)
class Chain:
    root: str
    segments: tuple[Segment, ...]
    document: str = ""  # the bytes of the URDF as Latin-1, from which the corrected one is made
    stamp: str = ""  # the hash in a Universal Robots file
