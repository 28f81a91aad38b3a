"""The time of a collective call, and of the package's phases within it."""

import gc
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

from dolfinx.common import timing

from cases.meshes import COMM
from dolfinx_signlod.base.reporting import PREFIX

#: The names of the package's timers.
PHASES = ("reading", "assembly", "condensation", "patches", "basis", "coarse", "check")


def timed[T](function: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the shortest time that a collective call takes in some repeats, and its result."""
    times = []
    for _ in range(repeats):
        result = None  # frees the last result before the next one is made
        gc.collect()
        COMM.barrier()
        start = time.perf_counter()
        result = function()
        times.append(COMM.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times), result


def phase_times() -> Counter[str]:
    """Return the seconds that this rank has spent in each of the package's timers so far.

    The difference of two results gives the times in between.
    """
    seconds: Counter[str] = Counter()
    for name in PHASES:
        with suppress(RuntimeError):  # this timer has not run yet
            seconds[name] = timing(PREFIX + name)[1].total_seconds()
    return seconds
