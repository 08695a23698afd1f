"""Declaring a robot in SymPy."""

from symcal.model.dh import DHModel
from symcal.model.frames import Frame, rot_x, rot_y, rot_z, rotate, rotation_vector, translate
from symcal.model.instruments import add_instruments
from symcal.model.model import Model
from symcal.runtime.description.dh import Link

__all__ = [
    "DHModel",
    "Frame",
    "Link",
    "Model",
    "add_instruments",
    "rot_x",
    "rot_y",
    "rot_z",
    "rotate",
    "rotation_vector",
    "translate",
]
