"""This rank's part of the coarse matrices, from the condensed blocks.

With the corrected basis B = (1 - Q_m) P, the matrix of equation (5.3) is Σ_K a_K(B_j, B_i). Each
rank adds up its own cells K, and `CoarseSolver` adds up the ranks.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.correctors.basis import CorrectedBasis
from dolfinx_signlod.correctors.blocks import TEST, TRIAL
from dolfinx_signlod.kernels.summation import add_cell_matrices

#: A changed cell is formed twice, old and new. So exchanging pays if they are fewer than one in
#: this many.
_CELLS_PER_CHANGE = 3
#: An exchange may subtract this many times what is left in a row, which loses one digit.
_MOST_CANCELLATION = 10


def galerkin_matrix(basis: CorrectedBasis) -> sp.csr_array:
    """Return a(B_j, B_i), the matrix of equation (5.3)."""
    return _galerkin_part(basis, np.arange(len(basis.values)))


def updated_galerkin_matrix(
    basis: CorrectedBasis, old_basis: CorrectedBasis, old_matrix: sp.csr_array
) -> sp.csr_array:
    """Return the Galerkin matrix from an earlier one, by exchanging the cells that differ.

    It is formed anew if many differ, or if the exchange would cancel digits.
    """
    pairs = zip(basis.values, old_basis.values, strict=True)
    changed = np.flatnonzero([new is not old for new, old in pairs])
    if _CELLS_PER_CHANGE * len(changed) < len(basis.values):
        removed = _galerkin_part(old_basis, changed)
        matrix = old_matrix + (_galerkin_part(basis, changed) - removed)
        if (abs(removed).sum(axis=1) <= _MOST_CANCELLATION * abs(matrix).sum(axis=1)).all():
            return matrix
    return galerkin_matrix(basis)


def petrov_galerkin_matrix(basis: CorrectedBasis) -> sp.csr_array:
    """Return a(B_j, φ_i), with the hat functions φ."""
    matrices = basis.matrices
    tested = matrices.per_cell(lambda cell: cell.polynomials.T @ cell.matrix())
    products = (A @ u for A, (_, u) in zip(tested, basis.fine_values(TRIAL), strict=True))
    corners = basis.constraints.lift.columns[matrices.partition.own_cells]
    return add_cell_matrices(corners, basis.columns, products)


def _galerkin_part(basis: CorrectedBasis, positions: np.ndarray) -> sp.csr_array:
    """Add up a_K(B_j, B_i) over some own cells. Those that share their values share the matrix."""
    twins: dict[int, list[int]] = {}
    for i in positions.tolist():
        twins.setdefault(id(basis.values[i]), []).append(i)

    def products() -> Iterator[np.ndarray]:
        for group in twins.values():
            values = basis.values[group[0]]
            product = basis.blocks.of_cells[group[0]].product(values[TEST], values[TRIAL])
            yield from [product] * len(group)

    order = np.array([i for group in twins.values() for i in group], dtype=int)
    columns = basis.columns[order]
    return add_cell_matrices(columns, columns, products())
