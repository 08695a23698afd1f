"""The position of a point."""

from __future__ import annotations

from symcal.runtime.measurements.vector import MeasurementType


class Position(MeasurementType):
    @property
    def locates_target(self) -> bool:
        return True

    def holds_together(self) -> bool:
        return super().holds_together() and len(self.columns) >= 3
