"""Telling the user what goes on: the log, progress bars, and timers.

The decisions of a call go to the logger "dolfinx_signlod" at the level INFO. The timers are kept by
DOLFINx, so `dolfinx.common.list_timings` prints them with its own.
"""

import logging
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from mpi4py import MPI

import psutil
from dolfinx.common import Timer
from tqdm import tqdm

#: Starts the name of each of the package's timers.
PREFIX = "signlod: "

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun", "srun")


def log(comm: MPI.Intracomm, message: str) -> None:
    """Log a decision that all ranks have taken, on rank 0."""
    if comm.rank == 0:
        logging.getLogger("dolfinx_signlod").info(message, stacklevel=2)


def progress_bar(
    comm: MPI.Intracomm,
    progress: bool | None,
    description: str,
    unit: str,
    total: int | None = None,
) -> tqdm:
    """Return a progress bar for the user's argument `progress`. Only rank 0 shows it.

    It counts `total` steps, each of which is a `unit`. By default it is shown at a terminal. A bar
    without a total then waits for a second, so that a loop of quick calls prints nothing.
    """
    is_shown = comm.rank == 0 and (_is_watched() if progress is None else progress)
    delay = 1 if progress is None and total is None else 0
    return tqdm(
        desc=description, total=total, unit=unit, miniters=0, delay=delay, disable=not is_shown
    )


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Add the time of a block, or of a decorated function, to a timer.

    DOLFINx's decorator `timed` would make a warning point at its wrapper, not at the user's line.
    """
    with Timer(PREFIX + name):
        yield


def _is_watched() -> bool:
    """Tell whether standard error ends at a terminal, directly or through mpirun's pipe."""
    with suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty():
            return True
        mode = os.fstat(sys.stderr.fileno()).st_mode
        return (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)) and _launcher_is_at_a_terminal()
    return False


@cache
def _launcher_is_at_a_terminal() -> bool:
    """Tell whether the nearest MPI launcher above this process writes its errors to a terminal."""
    with suppress(psutil.Error, OSError):
        for process in psutil.Process().parents():
            if process.name().startswith(_LAUNCHERS):
                if not psutil.LINUX:
                    return process.terminal() is not None
                return os.readlink(f"/proc/{process.pid}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    return False
