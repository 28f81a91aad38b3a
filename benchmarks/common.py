"""What the benchmarks share: meshes and forms, DOLFINx's solvers as peers, errors and timing."""

import gc
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.common import timing

from cases.meshes import COMM
from dolfinx_signlod.base.reporting import PREFIX

#: The package's timers.
PHASES = ("reading", "assembly", "condensation", "patches", "basis", "coarse", "check")


def timed[T](function: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the shortest time that a collective call takes, and its result."""
    times = []
    for _ in range(repeats):
        result = None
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


def save_answer(u: fem.Function, path: str) -> None:
    """Save the values of u in the order of their coordinates, which is the same on any ranks."""
    owned = u.function_space.dofmap.index_map.size_local
    points = np.rint(2**20 * u.function_space.tabulate_dof_coordinates()[:owned])
    parts = COMM.gather((points, u.x.array[:owned]))
    if parts is not None:
        points, values = map(np.concatenate, zip(*parts, strict=True))
        np.save(path, values[np.lexsort(points.T)])


def say(text: str) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)
