"""Refusing a request that cannot fit in memory, before the system kills the job without a word.

Three things can limit a rank: the free memory of its node, the cgroup of its job or container, and
its address space.
"""

import ctypes
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import psutil

from dolfinx_signlod.base.errors import OutOfMemory, on_all_ranks

OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")
_REMEDY = "Use fewer layers, a smaller ratio H/h, or more nodes."
#: Callers estimate the arrays that last. This factor allows for the work arrays.
_MARGIN = 1.3


def available(ranks_on_node: int) -> float:
    """Return the bytes that this rank may still take: its share of the node, job or container."""
    limits = [psutil.virtual_memory().available / ranks_on_node]
    for folder, limit in _cgroup_limits():
        if limit < psutil.virtual_memory().total:
            limits.append((limit - _cgroup_usage(folder)) / _sharers(folder, ranks_on_node))
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(address_space - psutil.Process().memory_info().vms)
    return max(0, min(limits))


def _cgroup_limits() -> Iterator[tuple[Path, int]]:
    """Yield the memory limits of this process's cgroup and of all above it, as SLURM sets them."""
    groups = {"": "/", "memory": "/"}  # by controller; cgroups of version 2 name none
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        own = Path(groups[controller].lstrip("/"))
        for group in [own, *own.parents]:
            folder = CGROUP_ROOT / controller / group
            with suppress(OSError, ValueError):  # there is no such file, or it says "max"
                yield folder, int((folder / name).read_text())


def _cgroup_usage(folder: Path) -> int:
    """Return the bytes that all processes of a cgroup hold. Cached files would give way."""
    for name, prefix in [("memory.current", ""), ("memory.usage_in_bytes", "total_")]:
        with suppress(OSError, ValueError):
            usage = int((folder / name).read_text())
            return usage - _cached_files(folder, prefix)
    return psutil.Process().memory_info().rss


def _cached_files(folder: Path, prefix: str) -> int:
    """Return the bytes of the files that a cgroup has in the page cache."""
    with suppress(OSError, ValueError):
        sizes = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(sizes.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
    return 0


def _sharers(folder: Path, ranks_on_node: int) -> int:
    """Return how many ranks share a cgroup. A job may give each rank one of its own."""
    if ranks_on_node == 1:
        return 1
    processes = 0
    with suppress(OSError):
        processes = sum(len(path.read_text().split()) for path in folder.rglob("cgroup.procs"))
    return min(processes or ranks_on_node, ranks_on_node)


def room(comm: MPI.Intracomm) -> float:
    """Return the bytes that each of the ranks may still take. Collective."""
    return comm.allreduce(available(_ranks_on_node(comm)), op=MPI.MIN)


def _ranks_on_node(comm: MPI.Intracomm) -> int:
    """Return how many of the ranks share this rank's memory. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = node.Get_size()
    node.Free()
    return count


def require(comm: MPI.Intracomm, size: float, purpose: str, remedy: str = _REMEDY) -> None:
    """Raise on all ranks unless each has room for some more bytes. Collective.

    Args:
        comm: The ranks.
        size: The bytes that this rank is about to take.
        purpose: What they are for, as the subject of a sentence in the error.
        remedy: The last sentence of the error.
    """
    size *= _MARGIN
    ranks_on_node = _ranks_on_node(comm)
    with on_all_ranks(comm):
        if size > (free := available(ranks_on_node)):
            raise OutOfMemory(
                f"Not enough memory: {purpose} would take an estimated {size / 2**30:.3g} GiB a "
                f"rank, and {free / 2**30:.3g} GiB are available. {remedy}"
            )


def release_freed() -> None:
    """Hand freed memory back to the system, where the C library is glibc.

    Many small arrays leave holes in the heap, which the large ones of a factorization cannot use.
    """
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
