"""Progress bars for the loops over coarse cells and patches."""

from collections.abc import Iterable, Iterator

from mpi4py import MPI

from dolfinx_signlod.base.reporting import progress_bar


def with_bar[T](
    comm: MPI.Intracomm, progress: bool | None, name: str, items: Iterable[T], count: int
) -> Iterator[T]:
    """Yield an item for each of `count` cells, and show how many of them rank 0 has finished.

    The bar is erased at the end, since a space goes through many such loops.
    """
    description = name if comm.size == 1 else f"{name} on rank 0"
    with progress_bar(comm, progress if count else False, description, "cell", count) as bar:
        bar.leave = False
        for item in items:
            yield item
            bar.update()
