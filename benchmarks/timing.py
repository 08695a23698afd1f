"""How the benchmarks time things and print them."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from threadpoolctl import threadpool_limits


def best_times(calls: Mapping[str, Callable[[], object]], seconds: float = 0.6) -> dict[str, float]:
    """The least time of each call. They take turns, so that a busy moment hits all alike."""
    first = {name: once(call) for name, call in calls.items()}
    best = dict(first)
    for turn in range(10):
        for name, call in calls.items():
            if turn * first[name] < 5 * seconds:
                repeats = max(int(seconds / 20 / max(best[name], 1e-6)), 1)
                best[name] = min(best[name], once(call, repeats))
    return best


def once(call: Callable[[], object], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - start) / repeats


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Pin every thread of this process, also those that a peer has started."""
    allowed = os.sched_getaffinity(0)

    def pin(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    pin({min(allowed)})
    try:
        with threadpool_limits(1):
            yield
    finally:
        pin(allowed)


def markdown(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"
