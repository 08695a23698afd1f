"""Backlash b: the joint lags its reading by b / 2, against the way that it last moved."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from symcal.runtime.description.schema import Joint
from symcal.runtime.joint_errors.term import Inputs, JointError, Survey, Value


class Backlash(JointError):
    @classmethod
    def propose(cls, survey: Survey, joint: int) -> Iterator[JointError]:
        direction = np.concatenate([poses.direction[:, joint] for poses in survey.poses])
        if direction.min() < 0 < direction.max():
            yield cls("backlash", joint, joint, *survey.moving[joint])

    def names(self, joints: Sequence[Joint]) -> list[tuple[str, str]]:
        return [("backlash", joints[self.joint].unit)]

    def formula(self, at: Inputs) -> list[Value]:
        return [at.direction[self.joint] * -0.5]
