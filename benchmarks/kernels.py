"""Values and Jacobian through the public `linearize`, beside each peer and a plain fill."""

from __future__ import annotations

import functools
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from models import Case, cases
from peers import PEERS, Peer
from timing import best_times, markdown, one_core

BATCHES = (1, 1_000, 40_000, 1_000_000)
_SLOW = {"JAX": 1_000, "Pinocchio": 40_000}  # beyond this they only take longer


def run(batches: tuple[int, ...] = BATCHES) -> Iterator[str]:
    rows, threads = [], []
    for case in cases():
        peers = dict(_agreeing(case))
        for n in batches:
            q = case.robot.sample(n)
            linearize = functools.partial(case.robot.linearize, case.kind, q, case.parameters)
            out = linearize()
            filled = np.empty(out[0].size + out[1].size)
            calls: dict[str, Callable[[], Any]] = {
                "symcal": linearize,
                "with out=": functools.partial(linearize, out=out),
                "fill": functools.partial(filled.fill, 1.0),
                **{name: peer(q) for name, peer in peers.items() if n <= _SLOW.get(name, n)},
            }
            with one_core():
                times = best_times(calls)
            fastest = min((times[name] for name in peers if name in times), default=np.nan)
            cells = (
                f"{1e9 * times[name] / n:,.0f}" if name in times else ""
                for name in (*list(calls)[:3], *PEERS)
            )
            ratios = (
                fastest / times["symcal"],
                fastest / times["with out="],
                times["with out="] / times["fill"],
            )
            rows.append(
                [
                    f"{case.name}, {len(case.parameters)}",
                    f"{n:,}",
                    *cells,
                    *(f"{x:.1f}" for x in ratios),
                ]
            )
            del out, filled, calls
        threads.append([case.name, f"{_thread_gain(case):.2f}"])
    yield f"ns a pose on one core ({case.robot.backend}):\n"
    ratio_names = ["fastest peer / symcal", "the same with out=", "with out= / fill"]
    yield markdown(
        ["model, parameters", "poses", "symcal", "with out=", "fill", *PEERS, *ratio_names], rows
    )
    yield markdown(["values of 1,000,000 poses", "one core / all cores"], threads)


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
