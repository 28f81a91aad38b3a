"""Timers for the phases of the method, kept by DOLFINx.

`dolfinx.common.list_timings` prints them with DOLFINx's own, and the benchmarks read them.

Whether a person is watching the output, and so should see a progress bar.

Under MPI a rank writes to a pipe even then, so the question goes on to the launcher.
"""

import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

import psutil
from dolfinx.common import Timer

#: Starts the name of each of the package's timers.
PREFIX = "signlod: "

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun", "srun")


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Add the time of a block, or as a decorator that of a function, to a timer.

    DOLFINx's decorator `timed` would make a warning point at its wrapper, not at the user's line.
    """
    with Timer(PREFIX + name):
        yield


def is_watched() -> bool:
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
