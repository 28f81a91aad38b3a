"""Splitting the saddle point matrix of a coarse cell into the dense parts that condensation needs.

The notation is that of `correctors.blocks`: B are the kept dofs, I the inner ones, and the "rows"
are B followed by the multipliers.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.kernels.comparison import PERIOD, STRIDE
from dolfinx_signlod.kernels.compilation import kernel


class Split(NamedTuple):
    """The saddle point matrix of a cell, but for A_II.

    Attributes:
        kept: The dofs B.
        inner: The dofs I.
        coupling: -[A_IB C_Iᵀ], and the same for Aᵀ, by (A or Aᵀ, inner dof, row). That of A has
            an irregular load in one more column, which excites the singular modes of A_II that
            the rows do not.
        outer: The matrix [A_BB C_Bᵀ; C_B 0].
        scale: The natural size of each diagonal entry of `outer`. For a dof it is the larger d of
            the diagonals of A and of the energy, and for a multiplier Σ c² / d over its weights c.
    """

    kept: np.ndarray
    inner: np.ndarray
    coupling: np.ndarray
    outer: np.ndarray
    scale: np.ndarray


def split_saddle(
    csr: tuple[np.ndarray, ...], energy: np.ndarray, weights: np.ndarray, keep: np.ndarray
) -> Split:
    """Split the saddle point matrix of a cell.

    Args:
        csr: The arrays (indptr, indices, values) of A.
        energy: The entries of the |σ|-energy matrix on the same pattern.
        weights: Cᵀ, by (dof, constraint).
        keep: The mask of the dofs B.
    """
    dtype = csr[2].dtype
    kept = keep.nonzero()[0].astype(np.int32)
    inner = (~keep).nonzero()[0].astype(np.int32)
    rows = len(kept) + weights.shape[1]
    split = Split(
        kept,
        inner,
        coupling=np.zeros((2, len(inner), rows + 1), dtype),
        outer=np.zeros((rows, rows), dtype),
        scale=np.zeros(rows),
    )
    place = np.empty(len(keep), np.int64)  # of each dof within B or within I
    place[kept] = np.arange(len(kept))
    place[inner] = np.arange(len(inner))
    _fill(csr, energy, weights, keep, place, split)
    return split


@kernel
def _fill(
    csr: tuple[np.ndarray, ...],
    energy: np.ndarray,
    weights: np.ndarray,
    keep: np.ndarray,
    place: np.ndarray,
    split: Split,
) -> None:
    """Copy each entry of A and C to its part of `split`."""
    indptr, indices, values = csr
    kept, inner, coupling, outer, scale = split
    for dof in range(len(keep)):
        i = place[dof]
        diagonal = 0.0
        for k in range(indptr[dof], indptr[dof + 1]):
            other = indices[k]
            if other == dof:
                diagonal = max(abs(values[k]), energy[k])
            if keep[dof] and keep[other]:
                outer[i, place[other]] = values[k]
            elif keep[other]:
                coupling[0, i, place[other]] = -values[k]
            elif keep[dof]:
                coupling[1, place[other], i] = -values[k]

        for constraint in range(weights.shape[1]):
            j = len(kept) + constraint
            weight = weights[dof, constraint]
            scale[j] += weight * weight / diagonal
            if keep[dof]:
                outer[i, j] = outer[j, i] = weight
            else:
                coupling[0, i, j] = coupling[1, i, j] = -weight

        if keep[dof]:
            scale[i] = diagonal
        else:
            coupling[0, i, -1] = diagonal / len(inner) * (0.5 + i * STRIDE % PERIOD / PERIOD)
