"""One planar link: El-Balah, Kalman Filtering for Robotic Calibration (1987), section 5.1."""

from sympy import cos, sin

from symcal.model import Model

model = Model("one_link")
theta = model.joint("theta") + model.offset("dtheta")
r = model.length("r", 1.0)
model.measure("position", {"x": r * cos(theta), "y": r * sin(theta)})
