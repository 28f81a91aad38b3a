"""The fine systems A(μ_i) u = f(μ_i) of all values at once, as short sums of fixed terms."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.cells.piecewise import PiecewiseForm
from dolfinx_signlod.reduction.affine import Affine, Decomposer
from dolfinx_signlod.reduction.fields import Fields
from dolfinx_signlod.reduction.matrices import BATCH, AffineMatrices
from dolfinx_signlod.reduction.pieces import split_affine
from dolfinx_signlod.reduction.problem import SweptProblem
from dolfinx_signlod.reduction.samples import Samples
from dolfinx_signlod.reduction.vectors import multiply_into, norms
from dolfinx_signlod.solving.whole_matrix import MatrixAssembler
from dolfinx_signlod.support.internals import unwrap
from dolfinx_signlod.support.petsc import SCALAR

#: With more terms than this in A, a reduced basis costs as much as solving for each value.
_MOST_MATRIX_TERMS = 40
#: The relative error of a sum of terms is at most this times rtol. A residual feels it up to
#: ‖A‖ ‖u‖ / ‖b‖ times as much.
_ACCURACY_OF_TERMS = 1e-5


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """A(μ_i) = Σ_q `coefficients[i, q]` A_q, with the loads and the Dirichlet data likewise.

    No Dirichlet condition is applied to the A_q. Vectors are over the owned dofs, and all methods
    are collective.
    """

    pieces: list[AffineMatrices]  # which add up to A, each on its own pattern
    loads: Affine
    boundary_values: Affine
    fixed: np.ndarray

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The factors of the A_q, by (value, term)."""
        return np.hstack([piece.coefficients for piece in self.pieces])

    @property
    def matrices(self) -> list[PETSc.Mat]:
        """The A_q."""
        return [term for piece in self.pieces for term in piece.terms]

    def matrix(self, i: int) -> PETSc.Mat:
        """Return A(μ_i) as a new matrix."""
        A, *others = (piece.at(i) for piece in self.pieces)
        for other in others:
            A.axpy(1, other)
        return A

    def residuals(self, indices: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return f - A u in the rows of the free dofs, for some values and a field u for each."""
        residuals = self.loads.coefficients[indices] @ self.loads.terms
        for piece in self.pieces:
            piece.subtract_products(indices, fields, residuals)
        residuals[:, self.fixed] = 0
        return residuals

    def residual_norms(self, comm: MPI.Intracomm, fields: Fields) -> np.ndarray:
        """Return ‖f - A u‖₂ over the free dofs for every value.

        The A_q are applied to the vectors of the fields, or each A(μ_i) to its field, whichever
        takes fewer products.
        """
        count = len(fields.coefficients)
        if len(self.matrices) * len(fields.vectors) < count:
            return self._residual_sums(fields).norms(comm)
        batches = np.split(np.arange(count), range(BATCH, count, BATCH))
        return np.concatenate([norms(comm, self.residuals(i, fields.of(i))) for i in batches])

    def _residual_sums(self, fields: Fields) -> Affine:
        """Return f - A u as a sum of the terms of f and the products of each A_q and vector."""
        factors = [-column[:, None] * fields.coefficients for column in self.coefficients.T]
        coefficients = np.hstack([self.loads.coefficients, *factors])
        terms = np.empty((coefficients.shape[1], len(self.fixed)), SCALAR)
        load_terms, images = np.split(terms, [len(self.loads.terms)])
        load_terms[:] = self.loads.terms
        for image, (A, v) in zip(images, product(self.matrices, fields.vectors), strict=True):
            multiply_into(image, A, v)
        terms[:, self.fixed] = 0
        return Affine(coefficients, terms)


def affine_system(problem: SweptProblem, rtol: float) -> AffineSystem:
    """Assemble the terms. Collective.

    Raises:
        TooManyTerms: If the matrices have too little in common.
    """
    fine = problem.fine
    parameters = problem.parameters
    tolerance = _ACCURACY_OF_TERMS * min(rtol, 1e-4)
    pieces = []
    for piece in split_affine(problem.a, parameters):
        piecewise = problem.form if piece is problem.a else PiecewiseForm(piece, fine.V.mesh)
        form = piecewise.everywhere(fine.V)
        assembler = MatrixAssembler(fine, form)
        entries = partial(assembler.entries, form)
        of_matrices = Decomposer(fine, parameters, entries, _MOST_MATRIX_TERMS)
        pieces.append(AffineMatrices(assembler, of_matrices.of_form(piece, tolerance)))

    of_loads = Decomposer(fine, parameters, problem.present_load, parameters.count)
    loads = of_loads.of_form(problem.L, tolerance).without_noise(fine.comm)
    data = _boundary_values(problem)
    return AffineSystem(pieces, loads, data, problem.fixed)


def _boundary_values(problem: SweptProblem) -> Affine:
    """Return the Dirichlet data. It has one term, unless a condition holds a swept Constant."""
    parameters = problem.parameters
    count = parameters.count
    of_data = Decomposer(problem.fine, parameters, problem.present_boundary_values, count)
    swept = {id(unwrap(constant)) for constant in parameters.values}
    if any(id(unwrap(bc.g)) in swept for bc in problem.bcs):
        return of_data.from_all_values()
    return of_data.from_samples(Samples(np.zeros(1, int), np.ones((count, 1), SCALAR)))
