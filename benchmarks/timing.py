"""How the benchmarks time things and print them."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from threadpoolctl import threadpool_limits

Key = TypeVar("Key")


def best_times(calls: Mapping[Key, Callable[[], object]], seconds: float = 0.6) -> dict[Key, float]:
    """The least time of each call. They take turns, so that a busy moment hits all alike."""
    for call in calls.values():
        call()  # to compile, and to touch its memory
    best = {name: once(call) for name, call in calls.items()}
    for turn in range(20):
        for name, call in calls.items():
            if turn * best[name] < 5 * seconds:
                repeats = max(int(seconds / 40 / max(best[name], 1e-6)), 1)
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
