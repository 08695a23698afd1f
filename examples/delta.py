"""A delta robot, declared through its closed-form forward kinematics."""

import numpy as np
from sympy import Matrix, cos, pi, sin, sqrt

import symcal
from symcal.model import Model, rot_z

model = Model("delta")

# Each forearm holds the platform's centre on a sphere about its elbow. The platform's own radius
# only shortens that of the base, so one parameter stands for both.
centres, radii = [], []
for i in (1, 2, 3):
    angle = model.joint(f"q{i}", -0.5, 1.3) + model.offset(f"dq{i}")
    upper, radius = model.length(f"upper{i}", 0.26), model.length(f"radius{i}", 0.15)
    elbow = (radius + upper * cos(angle), model.length(f"side{i}"), -upper * sin(angle))
    centres.append(model.let(f"elbow{i}", rot_z(2 * pi * (i - 1) / 3) @ elbow))
    radii.append(model.length(f"forearm{i}", 0.7))

# The lower of the two points at which three spheres meet.
a, b = model.let("a", centres[1] - centres[0]), model.let("b", centres[2] - centres[0])
normal = model.let("normal", a.cross(b))
along_a = (radii[0] ** 2 - radii[1] ** 2 + a.dot(a)) / 2
along_b = (radii[0] ** 2 - radii[2] ** 2 + b.dot(b)) / 2
foot = model.let("foot", (along_a * b - along_b * a).cross(normal) / normal.dot(normal))
depth = sqrt((radii[0] ** 2 - foot.dot(foot)) / normal.dot(normal))
model.position(Matrix(centres[0] + foot - depth * normal))

if __name__ == "__main__":
    robot = symcal.load(model)
    made = robot.simulate("position", 200, sigma=1e-6)
    calibration = robot.calibrate(made.readings, errors="geometric")
    print(calibration)
    largest = np.abs(calibration.values - made.truth).max()
    print(f"Largest error of a parameter, in SI: {largest:.1e}")
