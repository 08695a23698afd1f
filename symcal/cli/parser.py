"""The commands and their flags. This imports nothing heavy, so that --help is instant."""

from __future__ import annotations

import argparse
import csv
from typing import Any

from symcal import __version__
from symcal.robots import NAMES


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text.replace("\n", " ")]), [])]


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not numbers in SI, like 5e-5 or 1,2"
        ) from None


def _count(text: str) -> int:
    if not text.isdecimal() or len(text) > 18:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 up")
    return int(text)


_NAMES = {"type": _names, "metavar": "A,B,..."}
_NUMBERS = {"type": _numbers, "metavar": "S[,S...]"}
_FLAGS: dict[str, dict[str, Any]] = {
    "model": {
        "metavar": "MODEL",
        "help": f"a URDF, xacro, DH table, UR YAML, .py model, or one of {', '.join(NAMES)}",
    },
    "calibration": {"metavar": "CALIBRATION", "help": "a calibration.json"},
    "table": {"metavar": "TABLE"},
    "--tip": {"metavar": "LINK", "help": "the URDF link that carries the tool"},
    "--convention": {"choices": ["dh", "mdh"], "help": "of a DH table (default: dh)"},
    "--length-unit": {"metavar": "UNIT", "help": "of columns that state none (default: m)"},
    "--angle-unit": {"metavar": "UNIT", "help": "of columns that state none (default: rad)"},
    "--kind": {"help": "position, pose, wrench, distance, point, plane, or the model's own"},
    "--columns": {
        **_NAMES,
        "help": "the measured columns in order, or ROLE=NAME; a name may end in [unit]",
    },
    "--orientation": {
        "metavar": "FORM",
        "help": "xyzw, wxyz, rotvec, matrix, rpy, or Euler axes: XYZ moving, xyz fixed",
    },
    "--sheet": {"metavar": "NAME", "help": "of an .xlsx file"},
    "--free": {**_NAMES, "help": "exactly the parameters to fit; the rest are held"},
    "--sigma": {
        **_NUMBERS,
        "help": "the instrument's noise in SI: one, one per unit, or one per value",
    },
    "--encoder-sigma": {**_NUMBERS, "help": "the noise of the joint readings in SI"},
    "--seed": {"type": _count},
    "-o": {"dest": "out", "metavar": "OUT.csv", "required": True},
}
_MODEL = ("model", "--tip", "--convention", "--length-unit", "--angle-unit")
_TABLE = ("--columns", "--sheet", "--length-unit", "--angle-unit")
_EXPERIMENT = (*_MODEL, "--kind", "-o", "--free", "--sigma", "--encoder-sigma", "--seed")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "symcal", description="A kinematics compiler for robot calibration."
    )
    parser.add_argument("--version", action="version", version=f"symcal {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, *flags: str) -> Any:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for flag in dict.fromkeys(flags):
            sub.add_argument(flag, *["--out"] * (flag == "-o"), **_FLAGS[flag])
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        return sub.add_argument

    command("demo", "calibrate a simulated robot, start to finish", "--seed")

    add = command(
        "calibrate",
        "identify a robot from tables of measurements, or from a job.toml",
        *_MODEL,
        "--kind",
        *_TABLE,
        "--orientation",
        "--free",
        "--sigma",
        "--encoder-sigma",
    )
    add("tables", metavar="TABLE", nargs="*")
    add("-o", "--out", metavar="DIR", required=True, help="the folder for the results")
    add(
        "--errors",
        choices=["auto", "geometric", "offsets"],
        help="what to identify (default: auto)",
    )
    add("--method", choices=["map", "gauss-newton", "kalman"], help="(default: map)")
    add(
        "--spacing",
        nargs=3,
        action="append",
        metavar=("LABEL", "LABEL", "METRES"),
        help="between two contact points",
    )
    add("--joints", metavar="TABLE", help="a file of joint values, matched to TABLE by row")
    add("--encoder-resolution", **_NUMBERS, help="the step of the joint readings in SI")
    add("--payload", type=float, metavar="KG", help="the mass at the tip, for compliance")

    command(
        "predict",
        "what the instrument would read at each row of joint values",
        "calibration",
        "table",
        "-o",
        "--kind",
        *_TABLE,
    )

    add = command(
        "compensate",
        "the joint values that put the real robot on each target",
        "calibration",
        "table",
        "-o",
        *_TABLE,
        "--orientation",
    )
    add("--frame", choices=["instrument", "base"], help="of the targets (default: instrument)")
    add(
        "--start",
        type=_numbers,
        metavar="Q1,Q2,...",
        help="joint values in SI that choose the branch",
    )

    add = command(
        "analyze",
        "what a kind of measurement can identify, before measuring",
        *_MODEL,
        "--kind",
        "--free",
        "--sigma",
    )
    add("--prefer", **_NAMES, help="parameters to keep wherever another can go instead")
    add(
        "--accuracy", type=float, metavar="MM", help="also find how many poses this rms error needs"
    )

    add = command("plan", "choose the poses to measure", *_EXPERIMENT)
    add("-n", type=_count, required=True, help="how many")
    add("--criterion", choices=["task", "O1", "O2", "O3", "O4", "O5"], help="(default: task)")
    add("--pool", metavar="TABLE", help="the candidate poses (default: 40,000 from the workspace)")
    add(
        "--target", metavar="TABLE", help="poses at which accuracy matters (default: the workspace)"
    )
    add("--measured", metavar="TABLE", help="poses already measured, which the plan extends")

    add = command("simulate", "write a table of simulated measurements", *_EXPERIMENT)
    add("--poses", metavar="TABLE", help="the joint values, such as a plan")
    add("-n", type=_count, help="or how many poses to draw (default: 100)")
    add(
        "--error",
        action="append",
        metavar="NAME=VALUE",
        help="a parameter's error in SI (default: all drawn from the priors)",
    )
    add("--repeats", type=_count, help="readings of each pose")
    add("--truth", metavar="TRUTH.csv", help="also write the true parameters")

    add = command("compile", "write a robot as a Python package, or as plain C", *_MODEL)
    add("--name", required=True)
    add("-o", "--out", metavar="DIR", required=True)
    add("--target", choices=["python", "c"], help="(default: python)")
    add("--calibration", metavar="FILE", help="for C: a calibration.json to build in")

    add = command("inspect", "print an error Jacobian in closed form", *_MODEL, "--kind")
    add("--format", choices=["text", "latex", "python", "sparsity"], help="(default: text)")
    add("--rows", **_NAMES)
    add("--columns", **_NAMES, help="parameters or joints")
    add("--value", action="store_true", help="print the measurement instead of its Jacobian")
    add("--general", action="store_true", help="keep the parameters whose nominal value is zero")

    add = command("study", "repeat a publication's experiments, with tables and plots")
    add("name", choices=["medrue", "kalman"])
    add("-o", "--out", metavar="DIR", required=True)
    add("--draws", type=_count, help="Monte Carlo draws (default: 200 for medrue, 1000 for kalman)")
    return parser
