"""Print readings.csv: a simulated laser tracker following arm.urdf, which has errors of geometry,
an eccentric encoder and backlash, and once loses its target."""

from pathlib import Path

import numpy as np

import symcal

robot = symcal.load(Path(__file__).with_name("arm.urdf"))
random = np.random.default_rng(0)
q = robot.sample(200, seed=random).round(6)

drawn = robot.simulate("position", 1, seed=random).truth
truth = dict(zip(robot.parameter_names, drawn, strict=True))
truth |= {"instrument.x": 2.1, "instrument.y": -0.8, "instrument.z": -0.9, "instrument.rz": 2.0}
truth |= {"tool.x": 0.04, "tool.z": 0.11}
true_q = q.copy()
true_q[:, 0] += 3e-4 * np.sin(2 * q[:, 0] + 1)
true_q[1:, 2] -= 2e-4 * np.sign(np.diff(q[:, 2]))
xyz = robot.simulate("position", true_q, truth=truth, sigma=2e-5, seed=random).readings.values
xyz[57] = 0

print(",".join([*robot.joint_names, "x [mm]", "y [mm]", "z [mm]"]))
for joints, position in zip(q, xyz, strict=True):
    print(",".join([*(f"{x:.6f}" for x in joints), *(f"{1000 * x:.3f}" for x in position)]))
