"""Joint-space errors. All have one form: true joint value = reading + basis * coefficients.

Their Jacobian columns are the kernel's joint Jacobian times the basis, so they compile nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from symcal.runtime.arrays import Floats
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.readings import Readings

Effect = Literal["curve", "backlash", "compliance", "gear", "coupling", "temperature"]
FADE = 0.05  # of the measured range: the distance beyond it over which a curve falls to zero


@dataclass(frozen=True)
class Term:
    """One effect on one joint.

    `lower` and `upper` are the measured range of what drives it: the temperature, or else the
    joint `driver`. A curve has a cosine and a sine for each of its `frequencies`. Compliance
    has one coefficient for each (links, kg at the tip) mix of gravity loads in `mixes`.
    """

    effect: Effect
    joint: int
    driver: int
    lower: float
    upper: float
    frequencies: tuple[float, ...] = ()
    mixes: tuple[tuple[float, ...], ...] = ()

    @property
    def size(self) -> int:
        return 2 * len(self.frequencies) or len(self.mixes) or 1

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def reach(self) -> float:
        return (self.upper - self.lower) / 2


def runs_by_joint(terms: Sequence[Term]) -> list[tuple[int, slice]]:
    """Each run of coefficients that act on one joint. Sorted terms make few runs, and fast sums."""
    runs, start = [], 0
    for joint, run in itertools.groupby(terms, key=lambda term: term.joint):
        runs.append((joint, slice(start, start + sum(term.size for term in run))))
        start = runs[-1][1].stop
    return runs


def bases(robot: Kinematics, terms: Sequence[Term], readings: Readings) -> Floats:
    """The value of each coefficient's basis function at each pose, of shape (coefficients, n)."""
    whole = np.empty((sum(term.size for term in terms), len(readings)))
    loads = gravity_loads(robot, readings.q) if any(term.mixes for term in terms) else None
    for term, rows in zip(terms, np.split(whole, np.cumsum([x.size for x in terms])), strict=False):
        if term.effect == "curve":
            curve_basis(term, readings.q[:, term.driver], rows)
        elif term.effect == "backlash":
            rows[:] = -0.5 * readings.direction[:, term.joint]  # the coefficient is the play
        elif term.effect == "compliance" and loads is not None:
            rows[:] = np.array(term.mixes) @ loads[:, term.joint]
        elif term.effect == "temperature":
            warmth = readings.temperature
            rows[:] = 0 if warmth is None else np.nan_to_num(warmth - term.middle)
        else:
            rows[:] = readings.q[:, term.driver] - term.middle
    return whole


def curve_basis(term: Term, values: Floats, out: Floats | None = None) -> Floats:
    beyond = (np.abs(values - term.middle) - term.reach) / (2 * term.reach)
    fade = (1 + np.cos(np.pi * np.clip(beyond / FADE, 0, 1))) / 2
    # Frequencies mostly rise in equal steps, and a complex product is far cheaper than a sine.
    basis = np.empty((term.size, len(values))) if out is None else out
    wave, turns = fade.astype(complex), {}
    for row, step in enumerate(np.diff(term.frequencies, prepend=0).tolist()):
        if step not in turns:
            turns[step] = np.exp(1j * step * values)
        wave *= turns[step]
        basis[2 * row], basis[2 * row + 1] = wave.real, wave.imag
    return basis


def gravity_loads(robot: Kinematics, q: Floats) -> Floats:
    """The torque on each joint from the links and from 1 kg at the tip, of shape (2, joints, n)."""
    index = len(robot._description.kernels()) - 1
    loads = robot._kernels.evaluate(index, q, robot.nominal, None, None)[0]
    return loads.T.reshape(2, len(robot.joint_names), len(q))


def true_joints(terms: Sequence[Term], basis: Floats, q: Floats, values: Floats) -> Floats:
    """The coefficients are the last of `values`."""
    coefficients, true = values[-len(basis) :], np.array(q, order="F")
    for joint, run in runs_by_joint(terms):
        true[:, joint] += coefficients[run] @ basis[run]
    return true
