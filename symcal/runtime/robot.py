"""`Robot`: compiled kinematics, with every job of the runtime as a method."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from symcal.runtime.kinematics import Kinematics
from symcal.runtime.wording import Printable, overview

if TYPE_CHECKING:
    from symcal.runtime import calibrate as calibrating
    from symcal.runtime import kalman, planning, pruning, sampling, simulation
    from symcal.runtime import outlook as outlooks


class _Job:
    """A function of the runtime as a method. Importing them all would double the time to load."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = f"symcal.runtime.{module}", name

    def __get__(self, robot: object, owner: type) -> Any:
        return getattr(importlib.import_module(self._module), self._name).__get__(robot, owner)


class Robot(Kinematics, Printable):
    """A compiled robot, as `symcal.load` returns it. All values are in SI.

    Attributes
    ----------
    name : str
    kinds : tuple of str
        The measurements that it can predict.
    joint_names, parameter_names : tuple of str
    joint_limits : ndarray, shape (joints, 2)
    nominal, prior_sigma : ndarray, shape (parameters,)
    backend : str
        "avx512", "avx2", "baseline" or "numpy".
    """

    if TYPE_CHECKING:
        calibrate = calibrating.calibrate
        prune = pruning.prune
        plan = planning.plan
        outlook = outlooks.outlook
        filter = kalman.start_filter
        resume_filter = kalman.resume_filter
        sample = sampling.sample
        simulate = simulation.simulate
        monte_carlo = simulation.monte_carlo
    else:
        calibrate = _Job("calibrate", "calibrate")
        prune = _Job("pruning", "prune")
        plan = _Job("planning", "plan")
        outlook = _Job("outlook", "outlook")
        filter = _Job("kalman", "start_filter")
        resume_filter = _Job("kalman", "resume_filter")
        sample = _Job("sampling", "sample")
        simulate = _Job("simulation", "simulate")
        monte_carlo = _Job("simulation", "monte_carlo")

    def __repr__(self) -> str:
        return (
            f"<Robot {self.name!r}: {len(self.joint_names)} joints, {len(self.nominal)} parameters>"
        )

    def __str__(self) -> str:
        kinds = {measurement.name: measurement.columns for measurement in self._measurements}
        title = f"{self.name} ({self.backend} kernels)"
        return overview(title, kinds, self._joints, self._parameters)
