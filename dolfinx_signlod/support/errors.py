"""The package's exception and warning, and how they reach every rank."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI


class SignLODError(Exception):
    """Bad input or a failed solve. Raised on every rank, with the cause and a remedy."""


class FactorizationError(SignLODError):
    """A linear system could not be solved."""


class AccuracyWarning(UserWarning):
    """A problem, space or solution should not be trusted. Says what was seen and what to try."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    ours = f"{Path(__file__).parents[1]}{os.sep}"
    wrappers = [str(module.__file__).removesuffix(".py") for module in (contextlib, functools)]
    warnings.warn(message, AccuracyWarning, stacklevel=2, skip_file_prefixes=(ours, *wrappers))


@contextlib.contextmanager
def on_all_ranks(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block without communication, and raise on every rank if it fails on any."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    if isinstance(error, SignLODError):
        report = type(error), str(error)
    else:
        report = SignLODError, f"{type(error).__name__} on rank {comm.rank}: {error}"
    kind, message = comm.bcast(report, root=first)
    raise kind(message) from error
