"""Run each measurement's initialiser on its channels, until the whole set-up has a guess."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from symcal.runtime.base.arrays import Floats, Ints
from symcal.runtime.initializers.scene import Scene
from symcal.runtime.problem.residuals import Problem

_ENOUGH_POSES = 400


def initial_guess(problem: Problem, free: Ints) -> Floats:
    """The nominal values, with the `free` parameters of the set-up guessed from the readings."""
    values, waiting = problem.nominal.copy(), set(free.tolist())
    channels = []
    for table in problem.tables:
        for channel, run, feature in table.by_channel():
            rows = run.start + np.flatnonzero(~np.isnan(table.values[run, feature]).all(axis=1))
            channels.append((table, channel, rows, feature))
    # Whichever channel comes first places the tool, so the most telling ones lead.
    channels.sort(key=lambda item: -len(item[0].measurement.rows) * len(item[2]))
    for table, channel, rows, feature in channels:
        spec, slots = table.measurement.initializer, np.array(channel.slots)
        parts = {} if spec is None else spec.parts
        parts = {part: at for part, at in parts.items() if waiting.issuperset(slots[list(at)])}
        if not parts:
            continue
        rows = rows[:: math.ceil(len(rows) / _ENOUGH_POSES)]
        evaluate = partial(problem.robot.evaluate, channel.kind, table.poses.q[rows])
        scene = Scene(table.values[rows, feature], values[slots], parts, evaluate)
        for part, guess in table.measurement.initial_guess(scene).items():
            if part in parts and np.isfinite(guess).all():
                values[slots[list(parts[part])]] = guess
                waiting.difference_update(slots[list(parts[part])])
    return values
