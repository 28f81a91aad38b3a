"""Timers for the phases of the method, kept by DOLFINx.

`dolfinx.common.list_timings` prints them with DOLFINx's own, and the benchmarks read them.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from dolfinx.common import Timer

#: Starts the name of each of the package's timers.
PREFIX = "signlod: "


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Add the time of a block, or as a decorator that of a function, to a timer.

    DOLFINx's decorator `timed` would make a warning point at its wrapper, not at the user's line.
    """
    with Timer(PREFIX + name):
        yield
