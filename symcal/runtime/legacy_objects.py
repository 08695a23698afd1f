"""Stand-ins for the classes of release 0.1 whose fields have changed, while a pickle is read.

Their fields were format 1 of the files, so the files' own migrations bring them up to date.
"""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from symcal.runtime.base.formats import Plain
from symcal.runtime.base.serialization import to_plain
from symcal.runtime.description.migrations import ROBOT_FORMAT
from symcal.runtime.description.schema import Description
from symcal.runtime.kalman.samples import Sample
from symcal.runtime.kalman.state import FILTER_FORMAT, FilterState


class Fields:
    """Holds an object's fields until its owner takes them, or lets them go."""


class OldDescription:
    def __setstate__(self, state: Plain) -> None:
        data = ROBOT_FORMAT.upgraded({"format": 1, **_plain(state)}, "the pickle")
        _become(self, Description.read(data, "the pickle: robot"))


class OldFilterState:
    def __setstate__(self, state: Plain) -> None:
        # An infinite sigma is no JSON, so the arrays are passed through as they are.
        old = state | {"readings": [vars(reading) for reading in state["readings"]]}
        data = FILTER_FORMAT.upgraded({"format": 1, **old}, "the pickle")
        names = [field.name for field in fields(Sample)]
        data["samples"] = tuple(Sample(*(each[name] for name in names)) for each in data["samples"])
        _become(self, FilterState(**data))


def _plain(value: Any) -> Any:
    if isinstance(value, Fields):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple) else to_plain(value)


def _become(stand_in: object, present: object) -> None:
    """Pickle has handed out references to `stand_in` already, so it cannot just be replaced."""
    vars(stand_in).update(vars(present))
    stand_in.__class__ = type(present)
