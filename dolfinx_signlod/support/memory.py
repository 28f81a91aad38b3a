"""Refusing a request that cannot fit in memory."""

import resource
from pathlib import Path

from mpi4py import MPI

import psutil

from dolfinx_signlod.support.errors import SignLODError, on_all_ranks

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available(ranks_on_node: int) -> float:
    """Return the bytes that this rank may still take: its share of the node or container."""
    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available / ranks_on_node]
    for path in map(Path, _CONTAINER_LIMITS):
        if path.is_file() and (text := path.read_text().strip()).isdigit():
            limits.append(int(text) / ranks_on_node - used.rss)
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space - used.vms)
    return min(limits)


def require(comm: MPI.Intracomm, size: float, purpose: str) -> None:
    """Raise on all ranks unless each has room for `size` more bytes, and work arrays on top."""
    size *= 1.3
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_on_node = node.Get_size()
    node.Free()
    with on_all_ranks(comm):
        if size > (free := available(ranks_on_node)):
            raise SignLODError(
                f"Not enough memory: {purpose} would take an estimated {size / 2**30:.3g} GiB a "
                f"rank, and {free / 2**30:.3g} GiB are available. Use fewer layers, a smaller "
                "ratio H/h, or more nodes."
            )
