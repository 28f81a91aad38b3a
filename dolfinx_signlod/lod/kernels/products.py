"""Matrices that consist of a small block for each coarse cell, multiplied in one compiled loop.

Identical cells share one block in memory, which an assembled matrix would have to repeat. A Python
loop over the blocks would dominate the time for a load.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numba
import numpy as np

from dolfinx_signlod.base import kernel, subroutine
from dolfinx_signlod.base.ragged import offsets
from dolfinx_signlod.lod.kernels.intrinsics import addresses, pointer


@kernel
def _dense_product(
    starts: np.ndarray,
    like: np.ndarray,
    rows: np.ndarray,
    row_offsets: np.ndarray,
    columns: np.ndarray,
    column_offsets: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    transpose: bool,
) -> None:
    """Add the product of a `DenseBlocks` or its transpose with x to y. `starts` are addresses."""
    for k in range(len(starts)):
        i = rows[row_offsets[k] : row_offsets[k + 1]]
        j = columns[column_offsets[k] : column_offsets[k + 1]]
        block = numba.carray(pointer(starts[k]), (len(i), len(j)), like.dtype)
        work = np.zeros(len(j), y.dtype)
        if transpose:
            for r in range(len(i)):
                value = x[i[r]]
                for c in range(len(j)):
                    work[c] += block[r, c] * value
            for c in range(len(j)):
                y[j[c]] += work[c]
        else:
            for c in range(len(j)):
                work[c] = x[j[c]]
            for r in range(len(i)):
                value = y[i[r]]
                for c in range(len(j)):
                    value += block[r, c] * work[c]
                y[i[r]] = value


class DenseBlocks:
    """A matrix that is the sum of dense blocks, each on its own rows and columns."""

    def __init__(
        self,
        blocks: Sequence[np.ndarray],
        rows: np.ndarray,
        columns: np.ndarray,
        shape: tuple[int, int],
    ) -> None:
        """Place the blocks in a matrix of the given shape, without copying them.

        The blocks are contiguous arrays of one type, and the same array may occur several times.
        `rows` and `columns` list the rows and columns of the matrix on which they lie, block after
        block.
        """
        self._blocks = blocks  # keeps the addresses valid
        self._shape = shape
        like = np.empty(0, blocks[0].dtype if blocks else np.float64)
        self._dtype = like.dtype
        self._arguments = (
            addresses(blocks, like.dtype),
            like,
            rows.astype(np.int32, copy=False),
            offsets([block.shape[0] for block in blocks]),
            columns.astype(np.int32, copy=False),
            offsets([block.shape[1] for block in blocks]),
        )

    def apply(self, x: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Multiply `x` by the matrix or its transpose."""
        size = self._shape[1] if transpose else self._shape[0]
        y = np.zeros(size, np.result_type(x, self._dtype))
        _dense_product(*self._arguments, np.ascontiguousarray(x, y.dtype), y, transpose)
        return y


@subroutine
def _csr(starts: np.ndarray, k: int, size: int, like: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the arrays (indptr, indices, values) of block k, from the addresses `starts[:, k]`."""
    indptr = numba.carray(pointer(starts[0, k]), size + 1, np.uint32)
    indices = numba.carray(pointer(starts[1, k]), np.int64(indptr[-1]), np.uint32)
    return indptr, indices, numba.carray(pointer(starts[2, k]), len(indices), like.dtype)


@partial(kernel, reorder=False)  # in rows this short, reordered sums would be slower
def _sparse_product(
    starts: np.ndarray, like: np.ndarray, row_offsets: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Add the product of a `SparseBlocks` with x to y."""
    for k in range(starts.shape[1]):
        local_x = x[row_offsets[k] :]
        local_y = y[row_offsets[k] : row_offsets[k + 1]]
        indptr, indices, values = _csr(starts, k, len(local_y), like)
        for i in range(len(local_y)):
            value = local_y[i]
            for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                value += values[entry] * local_x[indices[entry]]
            local_y[i] = value


@kernel
def _sparse_diagonal(starts: np.ndarray, row_offsets: np.ndarray, diagonal: np.ndarray) -> None:
    """Copy the diagonal of a `SparseBlocks` to `diagonal`."""
    for k in range(starts.shape[1]):
        indptr, indices, values = _csr(starts, k, row_offsets[k + 1] - row_offsets[k], diagonal)
        for i in range(len(indptr) - 1):
            for entry in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                if indices[entry] == i:
                    diagonal[row_offsets[k] + i] = values[entry]


@partial(kernel, reorder=False)
def projected(csr: tuple[np.ndarray, ...], P: np.ndarray) -> np.ndarray:
    """Return Pᵀ A P, for the arrays (indptr, indices, values) of a real, symmetric A."""
    indptr, indices, values = csr
    width = P.shape[1]
    result = np.zeros((width, width))
    for column in range(width):
        for i in range(len(P)):
            image = 0.0
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                image += values[k] * P[np.uint64(indices[k]), column]
            if image != 0:
                for row in range(width):
                    result[column, row] += P[i, row] * image
    return result


class SparseBlocks:
    """A block diagonal matrix, from the CSR arrays (indptr, indices, values) of each block."""

    def __init__(self, blocks: Sequence[tuple[np.ndarray, ...]], dtype: Any) -> None:
        self.blocks = blocks  # keeps the addresses valid
        self._starts = np.array(
            [
                addresses([indptr for indptr, _, _ in blocks], np.int32),
                addresses([indices for _, indices, _ in blocks], np.int32),
                addresses([values for _, _, values in blocks], dtype),
            ]
        )
        self._like = np.empty(0, dtype)
        self._row_offsets = offsets([len(indptr) - 1 for indptr, _, _ in blocks])

    def diagonal(self) -> np.ndarray:
        """Return the diagonal."""
        diagonal = np.zeros(self._row_offsets[-1], self._like.dtype)
        _sparse_diagonal(self._starts, self._row_offsets, diagonal)
        return diagonal

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Multiply `x` by the matrix."""
        y = np.zeros(len(x), np.result_type(x, self._like))
        x = np.ascontiguousarray(x, y.dtype)
        _sparse_product(self._starts, self._like, self._row_offsets, x, y)
        return y


@kernel
def weighted_squares(values: np.ndarray, weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return Σ w |v|² over each range from `offsets[i]` up to `offsets[i + 1]`.

    This runs in every solve, and `np.add.reduceat` takes 4 times as long.
    """
    sums = np.zeros(len(offsets) - 1)
    for run in range(len(sums)):
        total = 0.0
        for i in range(np.uint64(offsets[run]), np.uint64(offsets[run + 1])):
            total += weights[i] * (values[i].real ** 2 + values[i].imag ** 2)
        sums[run] = total
    return sums
