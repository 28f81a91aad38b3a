"""Lists of arrays of different lengths, such as the cells of each patch.

Such a list is stored as one array with `offsets`, or as the pattern of a sparse matrix whose rows
are the arrays. Products of such matrices then compose relations: patches times neighbours are the
patches with one more layer.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base.errors import SignLODError

DIGEST_SIZE = 16  # bytes


def as_indices(array: np.ndarray, dtype: Any = np.int32) -> np.ndarray:
    """Return row pointers or indices in a type of integers, without a copy if they have it.

    Raises:
        SignLODError: On this rank, if one is too large. A plain cast would wrap it around.
    """
    limits = np.iinfo(dtype)
    if not np.can_cast(array.dtype, dtype) and (largest := array.max(initial=0)) > limits.max:
        raise SignLODError(
            f"A matrix has {largest:,} entries or columns on one rank, which is more than integers "
            f"of {limits.bits} bits can count. Use more ranks, or fewer dofs."
        )
    return array.astype(dtype, copy=False)


def offsets(sizes: Any) -> np.ndarray:
    """Return where each of consecutive runs starts, and where the last one ends."""
    result = np.zeros(len(sizes) + 1, dtype=np.int64)
    result[1:] = sizes
    return result.cumsum()


def join(arrays: Sequence[np.ndarray], dtype: Any) -> np.ndarray:
    """Concatenate one-dimensional arrays, of which there may be none."""
    return np.concatenate([np.empty(0, dtype), *arrays], dtype=dtype, casting="unsafe")


def row(matrix: sp.csr_array, index: int) -> np.ndarray:
    """Return the columns of the entries in one row."""
    return matrix.indices[matrix.indptr[index] : matrix.indptr[index + 1]]


def padded_rows(matrix: sp.csr_array) -> np.ndarray:
    """Return the columns of the entries in each row, filled up with -1 to one length."""
    sizes = np.diff(matrix.indptr)
    rows = np.full((len(sizes), sizes.max()), -1, dtype=matrix.indices.dtype)
    rows[np.arange(rows.shape[1]) < sizes[:, None]] = matrix.indices
    return rows


def pattern(sizes: Any, columns: np.ndarray, width: int) -> sp.csr_array:
    """Return the boolean matrix whose rows have `sizes` entries, in the `columns` one by one."""
    indptr = as_indices(offsets(sizes))
    entries = np.ones(len(columns), dtype=bool)
    shape = len(indptr) - 1, width
    return sp.csr_array((entries, columns.astype(np.int32), indptr), shape=shape)


def added_up(entries: tuple[np.ndarray, Any], shape: tuple[int, ...]) -> sp.csr_array:
    """Return the matrix with the entries (values, (rows, columns)). Duplicates add up.

    `csr_array` itself keeps them apart in SciPy 1.13.0.
    """
    return sp.coo_array(entries, shape=shape).tocsr()


def runs(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the ranges from each start to that start plus its size, one after the other."""
    return np.repeat(starts - offsets(sizes)[:-1], sizes) + np.arange(sizes.sum())


def digest(*parts: bytes | np.ndarray) -> bytes:
    """Return a key that is equal for arrays with the same bytes, on all ranks and in all runs.

    It names blocks, patterns, lifts and corrector problems, so that each is computed once. With 128
    bits, two different inputs never share it in practice. Arrays must be contiguous.
    """
    result = sha256()
    for part in parts:
        result.update(part)  # type: ignore[arg-type]
    return result.digest()[:DIGEST_SIZE]
