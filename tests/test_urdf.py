import numpy as np
import pytest
from support import (
    DATA,
    EXAMPLES,
    URDFS,
    interpreted,
    matrices,
    needs_data,
    numeric_jacobian,
    pinocchio_poses,
    public_robot,
)

import symcal
from symcal.io.models.urdf.expressions import calculate
from symcal.runtime.kinematics.interface import evaluator_of

ARM = (EXAMPLES / "arm.urdf").read_text()


def chain_urdf(path, joints):
    """`joints` are (type, xyz, rpy, axis, further XML)."""
    parts = ['<robot name="chain"><link name="l0"/>']
    for i, (kind, xyz, rpy, axis, more) in enumerate(joints, start=1):
        xyz, rpy, axis = (" ".join(map(str, x)) for x in (xyz, rpy, axis))
        parts.append(
            f'<link name="l{i}"/><joint name="j{i}" type="{kind}"><parent link="l{i - 1}"/>'
            f'<child link="l{i}"/><origin xyz="{xyz}" rpy="{rpy}"/><axis xyz="{axis}"/>'
            f'<limit lower="-2" upper="2" effort="1" velocity="1"/>{more}</joint>'
        )
    path.write_text("\n".join([*parts, "</robot>"]))
    return path


@needs_data
@pytest.mark.parametrize("name", URDFS)
def test_forward_kinematics_matches_pinocchio(name):
    robot = public_robot(name)
    q = robot.sample(29)
    expected = pinocchio_poses(DATA / name, URDFS[name], robot.joint_names, q)
    np.testing.assert_allclose(matrices(robot.predict("pose", q)), expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(robot.predict("position", q), expected[:, :3, 3], rtol=0, atol=1e-12)


@needs_data
@pytest.mark.parametrize(
    ("name", "tip", "last_input"),
    [
        ("urdf/panda_with_hand.urdf", "panda_rightfinger", "panda_finger_joint1"),
        ("urdf/irb6640_185_280.urdf", "link_cylinder", "joint_2"),
        ("urdf/irb6640_185_280.urdf", "link_piston", "joint_2"),
    ],
)
def test_a_mimic_joint_follows_its_leader_also_from_outside_the_chain(name, tip, last_input):
    robot = interpreted(DATA / name, tip)
    q = robot.sample(9)
    assert robot.joint_names[-1] == last_input
    expected = pinocchio_poses(DATA / name, tip, robot.joint_names, q)
    np.testing.assert_allclose(matrices(robot.predict("pose", q)), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_the_error_model_is_complete_also_at_parallel_axes_and_right_angles(seed, tmp_path):
    random = np.random.default_rng(seed)
    kinds = random.choice(
        ["revolute", "continuous", "prismatic", "fixed"], 5, p=[0.4, 0.2, 0.3, 0.1]
    )
    joints = [
        (kind, random.normal(size=3) * 0.3, random.normal(size=3), random.normal(size=3), "")
        if seed % 2
        else (
            kind,
            random.integers(2, size=3) * 0.3,
            (0, np.pi / 2 * random.integers(2), 0),
            (0, 0, -1),
            "",
        )
        for kind in kinds
    ]
    if not seed % 2:  # two slides along one line would be one joint
        joints = [
            ("revolute", *x[1:]) if x[0] == "prismatic" and i else x for i, x in enumerate(joints)
        ]
    path = chain_urdf(tmp_path / "chain.urdf", joints)
    robot = interpreted(path)
    q = robot.sample(40)
    values, jacobian = robot.linearize("pose", q)
    np.testing.assert_allclose(
        matrices(values), pinocchio_poses(path, "l5", robot.joint_names, q), atol=1e-12
    )
    np.testing.assert_allclose(
        jacobian, numeric_jacobian(lambda x: robot.predict("pose", q, x), robot.nominal), atol=1e-8
    )
    rank = 6 + sum({"prismatic": 2, "fixed": 0}.get(joint[0], 4) for joint in joints)
    assert (
        np.linalg.matrix_rank(jacobian.reshape(240, -1), 1e-8) == robot.prune("pose").rank == rank
    )


def test_gravity_loads_match_pinocchio(arm):
    pin = pytest.importorskip("pinocchio")
    model, q = pin.buildModelFromUrdf(str(EXAMPLES / "arm.urdf")), arm.sample(5)
    holding = [pin.computeGeneralizedGravity(model, model.createData(), row).copy() for row in q]
    links, payload = evaluator_of(arm).gravity_loads(q)
    np.testing.assert_allclose(-links.T, holding, atol=1e-12)
    np.testing.assert_allclose(
        payload.T, -9.81 * arm.joint_jacobian("position", q)[:, 2], atol=1e-12
    )


def test_joints_may_bear_the_names_that_symcal_uses_itself(tmp_path):
    path = tmp_path / "arm.urdf"
    path.write_text(
        ARM.replace("joint_1", "tool").replace("joint_2", "base_x").replace("joint_3", "sensor")
    )
    assert interpreted(path).joint_names[:3] == ("tool", "base_x", "sensor")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "cp1252"])
def test_any_usual_encoding_is_read(encoding, tmp_path):
    path = tmp_path / "arm.urdf"
    path.write_bytes(
        ("\n" + ARM.replace("joint_1", "épaule")).replace("\n", "\r\n").encode(encoding)
    )
    assert interpreted(path).joint_names[0] == "épaule"


BRANCH = (
    '<link name="camera"/><joint name="c" type="fixed"><parent link="wrist"/><child '
    'link="camera"/></joint></robot>'
)
BOMB = '<!DOCTYPE r [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><robot name="&b;"'


@pytest.mark.parametrize(
    ("old", "new", "tip", "message"),
    [
        ("</robot>", BRANCH, None, "--tip; the candidates are tool0, camera"),
        ("</robot>", BRANCH, "nose", "no link 'nose'; the candidates for --tip are tool0, camera"),
        ("", "", "base_link", "no joint moves"),
        ("</robot>", "", None, r"line \d+: not valid XML"),
        ('<robot name="arm"', BOMB, None, "entities are not expanded"),
        ("</robot>", "<a>" * 200, None, "nested 100 deep"),
        (
            'type="revolute"',
            'type="floating"',
            None,
            "line 5: joint 'joint_1' has the type 'floating'",
        ),
        ('"0 0 0.33"', '"0 0 0,33"', None, "line 8: .* decimal points"),
        ('"0 0 0.33"', '"0 0 nan"', None, "line 8"),
        ('"0 0 0.33"', '"0 0 ${h}"', None, "expand the xacro"),
        ('<axis xyz="0 0 1"/>', '<axis xyz="0 0 0"/>', None, "axis of 'joint_1' is zero"),
        ('<axis xyz="0 0 1"/>', '<mimic joint="joint_1"/>', None, "in a circle"),
        (
            '<parent link="base_link"/>',
            '<parent link="bse_link"/>',
            None,
            "did you mean 'base_link'",
        ),
        ('<parent link="base_link"/>', '<parent link="hand"/>', "tool0", "the chain loops"),
        ('<child link="shoulder"/>', '<child link="hand"/>', "tool0", "two parents"),
    ],
)
def test_a_bad_urdf_gets_its_place_and_its_mend(old, new, tip, message, tmp_path):
    path = tmp_path / "bad.urdf"
    path.write_text(ARM.replace(old, new, 1))
    with pytest.raises(symcal.InputError, match=rf"bad\.urdf.*{message}"):
        symcal.load(path, tip=tip)


XACRO = """<robot name="x" xmlns:xacro="http://www.ros.org/wiki/xacro">
<xacro:include filename="part.xacro"/><link name="a"/><link name="b"/>
<joint name="j" type="continuous"><parent link="a"/><child link="b"/>
<origin xyz="${%s} 0 0"/></joint></robot>"""


def test_xacro_is_expanded_but_runs_no_code(tmp_path):
    pytest.importorskip("xacrodoc")
    (tmp_path / "part.xacro").write_text(
        '<robot xmlns:xacro="http://www.ros.org/wiki/xacro"><xacro:property name="r" '
        'value="0.2"/></robot>'
    )
    path = tmp_path / "robot.urdf.xacro"
    path.write_text('<?xml version="1.0" encoding="UTF-16"?>' + XACRO % "2 * r * cos(0)", "utf-16")
    np.testing.assert_allclose(interpreted(path).predict("position", [[0.0]]), [[0.4, 0, 0]])
    (tmp_path / "sizes.yaml").write_text("arm: {reach: !millimeters 2 * 150}")
    path.write_text(XACRO % "xacro.load_yaml('sizes.yaml').arm['reach'] + python.abs($(eval -1))")
    np.testing.assert_allclose(interpreted(path).predict("position", [[0.0]]), [[1.3, 0, 0]])
    for text, message in [
        ("(lambda: len(r.__class__.__name__))()", "not allowed"),
        ("(x for x in [r]).gi_frame", "not allowed"),
        ("python._resolve_('abs')(r)", "not allowed"),
        ("len(python['vars'](dict))", "not callable"),
        ("9**9**9", "past the limit"),
        ("len(list(python.range(10**12)))", "past the limit"),
        ("len('r' * 10**12)", "past the limit"),
        ("rr", "'rr' is not defined"),
    ]:
        path.write_text(XACRO % text)
        with pytest.raises(symcal.InputError, match=rf"robot\.urdf\.xacro.*{message}"):
            interpreted(path)


@pytest.mark.parametrize(
    "text",
    [
        "-a**2 + 7 // 2 % 3 - 1 / 4, ~5 & 6 | 1 ^ 2 << 3 >> 1, 2**-1, 1**10**9",
        "0 and 1 / 0, a or 1 / 0, 0 or '' or None, 1 and 2 and 3, not a",
        "1 < a <= 3 != 4, 3 < 2 < 1 / 0, 'l' in side, a not in [3], a is not None",
        "side.upper()[::-1][1:3] if side.startswith('l') else 1 / 0",
        "dict(x=1, **{'y': 2, **table}), max(*[1, 2], *(3,), key=lambda x: -x), {1, *[2]}",
        "[i * j for i in [1, 2, 3] if i > 1 for j in [i, a]], {k: v for k, v in table.items()}",
        "{x % 2 for x in [1, 2, 3]}, max(x for x in [1, a]), (lambda x, y: x - y + a)(1, 2)",
        "f'{side!r:>8} {a:.{a}f}', '%s_%d' % (side, a), '{}_link'.format(side)",
    ],
)
def test_xacro_expressions_mean_what_they_do_in_python(text):
    names = {"a": 3, "side": "left", "table": {"z": 0.5}, "dict": dict, "max": max}
    assert calculate(text, names) == eval(text, names)
