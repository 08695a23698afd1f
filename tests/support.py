"""What several test modules share: public data, independent references, simulated robots."""

import csv
import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import symcal
from symcal.compiler.interpreter import Interpreter
from symcal.loading import ModelOptions, describe

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the public data is not in ../shared/data"
)

URDFS = {
    "urdf/irb6640_185_280.urdf": "tool0",
    "urdf/j2n6s300_standalone.urdf": "j2n6s300_end_effector",
    "urdf/lbr_iiwa_14_r820.urdf": "tool0",
    "urdf/lrmate200id.urdf": "tool0",
    "urdf/panda_with_hand.urdf": "panda_hand_tcp",
    "urdf/ur5e.urdf": "tool0",
    "ur10_tracker/ur10.urdf": "tool0",
    "panda_socket/panda.urdf": "ball_link",
    "tiago_mocap/tiago_48_schunk.urdf": "arm_7_link",
}


@functools.cache
def public_robot(name):
    return symcal.load(DATA / name, tip=URDFS[name])


def interpreted(model, tip=None, convention=None, length_unit=None, **links):
    """A robot on the NumPy back end, which needs no build."""
    description = describe(model, ModelOptions(tip, convention, length_unit, **links))[0]
    return symcal.Robot(description, Interpreter(description))


def python(code, *, cwd=None, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def gap(first, second):
    """First minus second, with a rotation vector for a quaternion."""
    if first.shape[1] != 7:
        return first - second
    turn = Rotation.from_quat(first[:, 3:]) * Rotation.from_quat(second[:, 3:]).inv()
    return np.hstack([first[:, :3] - second[:, :3], turn.as_rotvec()])


def numeric_jacobian(function, x, step=1e-5):
    """Richardson's central differences of `function` along the last axis of `x`."""

    def central(move):
        return gap(function(x + move), function(x - move))

    moves = step * np.eye(x.shape[-1])
    return np.stack([(8 * central(move) - central(2 * move)) / (12 * step) for move in moves], -1)


def placed_truth(robot, random, errors=1.0):
    """Geometry from the priors, with every instrument and the tool placed at random."""
    truth = robot.nominal.copy()
    for i, name in enumerate(robot.parameter_names):
        stem, _, part = name.partition(".")
        sizes = {"instrument": 2.0, "tool": 0.1, "anchor": 1.0, "payload": 0.05, "gravity": 1.0}
        if name == "payload.mass":
            truth[i] = random.uniform(0.3, 3)
        elif stem in sizes or stem == "bias" or part.startswith("n"):
            truth[i] = random.normal() * sizes.get(stem, {"f": 50, "t": 5}.get(part[0], 1))
        elif stem not in ("point", "plane", "sensor"):
            truth[i] += errors * random.normal() * robot.prior_sigma[i]
    for stem in ("instrument", "tool", "sensor"):
        if f"{stem}.rx" in robot.parameter_names:
            at = robot.parameter_names.index(f"{stem}.rx")
            truth[at : at + 3] = Rotation.random(random_state=random).as_rotvec()
    return truth


def mean_error(first, second):
    return np.linalg.norm((first - second)[..., :3], axis=-1).mean()


def pinocchio_poses(path, tip, names, q):
    """The frame `tip` by Pinocchio, as 4 x 4 matrices. Followers are set from their leaders."""
    pin = pytest.importorskip("pinocchio")
    from xml.etree import ElementTree

    model = pin.buildModelFromUrdf(str(path))
    data, poses = model.createData(), []
    joints = ElementTree.parse(path).getroot().findall("joint")
    mimics = {x.get("name"): x.find("mimic") for x in joints if x.find("mimic") is not None}
    for row in q:
        values = dict(zip(names, row, strict=True))
        for name, mimic in mimics.items():
            leader = values.get(mimic.get("joint"), 0)
            multiplier, offset = float(mimic.get("multiplier", 1)), float(mimic.get("offset", 0))
            values[name] = multiplier * leader + offset
        whole = pin.neutral(model)
        for name, joint in zip(model.names[1:], model.joints[1:], strict=True):
            angle = values.get(name, 0.0)
            whole[joint.idx_q : joint.idx_q + joint.nq] = (
                [np.cos(angle), np.sin(angle)] if joint.nq == 2 else angle
            )
        pin.framesForwardKinematics(model, data, whole)
        poses.append(data.oMf[model.getFrameId(tip, pin.BODY)].homogeneous.copy())
    return np.array(poses)


def matrices(poses):
    frames = np.tile(np.eye(4), (len(poses), 1, 1))
    frames[:, :3, 3], frames[:, :3, :3] = poses[:, :3], Rotation.from_quat(poses[:, 3:]).as_matrix()
    return frames


def write_csv(path, header, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *np.asarray(rows, dtype=object).tolist()])
    return path


def read_csv(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1, ndmin=2)


@functools.cache
def ur10_readings():
    """The random poses, read without symcal: joints, position, quaternion, temperature, sigmas."""
    text = (DATA / "ur10_tracker/measurements_random_poses.csv").read_text().replace(",", ".")
    table = np.genfromtxt(text.splitlines(), delimiter=";", skip_header=1)
    turn = Rotation.from_euler("XYZ", table[:, 20::2], degrees=True).as_quat()
    sigmas = np.hstack([table[:, 15:20:2] / 1000, np.radians(table[:, 21::2])])
    return table[:, 7:13], table[:, 14:20:2] / 1000, turn, table[:, 13], sigmas
