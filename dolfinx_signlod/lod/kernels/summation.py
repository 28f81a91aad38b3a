"""Two sums of many small arrays: the corrector Q_m = Σ_K Q_{K,m}, and the coarse matrix."""

from collections.abc import Iterable, Mapping

import numba
import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SCALAR, kernel
from dolfinx_signlod.base.ragged import row
from dolfinx_signlod.lod.kernels.intrinsics import addresses, pointer
from dolfinx_signlod.lod.kernels.numbering import Unknowns


def reaching(patches: sp.csr_array, cells: np.ndarray) -> sp.csr_array:
    """Return the patches that contain each of some coarse cells.

    Row i of the result belongs to `cells[i]`, and has an entry in the column of each such patch.
    The entry is the position of the cell in that patch, counted from 1 so that it is never a stored
    zero.
    """
    places = np.arange(1, patches.nnz + 1) - np.repeat(patches.indptr[:-1], np.diff(patches.indptr))
    numbered = sp.csr_array(
        (places.astype(np.int32), patches.indices, patches.indptr), patches.shape
    )
    return sp.csr_array(numbered[:, cells].T)


@kernel
def _subtract(
    sums: np.ndarray,
    like: np.ndarray,
    roles: int,
    reach: tuple[np.ndarray, ...],
    sum_columns: tuple[np.ndarray, ...],
    corrector_columns: tuple[np.ndarray, ...],
    correctors: np.ndarray,
) -> None:
    """Do the work of `subtract_correctors`, with CSR arrays for matrices and addresses for arrays.

    `correctors` has a row for each coarse cell: the addresses of `Unknowns.of_rows`, of
    `Unknowns.offsets` and of the values, and then the number of unknowns.
    """
    reach_starts, centres, places = reach
    sum_starts, sum_names = sum_columns
    corrector_starts, corrector_names = corrector_columns
    for cell in range(len(sums)):
        names = sum_names[sum_starts[cell] : sum_starts[cell + 1]]
        for k in range(reach_starts[cell], reach_starts[cell + 1]):
            centre = centres[k]
            size = correctors[centre, 3]
            if size <= 0:
                continue
            first = corrector_starts[centre]
            width = corrector_starts[centre + 1] - first
            values = numba.carray(pointer(correctors[centre, 2]), (roles, size, width), like.dtype)

            # The unknowns of this cell's block in the patch. The views end with that block.
            offsets = numba.carray(pointer(correctors[centre, 1]), places[k] + 1, np.int64)
            of_rows = numba.carray(pointer(correctors[centre, 0]), offsets[-1], np.int32)
            unknowns = of_rows[offsets[-2] :]

            shape = roles, len(unknowns), len(names)
            target = numba.carray(pointer(sums[cell]), shape, like.dtype)
            column = 0
            for j in range(width):
                while names[column] != corrector_names[first + j]:
                    column = column + 1 if column + 1 < len(names) else 0
                for role in range(roles):
                    for i in range(len(unknowns)):
                        if unknowns[i] >= 0:
                            target[role, i, column] -= values[role, unknowns[i], j]


def _rows(matrix: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the pattern of a matrix in fixed types, so that the kernel is compiled only once."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


def subtract_correctors(
    sums: list[np.ndarray],
    reach: sp.csr_array,
    sum_columns: sp.csr_array,
    corrector_columns: sp.csr_array,
    correctors: Mapping[int, tuple[Unknowns, np.ndarray]],
) -> None:
    """Subtract correctors from arrays by (role, row, column), one for each row of `reach`.

    Args:
        sums: The arrays, which are changed in place.
        reach: The result of `reaching`.
        sum_columns: For each array, the coarse dofs of its columns, ascending.
        corrector_columns: For each coarse cell, the coarse dofs of the columns of its corrector.
        correctors: For each coarse cell, the unknowns and their values. Missing ones count as zero.
    """
    if not sums:
        return
    found = correctors.values()
    table = np.zeros((corrector_columns.shape[0], 4), dtype=np.int64)
    table[list(correctors)] = np.transpose(
        [
            addresses([unknowns.of_rows for unknowns, _ in found], np.int32),
            addresses([unknowns.offsets for unknowns, _ in found], np.int64),
            addresses([values for _, values in found], SCALAR),
            [unknowns.size for unknowns, _ in found],
        ]
    )
    _subtract(
        addresses(sums, SCALAR),
        np.empty(0, SCALAR),
        len(sums[0]),
        (*_rows(reach), reach.data),
        _rows(sum_columns),
        _rows(corrector_columns),
        table,
    )


@kernel
def _add_block(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    block: np.ndarray,
) -> None:
    """Add a dense block to a CSR matrix whose sorted pattern already contains all its entries.

    Consecutive rows often have the same pattern, so each column is first looked for where it was in
    the previous row. Otherwise the search continues from the previous column, if `columns` ascends.
    """
    places = np.zeros(len(columns), np.uint64)
    for i in range(len(rows)):
        own_indices = indices[indptr[rows[i]] : indptr[rows[i] + 1]]
        own_values = values[indptr[rows[i]] : indptr[rows[i] + 1]]
        for j in range(len(columns)):
            k = places[j]
            if k >= np.uint64(len(own_indices)) or own_indices[k] != columns[j]:
                k = places[j - 1] if j > 0 and columns[j] > columns[j - 1] else np.uint64(0)
                while own_indices[k] != columns[j]:
                    k += np.uint64(1)
                places[j] = k
            own_values[k] += block[i, j]


def _pattern_of_sum(rows: sp.csr_array, columns: sp.csr_array) -> sp.csr_array:
    """Return the sorted pattern of rowsᵀ columns. Rows in the same cells are computed only once."""
    cells = sp.csr_array(rows.T, dtype=bool)
    hashes = cells @ np.random.default_rng(0).integers(2**63, size=cells.shape[1])  # sums wrap
    _, first, twins = np.unique(hashes, return_index=True, return_inverse=True)
    distinct = cells[first] @ columns.astype(bool)
    return distinct.tocsc().tocsr()[twins]  # transposing twice is the fastest way to sort


def add_cell_matrices(
    rows: sp.csr_array, columns: sp.csr_array, matrices: Iterable[np.ndarray]
) -> sp.csr_array:
    """Assemble a sparse matrix from a dense matrix for each cell.

    Row i of `rows` and of `columns` lists the rows and the columns on which matrix i lies.
    """
    pattern = _pattern_of_sum(rows, columns)
    values = np.zeros(pattern.nnz, SCALAR)
    for i, matrix in enumerate(matrices):
        _add_block(pattern.indptr, pattern.indices, values, row(rows, i), row(columns, i), matrix)
    return sp.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
