"""The model of a serial chain, such as a URDF's, with a complete geometric error model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy

from symcal.model.frames import Frame, Scalar, exact, rotate, translate
from symcal.model.instruments import add_instruments
from symcal.model.model import Model
from symcal.runtime.arrays import Floats
from symcal.runtime.chain import Chain, Segment
from symcal.runtime.description import Joint


def from_chain(name: str, joints: Sequence[Joint], chain: Chain) -> Model:
    model = Model(name)
    model.chain = chain
    readings = {
        joint.name: model.joint(joint.name)
        if joint.continuous
        else model.joint(joint.name, joint.lower, joint.upper, joint.unit)
        for joint in joints
    }
    links, bodies, nominal = [], [], Frame()
    for segment in chain.segments:
        origin = Frame.from_matrix(_matrix(segment.origin))
        if segment.type == "fixed":
            links.append(origin)
            nominal @= origin
        else:
            travel = exact(segment.multiplier) * readings[segment.leader] + exact(segment.shift)
            links.append(origin @ _erring_joint(model, segment, travel))
            nominal @= origin @ _motion(segment.type == "revolute", np.array(segment.axis), travel)
        nominal = model.let(None, nominal)
        bodies.append((nominal, segment.mass, segment.centre))

    flange, seen = Frame(), model.let("base", model.instrument)
    for number, link in enumerate(links, start=1):
        flange, seen = flange @ link, model.let(f"link{number}", seen @ link)
    add_instruments(model, flange, seen)
    model.weigh(nominal, *bodies)
    return model


def _erring_joint(model: Model, segment: Segment, travel: Scalar) -> Frame:
    *small, offset = segment.deviations
    frame = Frame()
    for name, turns, axis in small:
        frame @= _motion(turns, axis, model.angle(name) if turns else model.length(name))
    zero = model.offset(offset.name, unit="rad" if offset.turns else "m")
    return frame @ _motion(offset.turns, offset.axis, travel + zero)


def _motion(turns: bool, axis: Floats, amount: Scalar) -> Frame:
    return rotate(_matrix(axis), amount) if turns else translate(*(_matrix(axis) * amount))


def _matrix(array: Floats) -> sympy.Matrix:
    return sympy.Matrix(array).applyfunc(exact)
