"""An error in the gear ratio, in proportion to the reading less the middle of its range."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from symcal.runtime.description.schema import Joint
from symcal.runtime.joint_errors.term import Inputs, JointError, Survey, Value


class Gear(JointError):
    @classmethod
    def propose(cls, survey: Survey, joint: int) -> Iterator[JointError]:
        yield cls("gear", joint, joint, *survey.moving[joint])

    def names(self, joints: Sequence[Joint]) -> list[tuple[str, str]]:
        return [("gear", "1")]

    def formula(self, at: Inputs) -> list[Value]:
        return [at.q[self.joint] - self.middle]
