"""The Universal Robots UR5, from its maker's standard DH table."""

from math import pi

from symcal.model import DHModel, Link

model = DHModel(
    "ur5",
    [
        Link(d=0.089159, alpha=pi / 2),
        Link(a=-0.425),
        Link(a=-0.39225),
        Link(d=0.10915, alpha=pi / 2),
        Link(d=0.09465, alpha=-pi / 2),
        Link(d=0.0823),
    ],
)
