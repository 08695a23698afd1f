"""What a calibration gives a robot: a URDF, a DH table, joint offsets, a UR kinematics file."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symcal.errors import JobError
from symcal.io import ur_yaml
from symcal.io.dh import dh_text
from symcal.io.tables import table_text
from symcal.io.urdf_export import calibrated_urdf
from symcal.runtime import rotations
from symcal.runtime.arrays import Floats
from symcal.runtime.calibration import Calibration
from symcal.runtime.chain import Chain
from symcal.runtime.description import has_role
from symcal.runtime.dh import DHTable, Link, table_of_axes
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.refit import Refit, refit
from symcal.runtime.sampling import spread
from symcal.runtime.wording import amount

NAMES = ("calibrated.urdf", "calibrated_dh.csv", "calibrated_kinematics.yaml", "joint_offsets.csv")
_URDF, _DH, _UR_YAML, _OFFSETS = NAMES


@dataclass(frozen=True)
class Exports:
    files: dict[str, str | bytes]
    remarks: list[str]  # on what they cannot carry


def export(calibration: Calibration) -> Exports:
    robot, chain = calibration.robot, calibration.robot._description.chain
    files: dict[str, str | bytes] = {}
    remarks = []
    rigid = refit(calibration)
    values = dict(zip(robot.parameter_names, rigid.values.tolist(), strict=True))
    if chain and chain.document:
        files[_URDF] = calibrated_urdf(chain, values, _frame(values, "tool"))
    if table := _dh_table(robot, rigid.values):
        files[_DH] = dh_text(table)
    if chain and _is_ur(chain):
        files[_UR_YAML] = _ur_kinematics(chain, values)
    if files and calibration.terms:
        effects = ", ".join(dict.fromkeys(term.effect for term in calibration.terms))
        remarks.append(
            f"{', '.join(files)} cannot carry the joint-space errors ({effects}). Their geometry "
            f"was fitted again without them, which costs {amount(rigid.cost, 'm')} on average; "
            "`symcal compensate` uses the full model."
        )
    zeros = [parameter.name for parameter in robot._parameters if parameter.role == "offset"]
    if any(calibration.parameters[name].fitted for name in zeros):
        try:
            offsets = refit(calibration, offsets_only=True)
        except JobError:
            remarks.append(f"No {_OFFSETS}: offsets alone do not fit this robot.")
        else:
            files[_OFFSETS] = _offsets_text(robot, offsets)
            if offsets.cost:
                remarks.append(
                    f"{_OFFSETS} is a fit of the offsets alone, which costs "
                    f"{amount(offsets.cost, 'm')}."
                )
    return Exports(files, remarks)


def _frame(values: dict[str, float], stem: str) -> Floats:
    turn, shift = ([values[f"{stem}.{kind}{axis}"] for axis in "xyz"] for kind in ("r", ""))
    return rotations.transform(rotations.matrix_from_vector(turn), shift)


def _offsets_text(robot: Kinematics, offsets: Refit) -> str:
    rows = [
        (x.name.removesuffix(".offset"), value - x.nominal, x.unit)
        for x, value in zip(robot._parameters, offsets.values.tolist(), strict=True)
        if x.role == "offset"
    ]
    return table_text(["joint", "offset", "unit"], rows)


def _dh_table(robot: Kinematics, values: Floats) -> DHTable | None:
    """Read off the pose kernel, so any model has one that is a serial chain of its joints."""
    pose, stated = robot._pose, robot._description.dh
    if pose is None or len(pose.rows) != 6:
        return None
    in_base = np.where(has_role(robot._parameters, "instrument"), robot.nominal, values)
    q = np.vstack([np.zeros(len(robot.joint_names)), spread(5, *robot.joint_limits.T)])
    poses, twists = robot._run(pose.name, q, in_base, robot._joint_columns)
    frames = [rotations.transform(rotations.matrix_from_quaternion(x[3:]), x[:3]) for x in poses]
    turns = np.array([joint.unit == "rad" for joint in robot._joints])
    axes = np.where(turns, twists[0, 3:], twists[0, :3])
    if not np.allclose(np.linalg.norm(axes, axis=0), 1):
        return None
    nominal = [x for x in stated.links if x.type != "fixed"] if stated else [Link()] * len(turns)
    guides = [
        Link(
            guide.theta,
            guide.d,
            type="revolute" if joint.unit == "rad" else "prismatic",
            name=joint.name,
            lower=None if joint.continuous else joint.lower,
            upper=None if joint.continuous else joint.upper,
        )
        for guide, joint in zip(nominal, robot._joints, strict=False)
    ]
    table = table_of_axes(guides, twists[0], frames[0], stated.convention if stated else "dh")
    return table if np.allclose([table.forward(x) for x in q], frames, rtol=0, atol=1e-10) else None


def _is_ur(chain: Chain) -> bool:
    moving = [segment for segment in chain.segments if segment.type != "fixed"]
    return len(moving) == 6 and all(
        (segment.type, segment.axis, segment.leader) == ("revolute", (0, 0, 1), segment.name)
        and segment.name.endswith(name)
        for segment, name in zip(moving, ur_yaml.JOINTS.values(), strict=True)
    )


def _ur_kinematics(chain: Chain, values: dict[str, float]) -> str:
    origins: list[Floats] = []
    fixed = base = np.eye(4)
    for segment in chain.segments:
        if segment.type == "fixed":
            fixed = fixed @ segment.origin
            continue
        if not origins:
            base, fixed = fixed, np.eye(4)
        origins.append(fixed @ segment.corrected_origin(values))
        fixed = np.eye(4)
    return ur_yaml.ur_yaml_text(origins, base, fixed @ _frame(values, "tool"), chain.stamp)
