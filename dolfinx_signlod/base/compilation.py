"""Compiling loops with Numba, with a cache that ranks and jobs can share.

Numba keeps an index and numbered files for each function, and two processes that add to them at
once can mix them up. So each process lets Numba work in a temporary folder of its own. The files
of a function go between that folder and the shared one as one ZIP file, which is replaced whole.

Numba notices a change in a function's own file, but none in what it takes from other files. So the
ZIP file is stamped with all sources that can go into it. A full or unwritable cache only costs
time.
"""

import hashlib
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

_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], reorder: bool = True) -> Any:
    """Compile a function on first use, and cache it on disk.

    Args:
        function: A function that Numba can compile. Only Python code can call the result.
        reorder: Whether the compiler may reorder sums to vectorize them. NaN is kept either way.
    """
    return CachedFunction(function, _OPTIONS if reorder else _OPTIONS | {"fastmath": False})


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function that only the kernels of its folder call. It is cached with them."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


@cache
def _private_folder() -> tempfile.TemporaryDirectory[str]:
    """Return this process's folder for Numba, which is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="dolfinx_signlod_", ignore_cleanup_errors=True)


@cache
def _stamp(folder: Path) -> bytes:
    """Return a digest of the sources in a kernel's folder and in this one."""
    paths = sorted({*folder.glob("*.py"), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest().encode()


@cache
def _announce() -> None:
    """Say, once, why the first run is slow."""
    if MPI.COMM_WORLD.rank == 0:
        notice = "dolfinx_signlod is compiling its kernels, which takes some seconds on first use."
        print(notice, file=sys.stderr, flush=True)


class CachedFunction:
    """A function that Numba compiles on its first call with each signature, unless it is cached."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function = function
        self._options = options
        self._source = Path(function.__code__.co_filename)
        self._name = f"{self._source.stem}.{function.__name__}"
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
        if self._shared is None or not self._files():
            _announce()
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
        """Unpack the shared file. If it is missing, outdated or damaged, the cache stays empty."""
        try:
            with zipfile.ZipFile(shared) as archive:
                if archive.comment == _stamp(self._source.parent):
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
                    archive.comment = _stamp(self._source.parent)
                    for path in self._files():
                        archive.write(path, path.name)
                os.replace(temporary, self._shared)
            finally:
                temporary.unlink(missing_ok=True)
