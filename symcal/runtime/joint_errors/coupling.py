"""Coupling: a joint moves in proportion to its neighbour, as in a wrist driven through it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from symcal.runtime.description.schema import Joint
from symcal.runtime.joint_errors.term import Inputs, JointError, Survey, Value


class Coupling(JointError):
    @classmethod
    def propose(cls, survey: Survey, joint: int) -> Iterator[JointError]:
        for driver, measured in survey.moving.items():
            if survey.robot.are_neighbours(joint, driver):
                yield cls("coupling", joint, driver, *measured)

    def names(self, joints: Sequence[Joint]) -> list[tuple[str, str]]:
        joint, driver = joints[self.joint], joints[self.driver]
        return [(f"coupling.{driver.name}", f"{joint.unit}/{driver.unit}")]

    def formula(self, at: Inputs) -> list[Value]:
        return [at.q[self.driver] - self.middle]
