"""The problem of a sweep, and what can be done with it for one value at a time.

The matrices A(μ_i) = Σ_q c_iq A_q of one form, on one sparsity pattern.

The fine systems A(μ_i) u = f(μ_i) of all values at once, as short sums of fixed terms.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_signlod.base.internals import unwrap
from dolfinx_signlod.base.petsc import SCALAR, multiply_into
from dolfinx_signlod.equation import dirichlet, forms
from dolfinx_signlod.equation.coefficient import read_coefficient
from dolfinx_signlod.equation.diagnosis import diagnose
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.parts import Parts
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.fine.assembler import (
    MatrixAssembler,
    WholeMatrices,
    assemble_matrices,
    dof_parts,
)
from dolfinx_signlod.sweep.factors import split_affine
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.samples import Samples
from dolfinx_signlod.sweep.terms import Affine, Decomposer
from dolfinx_signlod.sweep.vectors import Fields, norms

#: The entries of so many sums can be formed together, which reads the terms only once.
BATCH = 8

#: With more terms than this in A, a reduced basis costs as much as solving for each value.
_MOST_MATRIX_TERMS = 40
#: The relative error of a sum of terms is at most this times rtol. A residual feels it up to
#: ‖A‖ ‖u‖ / ‖b‖ times as much.
_ACCURACY_OF_TERMS = 1e-5


@dataclass(frozen=True, eq=False)
class SweptProblem:
    """a(u, v; μ) = L(v; μ). Arrays are over the owned dofs, and all methods are collective."""

    fine: FineSpace
    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]
    parameters: Parameters

    @cached_property
    def form(self) -> PiecewiseForm:
        """The compiled form a."""
        return PiecewiseForm(self.a, self.fine.V.mesh)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Which dofs have a Dirichlet condition."""
        return dirichlet.fixed_dofs(self.bcs, self.fine)

    @cached_property
    def parts(self) -> Parts:
        """The connected parts of the domain."""
        return dof_parts(self.fine)

    @cached_property
    def _compiled_load(self) -> fem.Form:
        return forms.compile_form(self.L, self.fine.user_space, [1])

    def present_load(self) -> np.ndarray:
        """Return the load for the present values of the Constants."""
        return forms.assemble_load(self._compiled_load, self.fine)

    def present_boundary_values(self) -> np.ndarray:
        """Return the Dirichlet data for the present values of the Constants."""
        g = dirichlet.boundary_values(self.bcs, self.fine)
        return np.zeros(self.fine.num_owned, SCALAR) if g is None else g

    def matrices(self, i: int) -> WholeMatrices:
        """Assemble the form for the i-th value."""
        with self.parameters.at(i):
            return assemble_matrices(self.form, read_coefficient(self.form, self.fine))

    def diagnose(self, i: int) -> str | None:
        """Describe what is wrong with the problem for the i-th value, if anything."""
        with self.parameters.at(i):
            return diagnose(self.form, read_coefficient(self.form, self.fine))


def relative_residuals(residual_norms: np.ndarray, load_norms: np.ndarray) -> np.ndarray:
    """Return ‖r‖ / ‖b‖. For b = 0 it is 0 if r is, and else 1."""
    return np.divide(residual_norms, load_norms, out=np.sign(residual_norms), where=load_norms > 0)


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
