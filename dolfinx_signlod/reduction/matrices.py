"""The matrices A(μ_i) = Σ_q c_iq A_q of one form, on one sparsity pattern."""

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.reduction.affine import Affine
from dolfinx_signlod.reduction.vectors import multiply_into
from dolfinx_signlod.solving.whole_matrix import MatrixAssembler

#: The entries of so many sums can be formed together, which reads the terms only once.
BATCH = 8


class AffineMatrices:
    """The terms, and their sum for any value. All methods are collective.

    Attributes:
        coefficients: The c_iq.
        terms: The A_q.
    """

    def __init__(self, assembler: MatrixAssembler, entries: Affine) -> None:
        """Take the stored entries that an assembler has given."""
        self.coefficients = entries.coefficients
        self.terms = [assembler.matrix(term) for term in entries.terms]
        self._entries = entries.terms
        self._sum_entries = np.zeros(entries.terms.shape[1], entries.terms.dtype)
        self._batch = np.empty((BATCH, len(self._sum_entries)), entries.terms.dtype)
        self._sum = assembler.matrix(self._sum_entries)

    def at(self, i: int) -> PETSc.Mat:
        """Return A(μ_i) as a new matrix."""
        self._sum_entries[:] = self.coefficients[i] @ self._entries
        return self._sum.duplicate(copy=True)

    def subtract_products(self, indices: np.ndarray, fields: np.ndarray, block: np.ndarray) -> None:
        """Subtract A(μ_i) u from each row of a block, given a value i and a field u for each.

        The block has at most `BATCH` rows.
        """
        product = np.empty_like(block[0])
        sums = np.matmul(self.coefficients[indices], self._entries, out=self._batch[: len(indices)])
        for entries, u, row in zip(sums, fields, block, strict=True):
            self._sum_entries[:] = entries
            multiply_into(product, self._sum, u)
            row -= product
