"""Two planar links: El-Balah, Kalman Filtering for Robotic Calibration (1987), section 5.2."""

from symcal.model import Model, rot_z, translate

model = Model("two_link")
theta1, theta2 = (model.joint(f"theta{i}") + model.offset(f"dtheta{i}") for i in (1, 2))
r1, r2 = model.length("r1", 0.5), model.length("r2", 0.4)
x, y, _ = (rot_z(theta1) @ translate(x=r1) @ rot_z(theta2) @ translate(x=r2)).position
model.measure("position", {"x": x, "y": y})
