"""Values and Jacobian through the public `linearize`, beside each peer and a plain fill."""

from __future__ import annotations

import functools
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from models import Case, cases
from peers import PEERS, Peer
from timing import best_times, markdown, one_core

import symcal
from symcal.compiler.backends import find_kernels

BATCHES = (1, 1_000, 40_000, 1_000_000)
_OURS = ("symcal", "with out=", "fill")
_SLOW = {"JAX": 1_000, "Pinocchio": 40_000}  # beyond this they only take longer


def run() -> Iterator[str]:
    rows, threads = [], []
    for case in cases():
        peers = dict(_agreeing(case))
        rows += [_row(case, case.robot, peers, n) for n in BATCHES]
        threads.append([case.name, f"{_thread_gain(case):.2f}"])
        if case.robot.backend == "avx512":
            with mock.patch.dict(os.environ, SYMCAL_ISA="avx2"):
                description = case.robot._description
                narrower = symcal.Robot(description, find_kernels(description))
            rows.append(_row(case, narrower, peers, 1_000))
    ratios = ["fastest peer / symcal", "the same with out=", "with out= / fill"]
    yield "ns a pose on one core:\n"
    yield markdown(["model, columns", "vectors", "poses", *_OURS, *PEERS, *ratios], rows)
    yield markdown(["values of 1,000,000 poses", "one core / all cores"], threads)


def _row(case: Case, robot: symcal.Robot, peers: dict[str, Peer], n: int) -> list[str]:
    q = robot.sample(n)
    linearize = functools.partial(robot.linearize, case.kind, q, case.parameters)
    out = linearize()
    filled = np.empty(out[0].size + out[1].size)
    ours = linearize, functools.partial(linearize, out=out), functools.partial(filled.fill, 1.0)
    theirs = {name: peer(q) for name, peer in peers.items() if n <= _SLOW.get(name, n)}
    with one_core():
        times = best_times(dict(zip(_OURS, ours, strict=True)) | theirs)
    fresh, reused, fill = (times[name] for name in _OURS)
    fastest = min((times[name] for name in theirs), default=np.nan)
    return [
        f"{case.name}, {len(case.parameters)}",
        robot.backend,
        f"{n:,}",
        *(f"{1e9 * times[name] / n:,.0f}" if name in times else "" for name in (*_OURS, *PEERS)),
        *(f"{ratio:.1f}" for ratio in (fastest / fresh, fastest / reused, reused / fill)),
    ]


def _agreeing(case: Case) -> Iterator[tuple[str, Peer]]:
    q = case.robot.sample(37, "target")
    values, jacobian = case.robot.linearize(case.kind, q, case.parameters)
    for name, make in PEERS.items():
        print(f"{case.name}: building {name}", file=sys.stderr)
        try:
            with tempfile.TemporaryDirectory() as folder:
                peer = make(case, Path(folder))
        except ModuleNotFoundError as error:
            print(f"  left out: {error}", file=sys.stderr)
            continue
        if peer:
            theirs, slopes = map(np.asarray, peer(q)())
            shared = 3 if case.kind == "pose" else None
            np.testing.assert_allclose(theirs[:, :shared], values[:, :shared], atol=1e-11)
            np.testing.assert_allclose(slopes, jacobian[..., case.columns], atol=1e-9)
            yield name, peer


def _thread_gain(case: Case) -> float:
    """For values alone it is computing that takes the time, and not memory."""
    call = {"predict": functools.partial(case.robot.predict, case.kind, case.robot.sample(10**6))}
    with one_core():
        alone = best_times(call)["predict"]
    return alone / best_times(call)["predict"]
