"""Errors on the public measurements, split as their README says, with default settings."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jobs import DATA, POSES, UR10

import symcal
from symcal.studies.page import markdown

XYZ = [f"measurement_{axis}" for axis in "xyz"]
TURNS = [f"measurement_r{axis} [deg]" for axis in "xyz"]
WARMTH = ["temperature=measurement_temperature"]
SIGMAS = [f"sigma_{x}=measurement_std_{x}" for x in ("x", "y", "z", "rx", "ry", "rz")]


def run() -> Iterator[str]:
    with warnings.catch_warnings(action="ignore", category=symcal.SymcalWarning):
        yield markdown(["UR10, fitted to", "geometry [mm]", "auto [mm]"], list(_ur10()))
        yield markdown(["Panda", "left [mm]", "right [mm]"], list(_panda()))
        yield markdown(["TIAGo", "nominal [mm]", "geometry [mm]", "auto [mm]"], list(_tiago()))


def _mean(errors: Any) -> str:
    return f"{1e3 * np.linalg.norm(np.asarray(errors)[..., :3], axis=-1).mean():#.3g}"


def _ur10() -> Iterator[list[str]]:
    robot, grid = symcal.load(UR10, tip="tool0"), POSES.with_name("measurements_grid.csv")
    random = np.random.default_rng(0)

    def corrupted(readings: symcal.Readings) -> symcal.Readings:
        moves = random.normal(size=(len(readings), 3)) * 0.02
        return replace(
            readings, values=readings.values + moves * (random.random((len(moves), 1)) < 0.05)
        )

    for title, path, columns, spoil, method in [
        ("x, y, z", POSES, XYZ, None, "map"),
        ("x, y, z, by the filter", POSES, XYZ, None, "kalman"),
        ("x, y, z, 5% of rows off by centimetres", POSES, XYZ, corrupted, "map"),
        ("x, y, z, temperature, sigmas", POSES, XYZ + WARMTH + SIGMAS[:3], None, "map"),
        ("full pose", POSES, XYZ + TURNS, None, "map"),
        ("full pose, temperature, sigmas", POSES, XYZ + TURNS + WARMTH + SIGMAS, None, "map"),
        ("grid file: x, y, z", grid, XYZ, None, "map"),
        ("grid file: x, y, z, temperature", grid, XYZ + WARMTH, None, "map"),
    ]:
        orientation = "XYZ" if TURNS[0] in columns else None
        readings = symcal.read_table(
            robot, path, columns=columns, length_unit="mm", orientation=orientation
        )
        cut, cells = 4 * len(readings) // 5, []
        fitted, unseen = (spoil or replace)(readings[:cut]), readings[cut:]
        for errors in ("geometric", "auto")[: 2 if method == "map" else 1]:
            result = robot.calibrate(fitted, errors=errors, method=method)
            cells.append(_mean(result.predict(unseen) - unseen.values))
        yield [title, *cells, ""][:3]


def _panda() -> Iterator[list[str]]:
    folder = DATA / "panda_socket"
    robot = symcal.load(folder / "panda.urdf", tip="ball_link")
    sockets = {
        place: [
            symcal.read_table(robot, folder / place / f"hole_{i}.csv", kind="point") for i in (0, 1)
        ]
        for place in ("front", "left", "right")
    }
    result = robot.calibrate(*sockets.pop("front"), spacing=[(0, 1, 0.05)])
    for title, predict in (
        ("nominal", lambda q: robot.predict("position", q)),
        ("symcal", result.predict),
    ):
        clouds = [[predict(table.q) for table in tables] for tables in sockets.values()]
        yield [title, *(_mean(np.vstack([x - x.mean(axis=0) for x in pair])) for pair in clouds)]


def _tiago() -> Iterator[list[str]]:
    robot = symcal.load(DATA / "tiago_mocap/tiago_48_schunk.urdf", tip="arm_7_link")
    table = symcal.read_table(robot, DATA / "tiago_mocap/qualysis_base_hand_calibration.csv")
    setup = [name for name in robot.parameter_names if name.startswith(("instrument.", "tool."))]
    choices: list[dict[str, Any]] = [{"free": setup}, {"errors": "geometric"}, {}]
    for title, markers in (("three markers", 3), ("the first marker", 1)):
        readings, cells = replace(table, values=table.values[:, :markers]), []
        for options in choices:
            errors = []
            for row in range(len(readings)):
                others = readings[np.arange(len(readings)) != row]
                result = robot.calibrate(others, validate=False, **options)
                predicted = [result.predict(readings.q[row], marker=i) for i in range(markers)]
                errors.append(predicted - readings.values[row])
            cells.append(_mean(errors))
        yield [title, *cells]
