"""Helpers for loops over coarse cells: shared results, sparse sums of blocks, progress bars."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import INDEX, ragged
from dolfinx_signlod.base.reporting import progress_bar

#: A dense block, with the rows and the columns of a larger matrix on which it lies.
type Placed = tuple[np.ndarray, np.ndarray, np.ndarray]


def once_per_key[T](
    function: Callable[..., T], keys: Iterable[Hashable], *arguments: Iterable[Any]
) -> list[T]:
    """Apply a function as `map` does, but let the items with equal keys share one result."""
    results: dict[Hashable, T] = {}
    mapped = []
    for key, *own in zip(keys, *arguments, strict=True):
        if key not in results:
            results[key] = function(*own)
        mapped.append(results[key])
    return mapped


def sparse_from_blocks(
    blocks: Iterable[Placed], shape: tuple[int, int], dtype: Any = float
) -> sp.coo_array:
    """Return the sum of dense blocks as a sparse matrix, without their zeros."""
    values = []
    rows = []
    columns = []
    for block, own_rows, own_columns in blocks:
        i, j = np.nonzero(block)
        values.append(block[i, j])
        rows.append(own_rows[i])
        columns.append(own_columns[j])
    indices = ragged.join(rows, INDEX), ragged.join(columns, INDEX)
    return sp.coo_array((ragged.join(values, dtype), indices), shape=shape)


def select_entries(matrix: sp.coo_array, mask: np.ndarray) -> sp.coo_array:
    """Return a matrix with only the stored entries that a mask selects."""
    return sp.coo_array((matrix.data[mask], (matrix.row[mask], matrix.col[mask])), matrix.shape)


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
