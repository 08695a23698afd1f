"""Whole jobs: calibrating beside FIGAROH, compiling, large fits, planning and filtering."""

from __future__ import annotations

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from timing import best_times, once

import symcal
from symcal.studies.demo import ERRORS
from symcal.studies.page import markdown

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared/data"
UR10, POSES = DATA / "ur10_tracker/ur10.urdf", DATA / "ur10_tracker/measurements_random_poses.csv"
COLUMNS = "measurement_x,measurement_y,measurement_z"
_RUNS = 5
Row = tuple[str, str]


def run() -> Iterator[str]:
    parts = [_large_fits, _planning, _filtering, _long_chain]
    if DATA.is_dir():
        parts = [_beside_figaroh, _commands, _loading, *parts]
    else:
        print(f"left out what needs the public data in {DATA}", file=sys.stderr)
    yield markdown(["Job", "Result"], [row for part in parts for row in part()])


def _beside_figaroh() -> Iterator[Row]:
    robot = symcal.load(UR10, tip="tool0")
    readings = symcal.read_table(robot, POSES, columns=COLUMNS, length_unit="mm")[:2218]
    calls = {
        "fit": lambda: robot.calibrate(readings, errors="geometric", validate=False),
        "judged": lambda: robot.calibrate(readings, errors="geometric"),
    }
    ours = best_times(calls, seconds=2)
    misses = np.linalg.norm(calls["fit"]().predict(readings.q) - readings.values, axis=1)
    try:
        seconds, their_misses = min(_figaroh(robot.joint_names, readings) for _ in range(2))
    except ModuleNotFoundError as error:
        print(f"left out FIGAROH: {error}", file=sys.stderr)
        seconds = np.nan
    else:
        np.testing.assert_allclose(their_misses, misses.mean(), rtol=0.01)
    yield "UR10 geometry, 2,218 rows: FIGAROH", f"{seconds:.1f} s"
    titles = "the same by symcal", "the same with held-out errors, blind spots and diagnosis"
    for title, time in zip(titles, ours.values(), strict=True):
        yield title, f"{1e3 * time:.0f} ms, {seconds / time:,.0f} times as fast"


def _figaroh(joints: tuple[str, ...], readings: symcal.Readings) -> tuple[float, float]:
    """Its time from a loaded model to the fit, and its mean residual."""
    import pinocchio as pin
    import yaml
    from figaroh.calibration.base_calibration import BaseCalibration
    from figaroh.calibration.calibration_tools import calc_updated_fkm

    class Plain(BaseCalibration):  # type: ignore[misc]
        def cost_function(self, values: np.ndarray) -> np.ndarray:
            """Plain differences of position, the cost that symcal minimises too."""
            predicted = calc_updated_fkm(
                self.model, self.data, values, self.q_measured, self.calib_config
            )
            return self.PEE_measured - predicted

    model = pin.buildModelFromUrdf(str(UR10))
    robot = SimpleNamespace(model=model, data=model.createData(), q0=pin.neutral(model))
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        warnings.simplefilter("ignore")
        table, settings = Path(folder, "table.csv"), Path(folder, "settings.yaml")
        header = ",".join([*joints, "x1", "y1", "z1"])
        rows = np.hstack([readings.q, readings.values])
        np.savetxt(table, rows, delimiter=",", header=header, comments="")
        task = {
            "enabled": True,
            "type": "kinematic_calibration",
            "parameters": {"calibration_level": "full_params", "outlier_threshold": 0.05},
            "kinematics": {"base_frame": "universe", "tool_frame": "tool0"},
            "measurements": {"markers": [{"measurable_dof": [True] * 3 + [False] * 3}]},
            "data": {"source_file": str(table), "number_of_samples": 500},
        }
        robot_entry = {"name": "ur10", "properties": {"joints": {"active_joints": list(joints)}}}
        settings.write_text(yaml.safe_dump({"robot": robot_entry, "tasks": {"calibration": task}}))
        job, results = Plain(robot, str(settings)), []
        job.calib_config |= {"known_baseframe": False, "known_tipframe": False}
        seconds = once(lambda: (job.initialize(), results.append(job.solve_optimisation()[0])))
        misses = (job.get_pose_from_measure(results[0].x) - job.PEE_measured).reshape(3, -1)
    return seconds, float(np.linalg.norm(misses, axis=0).mean())


def _process(*arguments: object, cache: str | None = None) -> float:
    """The wall time of a new Python process, its own start included."""
    environment = os.environ | ({"SYMCAL_CACHE_DIR": cache} if cache else {})
    command = [sys.executable, *map(str, arguments)]
    return once(lambda: subprocess.run(command, env=environment, check=True, capture_output=True))


def _commands() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        options = ["--tip", "tool0", "--columns", COLUMNS, "--length-unit", "mm", "-o", folder]
        commands = {
            "`symcal calibrate`, all of the UR10, auto": ["calibrate", UR10, POSES, *options],
            "`symcal --help`": ["--help"],
            "`symcal demo`": ["demo"],
            "`symcal inspect`, MedRUE's wrench": ["inspect", "medrue", "--kind", "wrench"],
            "`symcal inspect`, the UR10's position": ["inspect", UR10, "--tip", "tool0"],
        }
        for title, arguments in commands.items():
            yield title, _span([_process("-m", "symcal", *arguments) for _ in range(_RUNS)])


def _loading() -> Iterator[Row]:
    seven = str(DATA / "urdf/lbr_iiwa_14_r820.urdf")
    load = f"import symcal; symcal.load({seven!r}, tip='tool0').linearize('pose', [0.0] * 7)"
    timed = f"import numpy, timeit; print(timeit.timeit({load!r}, number=1))"
    with tempfile.TemporaryDirectory() as folder:
        cold = [_process("-c", load, cache=f"{folder}/{i}") for i in range(_RUNS)]
        cached = [_process("-c", load, cache=f"{folder}/0") for _ in range(_RUNS)]
        environment = os.environ | {"SYMCAL_CACHE_DIR": f"{folder}/0"}
        command = [sys.executable, "-c", timed]
        own = [float(subprocess.check_output(command, env=environment)) for _ in range(_RUNS)]
    yield "seven-axis URDF to loaded kernels, empty cache", _span(cold)
    yield "the same, cached", _span(cached)
    yield "the same, once Python has started and imported NumPy", _span(own)


def _span(times: list[float]) -> str:
    return f"{np.median(times):.2f} s ({min(times):.2f} to {max(times):.2f})"


def _long_chain() -> Iterator[Row]:
    random, parts = np.random.default_rng(0), ['<robot name="snake"><link name="l0"/>']
    for i in range(1, 31):
        xyz, rpy = (" ".join(map(str, random.normal(size=3) * size)) for size in (0.1, 1))
        parts.append(
            f'<link name="l{i}"/><joint name="j{i}" type="continuous"><parent link="l{i - 1}"/>'
            f'<child link="l{i}"/><origin xyz="{xyz}" rpy="{rpy}"/><axis xyz="0 0 1"/></joint>'
        )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "snake.urdf").write_text("".join(parts) + "</robot>")
        seconds = _process("-c", f"import symcal; symcal.load('{folder}/snake.urdf')", cache=folder)
    yield "30-joint URDF to loaded kernels, empty cache", f"{seconds:.0f} s"


def _peak(call: Callable[[], object]) -> float:
    """The most memory that NumPy and Python take during `call`, in MB."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _large_fits() -> Iterator[Row]:
    robot = symcal.load(ROOT / "examples/arm.urdf")
    for n in (100_000, 300_000, 1_000_000):
        made = robot.simulate("position", n).readings
        readings = symcal.Readings("position", made.q, made.values)

        def fit(readings: symcal.Readings = readings) -> None:
            with warnings.catch_warnings(action="ignore"):
                robot.calibrate(readings, errors="geometric")

        seconds, memory = min(once(fit), once(fit)), _peak(fit)
        yield f"geometric fit of {n:,} poses", f"{seconds:.2f} s, {memory:.0f} MB beyond the data"


def _planning() -> Iterator[Row]:
    robot = symcal.load("medrue")
    for criterion in ("task", "O1", "O2", "O3", "O4", "O5"):

        def plan(criterion: str = criterion) -> None:
            robot.plan("wrench", 100, criterion=criterion, free=ERRORS)

        memory = f", {_peak(plan):.0f} MB" if criterion in ("task", "O1") else ""
        yield f"100 of 40,000 poses of MedRUE by {criterion}", f"{once(plan):.1f} s{memory}"


def _filtering(updates: int = 100_000) -> Iterator[Row]:
    robot = symcal.load(ROOT / "examples/arm.urdf")
    readings = robot.simulate("position", updates).readings
    live = robot.filter("position", sigma=readings.sigma)
    seconds = once(lambda: list(map(live.update, readings.q, readings.values)))
    free = np.flatnonzero(np.diag(live.covariance))
    covariance = live.covariance[np.ix_(free, free)]
    np.testing.assert_array_equal(covariance, covariance.T)
    np.linalg.cholesky(covariance)
    yield (
        f"filter update of a six-axis arm, mean of {updates:,}",
        f"{1e6 * seconds / updates:.0f} µs; the covariance ends symmetric and positive",
    )
