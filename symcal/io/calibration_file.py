"""calibration.json: a calibration with its model, as plain data that is checked and never run."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from symcal.errors import InputError
from symcal.files import StrPath, read_json
from symcal.runtime.calibration import Calibration
from symcal.runtime.description import Description
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.plain import damaged, from_plain, json_text, require_format, to_plain

FORMAT = 1
_UNSAVED = ("robot", "_work")


def calibration_text(calibration: Calibration) -> str:
    names = [f.name for f in dataclasses.fields(calibration) if f.name not in _UNSAVED]
    data = {name: to_plain(getattr(calibration, name)) for name in names}
    model = to_plain(calibration.robot._description)
    if model["chain"]:
        model["chain"]["document"] = ""  # the URDF's text is needed for calibrated.urdf alone
    # Other tools may sort the keys of a JSON object, so the order of the parameters is stated.
    order = list(calibration.parameters)
    return json_text({"format": FORMAT, **data, "order": order, "model": model})


def read_calibration(
    path: StrPath, revive: Callable[[Description, str], Kinematics]
) -> Calibration:
    """`revive` gives a description its kernels."""
    data: Any = read_json(path)
    version = data.get("format") if isinstance(data, dict) else None
    if type(version) is not int or "model" not in data:
        raise InputError(f"{path}: not a calibration.json; give the one that `calibrate` wrote")
    require_format(version, FORMAT, path)
    where = f"{path}: calibration"
    robot = revive(Description.read(data["model"], f"{where}.model"), f"{where}.model")
    calibration = from_plain(Calibration, data, where, robot=robot, _work=None)
    order = from_plain(tuple[str, ...], data.get("order"), f"{where}.order")
    if sorted(order) != sorted(calibration.parameters):
        raise damaged(where, "lacks some parameters, or has strange ones")
    parameters = {name: calibration.parameters[name] for name in order}
    calibration = dataclasses.replace(calibration, parameters=parameters)
    if not _holds_together(calibration):
        raise damaged(where, "contradicts its own model")
    return calibration


def _holds_together(calibration: Calibration) -> bool:
    robot = calibration.robot
    joints, own = range(len(robot.joint_names)), len(robot.nominal)
    fixed = len(calibration.parameters) - sum(term.size for term in calibration.terms)
    return (
        tuple(calibration.parameters)[:own] == robot.parameter_names
        and calibration.covariance.shape == (fixed, fixed)
        and calibration.joints_measured.shape == (3, len(joints))
        and bool(calibration.views)
        and all(
            view.kind in robot.kinds
            and len(view.slots) == own
            and all(0 <= i < fixed for i in view.slots)
            for view in calibration.views
        )
        and all(
            each.kind in robot.kinds and len(each.sigma) == len(robot._measurement(each.kind).rows)
            for each in calibration.tables
        )
        and all(
            term.joint in joints
            and term.driver in joints
            and bool(term.frequencies) == (term.effect == "curve")
            and (term.effect != "curve" or term.reach > 0)
            and bool(term.mixes) == (term.effect == "compliance")
            and all(len(mix) == 2 and robot._description.loads for mix in term.mixes)
            for term in calibration.terms
        )
    )
