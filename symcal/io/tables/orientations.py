"""The ways to write an orientation, and their conversion to an (x, y, z, w) quaternion."""

from __future__ import annotations

import re

import numpy as np

from symcal.errors import InputError
from symcal.runtime.base import rotations
from symcal.runtime.base.arrays import Floats

QUATERNION = ("qx", "qy", "qz", "qw")
MATRIX = tuple(f"r{i}{j}" for i in "123" for j in "123")
TRIPLES = (("rx", "ry", "rz"), ("roll", "pitch", "yaw"), ("a", "b", "c"), ("w", "p", "r"))
CHOICES = "xyzw, wxyz, rotvec, matrix, rpy, or Euler axes such as XYZ (moving) or xyz (fixed)"
_EULER = re.compile(r"(?!.*(.)\1)([xyz]{3}|[XYZ]{3})")


def roles(form: str) -> tuple[str, ...]:
    """The columns of this form, in the order in which a file or --columns lists them."""
    if form in ("xyzw", "wxyz"):
        return tuple(f"q{letter}" for letter in form)
    if form == "matrix":
        return MATRIX
    if form in ("rotvec", "rpy") or _EULER.fullmatch(form):
        return TRIPLES[0]
    raise InputError(f"--orientation takes {CHOICES}; not {form[:20]!r}")


def to_quaternions(form: str, values: Floats) -> Floats:
    """`values` are in the order of `roles`. A row that is no rotation gets no unit length."""
    if form in ("xyzw", "wxyz"):
        return values[:, [form.index(letter) for letter in "xyzw"]]
    lost = ~np.isfinite(values).all(axis=1, keepdims=True)
    values = np.where(lost, 0, values)
    length = np.ones((len(values), 1))
    if form == "matrix":
        given = values.reshape(-1, 3, 3)
        matrices = rotations.nearest_rotation(given)
        length[:, 0] += np.linalg.norm(matrices - given, axis=(1, 2))
        lost |= ~values.any(axis=1, keepdims=True)
    elif form == "rotvec":
        matrices = rotations.matrix_from_rotvec(values)
    else:
        axes = "xyz" if form == "rpy" else form
        turns = [
            rotations.matrix_from_rotvec(np.outer(angle, np.eye(3)["xyz".index(axis)]))
            for axis, angle in zip(axes.lower(), values.T, strict=True)
        ]
        first, second, third = turns if axes.isupper() else turns[::-1]
        matrices = first @ second @ third
    return np.where(lost, np.nan, rotations.quaternion_from_matrix(matrices) * length)
