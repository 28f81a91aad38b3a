"""The sparse matrix of a patch for PETSc's solvers: the sum of the dense blocks of its cells.

Many patches share one sparsity pattern. So the position of each block entry in the sparse matrix is
found once, and stored as a list of "moves". Assembling a patch is then one pass over that list.
"""

from typing import NamedTuple

import numba
import numpy as np

from dolfinx_signlod.base import INDEX, SCALAR, kernel, ragged
from dolfinx_signlod.lod.kernels.intrinsics import pointer
from dolfinx_signlod.lod.kernels.numbering import Unknowns


class SkeletonMatrix:
    """The matrix for all patches with one sparsity pattern. It holds one patch at a time.

    `csr` has its arrays (indptr, indices, values). Each assembly overwrites the values in place.
    """

    def __init__(self, unknowns: Unknowns, upper: bool) -> None:
        """Find the pattern of the matrix. With `upper`, only its upper triangle is stored."""
        live = _live_rows(unknowns)
        counts = np.diff(live.offsets)
        self._move_offsets = ragged.offsets(counts * (counts + 1) // 2 if upper else counts**2)
        self._moves = np.empty((self._move_offsets[-1], 2), np.uint32)
        self._offsets = unknowns.offsets

        # The first walk counts the entries of each row, and the second one writes them.
        row_sizes = np.zeros(unknowns.size, np.int64)
        next_move = self._move_offsets.copy()
        _walk_columns(live, upper, False, row_sizes, np.empty(0, INDEX), next_move, self._moves)
        indptr = ragged.offsets(row_sizes)
        indices = np.empty(indptr[-1], INDEX)
        _walk_columns(live, upper, True, indptr[:-1].copy(), indices, next_move, self._moves)
        self.csr = indptr.astype(INDEX), indices, np.zeros(len(indices), SCALAR)

    def assemble(self, starts: np.ndarray, scaling: np.ndarray) -> None:
        """Add up the blocks at the addresses `starts`, and scale the rows and the columns."""
        _add_blocks(starts, self._offsets, self._move_offsets, self._moves, scaling, self.csr)


class _LiveRows(NamedTuple):
    """The rows of a patch's blocks that are unknowns, block after block."""

    unknown: np.ndarray  # of each live row
    block: np.ndarray  # of each live row
    row: np.ndarray  # its place in that block
    by_unknown: np.ndarray  # the live rows, sorted by their unknown
    offsets: np.ndarray  # where the live rows of each block start
    widths: np.ndarray  # the number of all rows of each block


def _live_rows(unknowns: Unknowns) -> _LiveRows:
    live = np.flatnonzero(unknowns.of_rows >= 0)
    offsets = live.searchsorted(unknowns.offsets)
    block = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    return _LiveRows(
        unknown=unknowns.of_rows[live],
        block=block,
        row=live - unknowns.offsets[block],
        by_unknown=np.argsort(unknowns.of_rows[live]),
        offsets=offsets,
        widths=np.diff(unknowns.offsets),
    )


@kernel
def _walk_columns(
    live: _LiveRows,
    upper: bool,
    write: bool,
    row_ends: np.ndarray,
    indices: np.ndarray,
    next_move: np.ndarray,
    moves: np.ndarray,
) -> None:
    """Visit the entries of all blocks column by column, which leaves each row sorted.

    Args:
        live: The rows that are unknowns.
        upper: Whether to skip the entries below the diagonal.
        write: Whether to fill `indices` and `moves`.
        row_ends: Where each row of the matrix ends so far. Each new entry advances it.
        indices: Gets the column of each entry of the matrix.
        next_move: Where the next move of each block goes.
        moves: Gets rows (entry of the block, entry of the matrix).
    """
    last_column = np.full(len(row_ends), -1, np.int64)
    for column in live.by_unknown:
        j = live.unknown[column]
        block = live.block[column]
        for row in range(live.offsets[block], live.offsets[block + 1]):
            i = live.unknown[row]
            if upper and i > j:
                continue
            if last_column[i] != j:
                last_column[i] = j
                row_ends[i] += 1
            if write:
                indices[row_ends[i] - 1] = j
                moves[next_move[block], 0] = live.row[row] * live.widths[block] + live.row[column]
                moves[next_move[block], 1] = row_ends[i] - 1
                next_move[block] += 1


@kernel
def _add_blocks(
    starts: np.ndarray,
    offsets: np.ndarray,
    move_offsets: np.ndarray,
    moves: np.ndarray,
    scaling: np.ndarray,
    csr: tuple[np.ndarray, ...],
) -> None:
    """Set the values of `csr` to the scaled sum of the blocks at the addresses `starts`."""
    indptr, indices, values = csr
    values[:] = 0
    for b in range(len(starts)):
        entries = (offsets[b + 1] - offsets[b]) ** 2
        block = numba.carray(pointer(starts[b]), entries, values.dtype)
        for k in range(np.uint64(move_offsets[b]), np.uint64(move_offsets[b + 1])):
            values[moves[k, 1]] += block[moves[k, 0]]
    for i in range(len(scaling)):
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            values[k] *= scaling[i] * scaling[np.uint32(indices[k])]
