"""Values and Jacobian through the public `linearize`, beside each peer and a plain fill."""

from __future__ import annotations

import functools
import itertools
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np
from models import Case, cases
from peers import PEERS, Peer
from timing import best_times, one_core

import symcal
from symcal.compiler.backends import find_kernels
from symcal.runtime.kinematics.interface import evaluator_of
from symcal.studies.page import markdown

BATCHES = (1, 1_000, 40_000, 1_000_000)
_OURS = ("symcal", "with `out=`", "fill")
_THREADED = (("predict", 1_000_000), ("linearize", 40_000))
_MOST_POSES = {"JAX": 40_000}  # it holds its intermediate values for all poses at once


def run() -> Iterator[str]:
    rows, singles, threads = [], [], []
    for case in cases():
        peers = dict(_agreeing(case))
        name = f"{case.name}, {len(case.parameters)}"
        for i, n in enumerate(BATCHES):
            rows.append(["" if i else name, f"{n:,}", *_batch(case, case.robot, peers, n)])
        if case.robot.backend == "avx512":
            with mock.patch.dict(os.environ, SYMCAL_ISA="avx2"):
                description = evaluator_of(case.robot).description
                narrower = symcal.Robot(description, find_kernels(description))
            rows.append(["", "1,000, AVX2", *_batch(case, narrower, peers, 1_000)])
        singles.append([case.name, *_single(case, peers)])
        threads.append([case.name, *(_thread_gain(case, *each) for each in _THREADED)])
    yield f"ns a pose on one core, with {case.robot.backend} kernels:"
    ratios = ["fastest peer / symcal", "the same with `out=`", "symcal / fill"]
    yield markdown(["Model, columns", "Poses", *_OURS, *PEERS, *ratios], rows)
    yield markdown(["One pose [µs]", "same parameters", "new parameters", "fastest peer"], singles)
    yield markdown(["Two threads / one", *(f"`{x}`, {n:,}" for x, n in _THREADED)], threads)


def _batch(case: Case, robot: symcal.Robot, peers: dict[str, Peer], n: int) -> list[str]:
    q = robot.sample(n)
    linearize = functools.partial(robot.linearize, case.kind, q, case.parameters)
    out = linearize()
    filled = np.empty(out[0].size + out[1].size)
    ours = linearize, functools.partial(linearize, out=out), functools.partial(filled.fill, 1.0)
    theirs = {name: peer(q) for name, peer in peers.items() if n <= _MOST_POSES.get(name, n)}
    with one_core():
        times = best_times(dict(zip(_OURS, ours, strict=True)) | theirs)
    fresh, reused, fill = (times[name] for name in _OURS)
    fastest = min((times[name] for name in theirs), default=np.nan)
    return [
        *(f"{1e9 * times[name] / n:,.0f}" if name in times else "" for name in (*_OURS, *PEERS)),
        *(f"{ratio:.1f}" for ratio in (fastest / fresh, fastest / reused, fresh / fill)),
    ]


def _single(case: Case, peers: dict[str, Peer]) -> list[str]:
    """symcal keeps what depends on the parameters alone, which a filter's calls cannot use."""
    robot, q = case.robot, case.robot.sample(1)
    changing = itertools.cycle([case.parameters, robot.nominal + 2e-3])
    calls = {
        "same": functools.partial(robot.linearize, case.kind, q, case.parameters),
        "new": functools.partial(next, (robot.linearize(case.kind, q, x) for x in changing)),
    }
    with one_core():
        times = best_times(calls | {name: peer(q) for name, peer in peers.items()}, seconds=2)
    fastest = min((times[name] for name in peers), default=np.nan)
    return [f"{1e6 * seconds:.1f}" for seconds in (times["same"], times["new"], fastest)]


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


def _thread_gain(case: Case, method: str, n: int) -> str:
    call = functools.partial(getattr(case.robot, method), case.kind, case.robot.sample(n))

    def on(threads: str) -> None:
        os.environ["SYMCAL_THREADS"] = threads
        call()

    with mock.patch.dict(os.environ):
        times = best_times({threads: functools.partial(on, threads) for threads in "12"})
    return f"{times['1'] / times['2']:.2f}"
