"""Sharing work and data between ranks.

Every function here that takes a communicator is collective. A "table" is a list of arrays with one
length, its columns.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from threadpoolctl import ThreadpoolController

_lasting_communicators: list[MPI.Intracomm] = []


def lasting_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return the one communicator that the package uses for these ranks. Collective.

    Each mesh has a communicator of its own. PETSc frees dropped objects one communicator at a time,
    and only on request. Objects on the communicator of a discarded mesh would never be freed.
    """
    for known in _lasting_communicators:
        if known.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _lasting_communicators.append(comm.Dup())
    return _lasting_communicators[-1]


def without_size_limit(comm: MPI.Intracomm) -> pkl5.Intracomm:
    """Return a view of a communicator whose messages of Python objects may exceed 2 GiB.

    A library older than MPI 4 counts the bytes of a message in 32 bits. Use this view for any
    message that grows with the mesh.
    """
    return pkl5.Intracomm(lasting_comm(comm))


def total(comm: MPI.Intracomm, array: np.ndarray) -> np.ndarray:
    """Sum an array over the ranks."""
    result = np.array(array, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def exchange(comm: MPI.Intracomm, outbox: Iterable[tuple[int, Any]]) -> list[Any]:
    """Deliver (rank, item) pairs. Returns the items received, ordered by sender."""
    parcels: list[list[Any]] = [[] for _ in range(comm.size)]
    for rank, item in outbox:
        parcels[rank].append(item)
    own = parcels[comm.rank]  # kept back, so that it is not pickled and copied
    parcels[comm.rank] = []
    received = without_size_limit(comm).alltoall(parcels)
    received[comm.rank] = own
    return [item for parcel in received for item in parcel]


def deliver(
    comm: MPI.Intracomm, ranks: np.ndarray, table: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Send row i of a table to the rank `ranks[i]`. Return the table of the rows received."""
    receivers = np.union1d(ranks, [comm.rank])  # so that each rank gets a table, if an empty one
    masks = ((rank, ranks == rank) for rank in receivers)
    received = exchange(comm, ((rank, [column[mask] for column in table]) for rank, mask in masks))
    return [np.concatenate(parts) for parts in zip(*received, strict=True)]


def gather_columns(comm: MPI.Intracomm, table: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Join the ranks' tables to one, on every rank."""
    tables = without_size_limit(comm).allgather(table)
    return [np.concatenate(parts) for parts in zip(*tables, strict=True)]


def fetch[Key, Value](
    comm: MPI.Intracomm, homes: Mapping[Key, int], lookup: Callable[[Key], Value]
) -> dict[Key, Value]:
    """Return `lookup(key)` for each key of `homes`, evaluated on the rank `homes[key]`."""
    requests = exchange(comm, ((home, (comm.rank, key)) for key, home in homes.items()))
    return dict(exchange(comm, ((rank, (key, lookup(key))) for rank, key in requests)))


def even_shares(count: int, parts: int) -> np.ndarray:
    """Return the bounds that cut a run of items into nearly equal parts."""
    return np.arange(parts + 1) * count // parts


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Keep BLAS to one thread: the matrices are small, and the other cores run other ranks."""
    with _thread_pools().limit(limits=1):
        yield


def first_found[T](comm: MPI.Intracomm, finding: T | None) -> T | None:
    """Return the value of the lowest rank whose value is not None."""
    return next((item for item in comm.allgather(finding) if item is not None), None)
