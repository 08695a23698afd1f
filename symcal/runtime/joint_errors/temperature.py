"""A joint's zero moves in proportion to the temperature, less the middle of its range."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from symcal.runtime.description.schema import Joint
from symcal.runtime.joint_errors.term import Inputs, JointError, Survey, Value


class Temperature(JointError):
    @classmethod
    def propose(cls, survey: Survey, joint: int) -> Iterator[JointError]:
        logged = [poses.temperature for poses in survey.poses if poses.temperature is not None]
        values = np.concatenate([[], *logged])
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values) > 0:
            yield cls("temperature", joint, joint, float(values.min()), float(values.max()))

    def names(self, joints: Sequence[Joint]) -> list[tuple[str, str]]:
        return [("temperature", f"{joints[self.joint].unit}/K")]

    def formula(self, at: Inputs) -> list[Value]:
        return [at.temperature - self.middle]
