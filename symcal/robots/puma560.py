"""The Unimation PUMA 560, in standard DH with its first frame at the shoulder."""

from math import pi, radians

from symcal.model import DHModel, Link

ROWS = [
    # d, a, alpha, limits in degrees
    (0, 0, pi / 2, -160, 160),
    (0, 0.4318, 0, -45, 225),
    (0.15005, 0.0203, -pi / 2, -225, 45),
    (0.4318, 0, pi / 2, -110, 170),
    (0, 0, -pi / 2, -100, 100),
    (0, 0, 0, -266, 266),
]
model = DHModel(
    "puma560",
    [
        Link(0, d, a, alpha, lower=radians(low), upper=radians(high))
        for d, a, alpha, low, high in ROWS
    ],
)
