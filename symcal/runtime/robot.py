"""`Robot`: compiled kinematics, with every job of the runtime as a method."""

from __future__ import annotations

from symcal.runtime import calibrate, kalman, outlook, planning, pruning, sampling, simulation
from symcal.runtime.kinematics import Kinematics
from symcal.runtime.wording import Printable, overview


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

    calibrate = calibrate.calibrate
    prune = pruning.prune
    plan = planning.plan
    outlook = outlook.outlook
    filter = kalman.start_filter
    resume_filter = kalman.resume_filter
    sample = sampling.sample
    simulate = simulation.simulate
    monte_carlo = simulation.monte_carlo

    def __repr__(self) -> str:
        return (
            f"<Robot {self.name!r}: {len(self.joint_names)} joints, {len(self.nominal)} parameters>"
        )

    def __str__(self) -> str:
        description = self._description
        kinds = {measurement.name: measurement.columns for measurement in description.measurements}
        title = f"{self.name} ({self.backend} kernels)"
        return overview(title, kinds, description.joints, description.parameters)
