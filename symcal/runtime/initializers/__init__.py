"""Initial guesses of the set-up, so that nobody has to say where anything stands.

A measurement names its initialiser, and the parameters that play each part in it. An initialiser
learns the nominal robot's frames from the measurement's own kernel, through a `Scene`. What no
closed form places is left to `multistart`.
"""

from __future__ import annotations

from collections.abc import Callable

from symcal.runtime.initializers import frames, gravity, linear, plane, sphere
from symcal.runtime.initializers.scene import Guess, Scene

INITIALIZERS: dict[str, Callable[[Scene], Guess]] = {
    "frames": frames.frames,
    "linear": linear.linear,
    "plane": plane.plane,
    "sphere": sphere.sphere,
    "weight": gravity.gravity,
}
