"""A SCARA of 600 mm reach. All four axes are parallel, and the last two coincide."""

from math import pi, radians

from symcal.model import DHModel, Link

model = DHModel(
    "scara",
    [
        Link(d=0.387, a=0.325, lower=radians(-105), upper=radians(105)),
        Link(a=0.275, alpha=pi, lower=radians(-150), upper=radians(150)),
        Link(type="prismatic", lower=0, upper=0.21),
        Link(),
    ],
)
