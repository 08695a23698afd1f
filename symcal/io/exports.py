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
from symcal.runtime.dh import DHTable, Link, table_of_axes
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.refit import Refit, refit
from symcal.runtime.sampling import spread
from symcal.runtime.wording import amount

NAMES = ("calibrated.urdf", "calibrated_dh.csv", "calibrated_kinematics.yaml", "joint_offsets.csv")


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
        files[NAMES[0]] = calibrated_urdf(chain, values, _frame(values, "tool"))
    if table := _dh_table(robot, rigid.values):
        files[NAMES[1]] = dh_text(table)
    if chain and _is_ur(chain):
        files[NAMES[2]] = _ur_kinematics(chain, values)
    if files and calibration.terms:
        effects = ", ".join(dict.fromkeys(term.effect for term in calibration.terms))
        remarks.append(
            f"{', '.join(files)} cannot carry the joint-space errors ({effects}). Their geometry "
            f"was fitted again without them, which costs {amount(rigid.cost, 'm')} on average; "
            "`symcal compensate` uses the full model."
        )
    if any(
        x.role == "offset" and calibration.parameters[x.name].fitted
        for x in robot._description.parameters
    ):
        try:
            offsets = refit(calibration, offsets_only=True)
        except JobError:
            remarks.append(f"No {NAMES[3]}: offsets alone do not fit this robot.")
        else:
            files[NAMES[3]] = _offsets_text(robot, offsets)
            if offsets.cost:
                remarks.append(
                    f"{NAMES[3]} is a fit of the offsets alone, which costs "
                    f"{amount(offsets.cost, 'm')}."
                )
    return Exports(files, remarks)


def _frame(values: dict[str, float], stem: str) -> Floats:
    turn, shift = ([values[f"{stem}.{kind}{axis}"] for axis in "xyz"] for kind in ("r", ""))
    return rotations.transform(rotations.matrix_from_vector(turn), shift)


def _offsets_text(robot: Kinematics, offsets: Refit) -> str:
    rows = [
        (parameter.name.removesuffix(".offset"), value - parameter.nominal, parameter.unit)
        for parameter, value in zip(
            robot._description.parameters, offsets.values.tolist(), strict=True
        )
        if parameter.role == "offset"
    ]
    return table_text(["joint", "offset", "unit"], rows)


def _dh_table(robot: Kinematics, values: Floats) -> DHTable | None:
    """Read off the pose kernel, so any model has one that is a serial chain of its joints."""
    description = robot._description
    pose = next(
        (m.name for m in description.measurements if m.ends_in_quaternion and len(m.rows) == 6),
        None,
    )
    if pose is None:
        return None
    in_base = np.where(
        [x.role == "instrument" for x in description.parameters], robot.nominal, values
    )
    q = np.vstack([np.zeros(len(robot.joint_names)), spread(5, *robot.joint_limits.T)])
    poses, twists = robot._run(pose, q, in_base, robot._joint_columns)
    frames = [rotations.transform(rotations.matrix_from_quaternion(x[3:]), x[:3]) for x in poses]
    turns = np.array([joint.unit == "rad" for joint in description.joints])
    axes = np.where(turns, twists[0, 3:], twists[0, :3])
    if not np.allclose(np.linalg.norm(axes, axis=0), 1):
        return None
    nominal = (
        [x for x in description.dh.links if x.type != "fixed"]
        if description.dh
        else [Link()] * len(turns)
    )
    guides = [
        Link(
            guide.theta,
            guide.d,
            type="revolute" if joint.unit == "rad" else "prismatic",
            name=joint.name,
            lower=None if joint.continuous else joint.lower,
            upper=None if joint.continuous else joint.upper,
        )
        for guide, joint in zip(nominal, description.joints, strict=False)
    ]
    table = table_of_axes(
        guides, twists[0], frames[0], description.dh.convention if description.dh else "dh"
    )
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
