"""How loops are compiled, and how they reach many small arrays of different sizes.

Identical cells share their arrays, so the kernels take addresses instead of one packed copy.
Whoever holds the addresses must also hold the arrays.

A cache of compiled kernels that many ranks and jobs can share, and that may be full.

Numba keeps an index and numbered files for each function, and two processes that add to them at
once can mix them up. So each process lets Numba work in a temporary folder of its own. The files
of a function go between that folder and the shared one as one ZIP file, which is replaced whole.

Telling the user that kernels are being compiled, and getting that done sooner.
"""

import gc
import os
import sys
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
from numba.core import event

_NOTICE = "dolfinx_signlod is compiling its kernels, which takes some seconds on the first run."


def _options(reorder: bool) -> dict[str, Any]:
    return {
        "fastmath": {"reassoc", "contract"} if reorder else False,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }


def kernel(function: Callable[..., Any], reorder: bool = True) -> Any:
    """Compile a function on first use, and cache it on disk.

    Args:
        function: A function that Numba can compile. Only Python code can call the result.
        reorder: Whether the compiler may reorder sums to vectorize them. NaN is kept either way.
    """
    return CachedFunction(function, _options(reorder))


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only the kernels of its module call. It is cached with them."""
    return numba.njit(function, no_cpython_wrapper=True, **_options(reorder=True))


@cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    """Return this process's folder for Numba, which is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="dolfinx_signlod_", ignore_cleanup_errors=True)


class CachedFunction:
    """A function that Numba compiles on its first call with each signature, unless it is cached."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options
        self._name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        self._compiled: Any = None
        self._shared: Path | None = None
        self._published = 0  # how many signatures this process has compiled and shared

    def __call__(self, *arguments: Any) -> Any:
        """Call the compiled function."""
        compiled = self._compiled or self._create()
        known = len(compiled.overloads)
        try:
            result = compiled(*arguments)
        except OSError:  # Numba has compiled the function, and could not write it to a full disk
            self._shared = None
            if len(compiled.overloads) == known:
                compiled = self._compiled = numba.njit(self._function, **self._options)
            return compiled(*arguments)
        if len(compiled.overloads) > known:
            self._publish()
        return result

    def _create(self) -> Any:
        """Return Numba's dispatcher, with the shared cache unpacked for it if possible."""
        compiled = numba.njit(self._function, **self._options)
        with suppress(OSError, RuntimeError):  # no folder is writable
            shared = Path(numba.njit(self._function, cache=True).stats.cache_path)
            private = self._cached_in(_private_folder().name)
            self._folder = Path(private.stats.cache_path)
            if self._folder != shared:
                compiled = private
                self._shared = shared / f"{self._name}.zip"
                self._restore(self._shared)
        self._compiled = compiled
        return compiled

    def _cached_in(self, folder: str) -> Any:
        """Return a dispatcher that caches in `folder`. Numba reads that setting on creation."""
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = folder
        try:
            return numba.njit(self._function, cache=True, **self._options)
        finally:
            numba.config.CACHE_DIR = users_folder

    def _files(self) -> list[Path]:
        """Return the function's index and data files in the private folder."""
        return list(self._folder.glob(f"{self._name}-*.nb[ic]"))

    def _restore(self, shared: Path) -> None:
        """Unpack the shared file. If it is missing or damaged, start with an empty cache."""
        try:
            with zipfile.ZipFile(shared) as archive:
                archive.extractall(self._folder)
        except (OSError, EOFError, zipfile.BadZipFile, zlib.error):
            for path in self._files():
                path.unlink()

    def _publish(self) -> None:
        """Replace the shared file, if this process has compiled something that it lacks."""
        compiled_here = sum(self._compiled.stats.cache_misses.values())
        if self._shared is None or compiled_here == self._published:
            return
        self._published = compiled_here
        temporary = self._shared.with_suffix(f".{uuid.uuid4().hex}.tmp")
        with suppress(OSError):
            try:
                with zipfile.ZipFile(temporary, "x") as archive:
                    for path in self._files():
                        archive.write(path, path.name)
                os.replace(temporary, self._shared)
            finally:
                temporary.unlink(missing_ok=True)


class _Listener(event.Listener):
    """Follows Numba's compiler, which does not run for a kernel that is in the cache."""

    def __init__(self) -> None:
        self._has_told = False
        self._was_collecting = False

    def on_start(self, started: event.Event) -> None:
        """Print the notice once, and pause the garbage collector, which slows the compiler."""
        if not _is_kernel(started.data):
            return
        if not self._has_told and MPI.COMM_WORLD.rank == 0:
            print(_NOTICE, file=sys.stderr, flush=True)
        self._has_told = True
        if gc.isenabled():
            self._was_collecting = True
            gc.disable()

    def on_end(self, ended: event.Event) -> None:
        """Resume the garbage collector."""
        if _is_kernel(ended.data) and self._was_collecting:
            self._was_collecting = False
            gc.enable()


def _is_kernel(data: dict[str, Any]) -> bool:
    """Tell whether a function is one of ours, and not a subroutine, which has no wrapper."""
    dispatcher = data["dispatcher"]
    is_ours = dispatcher.py_func.__module__.startswith("dolfinx_signlod.")
    return is_ours and not dispatcher.targetoptions.get("no_cpython_wrapper")


def listen() -> None:
    """Follow the compiler from now on."""
    event.register("numba:compile", _Listener())


listen()
