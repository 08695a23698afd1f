"""Compliance: a joint gives way in proportion to the gravity load on it.

The load is a mix of the links' weight and that of a payload at the tip. An unknown payload has a
coefficient of its own, which is the compliance times its mass.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from symcal.runtime.description.schema import Joint
from symcal.runtime.joint_errors.term import Inputs, JointError, Survey, Value
from symcal.runtime.kinematics.evaluator import Evaluator

_STEADY_LOAD = 1e-3  # N m or N: a load that varies less acts as an offset
_ENOUGH_POSES = 2000  # to see whether it varies


class Compliance(JointError):
    @classmethod
    def propose(cls, survey: Survey, joint: int) -> Iterator[JointError]:
        if not survey.robot.description.loads:
            return
        loads = survey.robot.gravity_loads(survey.poses[0].q[:_ENOUGH_POSES])[:, joint]
        mixes = [(1.0, 0.0), (0.0, 1.0)] if survey.payload is None else [(1.0, survey.payload)]
        for mix in mixes:
            if np.ptp(np.array(mix) @ loads) > _STEADY_LOAD:
                yield cls("compliance", joint, joint, *survey.moving[joint], mixes=(mix,))

    def names(self, joints: Sequence[Joint]) -> list[tuple[str, str]]:
        unit = joints[self.joint].unit
        load = "N m" if unit == "rad" else "N"
        return [
            ("compliance", f"{unit}/({load})")
            if links
            else ("payload_compliance", f"{unit} kg/({load})")
            for links, _ in self.mixes
        ]

    def formula(self, at: Inputs) -> list[Value]:
        of_links, per_kg = (loads[self.joint] for loads in at.loads)
        return [of_links * links + per_kg * kg for links, kg in self.mixes]

    def holds_together(self, robot: Evaluator) -> bool:
        pairs = bool(self.mixes) and all(len(mix) == 2 for mix in self.mixes)
        return pairs and not self.frequencies and bool(robot.description.loads)
