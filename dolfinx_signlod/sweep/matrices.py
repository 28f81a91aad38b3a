"""The matrices of a form for all values μ_i, as a short sum A(μ_i) = Σ_q c_iq A_q.

No load is needed for that, and no Dirichlet condition is applied.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_signlod.base.petsc import multiply_into
from dolfinx_signlod.equation.equation import Equation
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.equation.subspace import Subspace
from dolfinx_signlod.fine.assembler import MatrixAssembler, balancing_diagonal
from dolfinx_signlod.sweep.factors import split_affine
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.terms import Decomposer
from dolfinx_signlod.sweep.vectors import BATCH, Affine, products

#: With more terms than this in A, a reduced basis costs as much as solving for each value.
_MOST_MATRIX_TERMS = 40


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


class ProjectedMatrices:
    """The terms Pᵀ A_q P for a subspace, and its deviation as one more."""

    def __init__(self, pieces: list[AffineMatrices], subspace: Subspace, energy: PETSc.Mat) -> None:
        self.terms = [subspace.project(term) for piece in pieces for term in piece.terms]
        self.terms.append(subspace.deviation(energy))
        factors = [piece.coefficients for piece in pieces]
        self.coefficients = np.hstack([*factors, np.ones((len(factors[0]), 1))])

    def at(self, i: int) -> PETSc.Mat:
        """Return A(μ_i) as a new matrix."""
        A = self.terms[-1].copy()
        for factor, term in zip(self.coefficients[i], self.terms[:-1], strict=False):
            A.axpy(factor or 1e-300, term, PETSc.Mat.Structure.DIFFERENT)  # 0 would be skipped
        return A

    def subtract_products(self, indices: np.ndarray, fields: np.ndarray, block: np.ndarray) -> None:
        """Do as `AffineMatrices.subtract_products`."""
        for factors, term in zip(self.coefficients[indices].T, self.terms, strict=True):
            block -= factors[:, None] * products(term, fields)


#: A part of A with a sparsity pattern of its own.
type Piece = AffineMatrices | ProjectedMatrices


def decompose_matrix(
    equation: Equation,
    a: ufl.Form,
    parameters: Parameters,
    energy: PETSc.Mat | None,
    tolerance: float,
) -> tuple[Sequence[Piece], PETSc.Mat]:
    """Return the pieces that add up to A, and the energy matrix, both in the equation's subspace.

    Args:
        equation: The problem.
        a: Its bilinear form, as the user has written it.
        parameters: The values.
        energy: The energy matrix of a typical value. A problem without a σ has none, and gets the
            diagonal that balances the matrix of its middle value.
        tolerance: The relative error of the sum.

    Raises:
        TooManyTerms: If the matrices have too little in common.
    """
    fine = equation.fine
    pieces = []
    for piece in split_affine(a, parameters):
        piecewise = equation.form if piece is a else PiecewiseForm(piece, fine.V.mesh)
        form = piecewise.everywhere(fine.V)
        assembler = MatrixAssembler(fine, form)
        entries = partial(assembler.entries, form)
        decomposer = Decomposer(fine, parameters, entries, _MOST_MATRIX_TERMS)
        pieces.append(AffineMatrices(assembler, decomposer.of_form(piece, tolerance)))
    if energy is None:
        energy = balancing_diagonal(sum_at(pieces, parameters.count // 2))
    if (subspace := fine.subspace) is None:
        return pieces, energy
    return [ProjectedMatrices(pieces, subspace, energy)], subspace.constrain(energy, energy)


def sum_at(pieces: Sequence[Piece], i: int) -> PETSc.Mat:
    """Return A(μ_i) as a new matrix."""
    A, *others = (piece.at(i) for piece in pieces)
    for other in others:
        A.axpy(1, other)
    return A
