"""The modes of drift beside the joints: the robot's size, then the instrument's parameters.

They are small, so their Jacobian is taken once and held.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symcal.runtime.base.arrays import Floats
from symcal.runtime.description.schema import has_role
from symcal.runtime.joint_errors.drift import MODES
from symcal.runtime.problem.observations import Observations
from symcal.runtime.problem.residuals import Problem
from symcal.runtime.problem.scale import growth


def with_modes(problem: Problem, values: Floats) -> Problem:
    return problem.with_tables(
        replace(table, modes=modes_of(problem, table, values)) for table in problem.tables
    )


def modes_of(problem: Problem, table: Observations, values: Floats) -> Floats:
    """Of shape (poses, features, rows, MODES). The instrument's are by its prior sigmas."""
    robot = problem.robot
    own = np.isin(robot.parameter_columns, table.measurement.parameters)
    instrument = np.flatnonzero(own & has_role(robot.parameters, "instrument"))[: MODES - 1]
    lengths = np.flatnonzero(~robot.is_setup & [x.unit == "m" for x in robot.parameters])
    directions = np.zeros((len(robot.parameters), MODES))
    directions[instrument, 1 + np.arange(len(instrument))] = 1
    change = growth(robot, robot.position.name, robot.nominal, lengths) if robot.position else None
    if change is not None and not table.measurement.is_contact:
        directions[lengths, 0] = change
    used = np.flatnonzero(directions.any(axis=1))
    return problem.kernel_columns(table, values, used) @ (
        directions[used] * robot.prior_sigma[used, None]
    )
