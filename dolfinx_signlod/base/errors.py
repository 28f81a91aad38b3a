"""The package's exception and warning, and how an error reaches every rank.

If only one rank raised, the others would wait for it in their next collective call for ever. So
code that can fail on one rank alone runs inside `on_all_ranks`.
"""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI


class SignLODError(Exception):
    """Bad input, or a solve that has failed.

    It is raised on every rank, so a program can catch it and go on. It names a cause and a remedy.
    """


class FactorizationError(SignLODError):
    """A linear system could not be solved."""


class OutOfMemory(SignLODError):
    """A step would not fit in memory. The message gives the estimated size and a remedy.

    The calls estimate their memory beforehand, so that the system need not kill the job.
    """


class AccuracyWarning(UserWarning):
    """A problem, a space or a solution should not be trusted.

    The message says what was seen, and what to try.
    """


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    ours = f"{Path(__file__).parents[1]}{os.sep}"
    wrappers = [str(module.__file__).removesuffix(".py") for module in (contextlib, functools)]
    warnings.warn(message, AccuracyWarning, stacklevel=2, skip_file_prefixes=(ours, *wrappers))


@contextlib.contextmanager
def on_all_ranks(comm: MPI.Intracomm) -> Iterator[None]:
    """Run a block, and raise on every rank if it fails on any. Collective.

    The block itself must not communicate. All ranks get the error of the lowest rank that has one,
    as a `SignLODError`.
    """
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


def require_same(comm: MPI.Intracomm, value: object, name: str) -> None:
    """Refuse an argument that differs between ranks, which could make them hang. Collective."""
    if any(other != value for other in comm.allgather(value)):
        raise SignLODError(f"{name} differs between ranks. Give all the same.")
