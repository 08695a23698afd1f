"""Joint-space errors. Each class owns its basis, its names, its proposal and its C form."""

from __future__ import annotations

from symcal.runtime.joint_errors.backlash import Backlash
from symcal.runtime.joint_errors.compliance import Compliance
from symcal.runtime.joint_errors.coupling import Coupling
from symcal.runtime.joint_errors.curve import Curve
from symcal.runtime.joint_errors.gear import Gear
from symcal.runtime.joint_errors.temperature import Temperature
from symcal.runtime.joint_errors.term import JointError, Term

JOINT_ERRORS: dict[str, type[JointError]] = {
    "gear": Gear,
    "curve": Curve,
    "coupling": Coupling,
    "backlash": Backlash,
    "temperature": Temperature,
    "compliance": Compliance,
}


def with_its_effect(term: Term) -> JointError:
    return JOINT_ERRORS[term.effect](**vars(term))
