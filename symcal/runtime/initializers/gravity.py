"""A force-torque sensor's mounting, load and bias, from the weight of its tool.

The force is f = S^T A^T w + b and the torque t = c x (f - b) + b', for the flange's rotation A,
the mounting S, the weight w and its centre c. S f = A^T w + S b is linear in S, w and S b; given
those, the torque is linear in c and b'.

Reference: Joubair, Zhao, Bigras and Bonev, "Use of a force-torque sensor for self-calibration of
a 6-DOF medical robot", Sensors 16(6), 2016.
"""

from __future__ import annotations

import numpy as np

from symcal.runtime.base import rotations
from symcal.runtime.initializers.least_squares import (
    acting_on,
    best_rotation,
    eliminate,
    solve_linear,
)
from symcal.runtime.initializers.scene import Guess, Scene


def gravity(scene: Scene) -> Guess:
    """Parts: "turn" S, "mass" and "down" of w, "centre" c and "bias"."""
    if not {"turn", "mass", "centre", "down"} <= set(scene.parts):
        return {}  # all that is left is the bias, which is linear
    force, torque = np.split(scene.values, 2, axis=1)
    carried = np.stack([scene.probe("", mass=1, down=axis)[0][:, :3] for axis in np.eye(3)], axis=2)
    identity = np.broadcast_to(np.eye(3), carried.shape)
    system = eliminate(acting_on(force), np.concatenate([carried, identity], axis=2), 0 * force)
    mounting = best_rotation(system)
    weight, force_bias = np.split(
        solve_linear(np.dstack([mounting.T @ carried, identity]), force), 2
    )
    arm = -rotations.skew(mounting.T @ carried @ weight)
    centre, torque_bias = np.split(solve_linear(np.dstack([arm, identity]), torque), 2)
    mass = np.linalg.norm([weight], axis=1)
    return {
        "turn": rotations.rotvec_from_matrix(mounting),
        "mass": mass,
        "down": weight / mass if mass else np.array([0.0, 0.0, -1.0]),
        "centre": centre,
        "bias": np.concatenate([force_bias, torque_bias]),
    }
