"""The names under which release 0.1 pickled its objects.

Pickle finds a class by its module and name. Each old pair leads to the class's present home, or,
where its fields have changed, to a stand-in in `legacy_objects`. Nothing is imported until then.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

_STAND_INS = "legacy_objects"
# By old module and name, the present ones. Both are within symcal.runtime.
HOMES = {
    "blind_spots": {"Expected": "observability.uncertainty.Expected"},
    "calibrate": {"Work": f"{_STAND_INS}.Fields"},
    "calibration": {
        "Calibration": "calibration.result.Calibration",
        "Errors": "calibration.record.Errors",
        "Estimate": "calibration.record.Estimate",
        "Statistics": "calibration.record.Statistics",
        "TableFit": "calibration.record.TableFit",
    },
    "chain": {"Chain": f"{_STAND_INS}.Fields", "Segment": f"{_STAND_INS}.Fields"},
    "compensation": {"Compensation": "calibration.compensation.Compensation"},
    "description": {
        "Description": f"{_STAND_INS}.OldDescription",
        "Joint": "description.schema.Joint",
        "Measurement": f"{_STAND_INS}.Fields",
        "Parameter": "description.schema.Parameter",
        "Region": "description.schema.Region",
        "Start": "description.schema.InitializerSpec",
    },
    "dh": {"DHTable": "description.dh.DHTable", "Link": "description.dh.Link"},
    "filter_state": {"State": f"{_STAND_INS}.OldFilterState"},
    "kalman": {"Filter": "kalman.filter.Filter", "_State": f"{_STAND_INS}.OldFilterState"},
    "layout": {"Spacing": f"{_STAND_INS}.Fields", "View": "problem.parameters.Channel"},
    "outlook": {
        "Floor": "planning.covariance_forecast.Floor",
        "Outlook": "planning.covariance_forecast.Outlook",
    },
    "planning": {"Plan": "planning.plan.Plan"},
    "problem": {"Problem": f"{_STAND_INS}.Fields", "Series": f"{_STAND_INS}.Fields"},
    "pruning": {"Pruning": "observability.identifiable.Pruning"},
    "readings": {"Readings": "readings.table.Readings"},
    "solver": {"Fit": f"{_STAND_INS}.Fields", "Gain": "calibration.record.Gain"},
    "terms": {"Term": "joint_errors.term.Term"},
    "tracking": {"Innovation": "kalman.monitor.Innovation", "Reading": f"{_STAND_INS}.Fields"},
    "weighting": {"Weighting": f"{_STAND_INS}.Fields"},
}
# These names are still those of a module or a package, which calls `names_of` itself.
_IN_USE = ("calibrate", "calibration", "description", "kalman", "planning", "problem", "readings")


def names_of(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds the names that it used to hold."""
    homes = HOMES[module.removeprefix("symcal.runtime.")]

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        home, _, present = homes[name].rpartition(".")
        return getattr(importlib.import_module(f"symcal.runtime.{home}"), present)

    return find


def install_modules() -> None:
    for name in HOMES.keys() - _IN_USE:
        module = ModuleType(f"symcal.runtime.{name}")
        vars(module)["__getattr__"] = names_of(module.__name__)
        sys.modules[module.__name__] = module
