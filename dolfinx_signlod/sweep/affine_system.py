"""The problem of a sweep, and its fine systems A(μ_i) u = f(μ_i) as short sums of fixed terms."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.base import SCALAR, SignLODError, total
from dolfinx_signlod.base.internals import unwrap
from dolfinx_signlod.base.petsc import multiply, multiply_into
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.equation.subspace import Subspace
from dolfinx_signlod.fine.assembler import MatrixAssembler, balancing_diagonal
from dolfinx_signlod.fine.factorization import require_room_for_factors
from dolfinx_signlod.fine.forward_error import entry_round_off
from dolfinx_signlod.sweep.factors import split_affine
from dolfinx_signlod.sweep.parameters import Parameters, read_parameters
from dolfinx_signlod.sweep.terms import Decomposer, Samples
from dolfinx_signlod.sweep.vectors import BATCH, Affine, products, squared_norms

#: With more terms than this in A, a reduced basis costs as much as solving for each value.
_MOST_MATRIX_TERMS = 40
#: Factors of the terms that are independent by less than this are so only by round-off.
_DEPENDENT = 1e-10


@dataclass(frozen=True, eq=False)
class SweptProblem:
    """a(u, v; μ) = L(v; μ). All methods are collective."""

    equation: Equation
    a: ufl.Form  # as the user has written it
    load: Load
    parameters: Parameters

    @property
    def fine(self) -> FineSpace:
        """The fine space."""
        return self.equation.fine

    @contextmanager
    def at(self, i: int) -> Iterator[Equation]:
        """Give the Constants their i-th values within a block, and yield the equation for them."""
        with self.parameters.at(i):
            yield self.equation.reread()

    def decompose(self, load: Load, tolerance: float, carefully: bool) -> Affine:
        """Return what a linear form assembles to for all values, to a relative tolerance."""
        assemble = partial(load.assemble, carefully)
        decomposer = Decomposer(self.fine, self.parameters, assemble, self.parameters.count)
        return decomposer.of_form(load.form, tolerance).without_noise(self.fine.comm)


def read_swept_problem(
    equation: Equation,
    a: ufl.Form,
    L: ufl.Form,
    values: Mapping[fem.Constant, ArrayLike],
    trace_degree: int | None,
) -> SweptProblem:
    """Check the other arguments of a sweep. Collective.

    A trace lies where σ changes sign for the middle value, or for the extremes of a Constant.
    """
    fine = equation.fine
    L = forms.symbolic_load(L, fine.user_space)
    load = equation.compile_load(L)
    parameters = read_parameters(fine.comm, values, [a, L])
    require_room_for_factors(fine)
    if trace_degree is None or not isinstance(equation, Diffusion):
        return SweptProblem(equation.with_trace(trace_degree), a, load, parameters)
    interface = np.zeros(len(fine.x), dtype=bool)
    for i in np.union1d(parameters.extremes(), parameters.count // 2).tolist():
        with suppress(SignLODError), parameters.at(i):
            interface |= equation.reread().sigma.interface_dofs
    equation = equation.with_trace(trace_degree, interface)
    return SweptProblem(equation, a, equation.compile_load(L), parameters)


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


type _Piece = AffineMatrices | ProjectedMatrices


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """A(μ_i) = Σ_q `coefficients[i, q]` A_q, with the loads and the Dirichlet data likewise.

    No Dirichlet condition is applied to the A_q. Vectors are over the owned dofs, and all methods
    are collective.
    """

    pieces: Sequence[_Piece]  # which add up to A, each on its own pattern
    loads: Affine
    boundary_values: Affine
    fixed: np.ndarray
    energy: PETSc.Mat  # of a typical value, as for `FineSystem`
    has_sigma: bool  # without one, the energy is a diagonal that gives the size of each row
    entry_round_off: float  # the relative error of an entry of the A_q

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
        return _sum_at(self.pieces, i)

    def damped_matrix(self, comm: MPI.Intracomm, i: int) -> PETSc.Mat:
        """Return A(μ_i) with so much more loss that it serves all values about equally well.

        If A = A₀ + z A₁, it is singular along a line of z, and the values may run close to that.
        The factors at such a value help only its neighbours. So z moves away from the line, by
        the distance to the nearer end of the values. The way that leads away is that on which the
        diagonal grows. Any other A(μ_i), and one on the real build, is left as it is.
        """
        c = self.coefficients
        A = self.matrix(i)
        if SCALAR.kind != "c" or np.linalg.matrix_rank(c, rtol=_DEPENDENT) != 2:
            return A
        diagonals = np.array([term.getDiagonal().array_r for term in self.matrices])[:, ~self.fixed]

        def size(factors: np.ndarray) -> float:
            return comm.allreduce(np.log(np.abs(factors @ diagonals) + 1e-300).sum())

        steps = c - c[i]
        distances = np.linalg.norm(steps, axis=1)
        beyond = (steps @ steps[distances.argmax()].conj()).real <= 0
        end = int(np.argmax(np.where(beyond, distances, -1)))
        turn = max([1j, -1j], key=lambda turn: size(c[i] + turn * steps[end]))
        A.scale(1 - turn)
        A.axpy(turn, self.matrix(end))
        return A

    def residuals(self, indices: np.ndarray, fields: np.ndarray) -> np.ndarray:
        """Return f - A u in the rows of the free dofs, for some values and a field u for each."""
        residuals = self.loads.of(indices)
        for piece in self.pieces:
            piece.subtract_products(indices, fields, residuals)
        residuals[:, self.fixed] = 0
        return residuals

    @cached_property
    def round_off(self) -> np.ndarray:
        """The diagonals of the δA_q, which stand for the round-off in the A_q, by (term, dof).

        On a regular mesh all rows round alike, which the round-off of a product does not show.
        """
        return self.entry_round_off * np.array([A.getDiagonal().array_r for A in self.matrices])

    def sum_of_residuals(
        self, indices: np.ndarray, fields: Affine, weights: np.ndarray
    ) -> np.ndarray:
        """Return Σ_i w_i (f - (A + δA) u), for some values with a field and a weight each."""
        r = weights @ self.loads.coefficients[indices] @ self.loads.terms
        sums = weights * self.coefficients[indices].T @ fields.coefficients @ fields.terms
        for A, round_off, u in zip(self.matrices, self.round_off, sums, strict=True):
            r -= multiply(A, u)
            r -= round_off * u
        return r * ~self.fixed

    def residual_norms(self, comm: MPI.Intracomm, fields: Affine) -> np.ndarray:
        """Return two norms of f - A u over the free dofs, by (norm, value).

        They are the Euclidean one, and the one that divides each row by the size of its diagonal.
        """
        squares = np.zeros((2, len(self.coefficients)))
        if self.has_sigma:
            sizes = np.abs(self.coefficients)
            diagonals = np.abs([A.getDiagonal().array_r for A in self.matrices])
        else:  # a diagonal entry may be zero, and the root takes out the units of each row
            sizes = np.ones((len(self.coefficients), 1))
            diagonals = np.abs([self.energy.getDiagonal().array_r]) ** 0.5
        for values, dofs, block in self._residual_blocks(fields):
            moduli = np.abs(block)
            row_sizes = sizes[values] @ diagonals[:, dofs]
            scaled = np.divide(moduli, row_sizes, out=row_sizes, where=row_sizes > 0)
            squares[:, values] += squared_norms(moduli), squared_norms(scaled)
        return np.sqrt(total(comm, squares))

    def _residual_blocks(self, fields: Affine) -> Iterator[tuple[Any, slice, np.ndarray]]:
        """Yield the residuals in blocks, each with its values and its dofs.

        The A_q are applied to the vectors of the fields, or each A(μ_i) to its field, whichever
        takes fewer products.
        """
        count = len(self.coefficients)
        if len(self.matrices) * len(fields.terms) < count:
            for dofs, block in self._residual_sums(fields).stretches():
                yield slice(None), dofs, block
        else:
            for batch in np.split(np.arange(count), range(BATCH, count, BATCH)):
                yield batch, slice(None), self.residuals(batch, fields.of(batch))

    def _residual_sums(self, fields: Affine) -> Affine:
        """Return f - A u as a sum of the terms of f and the products of each A_q and vector."""
        factors = [-column[:, None] * fields.coefficients for column in self.coefficients.T]
        coefficients = np.hstack([self.loads.coefficients, *factors])
        terms = np.empty((coefficients.shape[1], len(self.fixed)), SCALAR)
        load_terms, images = np.split(terms, [len(self.loads.terms)])
        load_terms[:] = self.loads.terms
        for image, (A, v) in zip(images, product(self.matrices, fields.terms), strict=True):
            multiply_into(image, A, v)
        terms[:, self.fixed] = 0
        return Affine(coefficients, terms)


def _sum_at(pieces: Sequence[_Piece], i: int) -> PETSc.Mat:
    A, *others = (piece.at(i) for piece in pieces)
    for other in others:
        A.axpy(1, other)
    return A


def affine_system(
    problem: SweptProblem, energy: PETSc.Mat | None, tolerance: float, carefully: bool
) -> AffineSystem:
    """Assemble the terms, to a relative tolerance. `carefully` is for `Load.assemble`. Collective.

    A problem without a σ has no `energy`, and takes that of its middle value's matrix.

    Raises:
        TooManyTerms: If the matrices have too little in common.
    """
    fine = problem.fine
    equation = problem.equation
    pieces = []
    for piece in split_affine(problem.a, problem.parameters):
        piecewise = equation.form if piece is problem.a else PiecewiseForm(piece, fine.V.mesh)
        form = piecewise.everywhere(fine.V)
        assembler = MatrixAssembler(fine, form)
        entries = partial(assembler.entries, form)
        of_matrices = Decomposer(fine, problem.parameters, entries, _MOST_MATRIX_TERMS)
        pieces.append(AffineMatrices(assembler, of_matrices.of_form(piece, tolerance)))
    loads = problem.decompose(problem.load, tolerance, carefully)
    data = dirichlet_data(problem, equation.boundary_values)
    if energy is None:
        energy = balancing_diagonal(_sum_at(pieces, problem.parameters.count // 2))
    matrices: Sequence[_Piece] = pieces
    if (subspace := fine.subspace) is not None:
        matrices = [ProjectedMatrices(pieces, subspace, energy)]
        energy = subspace.constrain(energy, energy)
    return AffineSystem(
        matrices, loads, data, equation.fixed, energy, fine.is_diffusion, entry_round_off(fine)
    )


def dirichlet_data(problem: SweptProblem, read: Callable[[], np.ndarray]) -> Affine:
    """Return the Dirichlet data that a function reads for the present values. Collective.

    It has one term, unless a condition holds a swept Constant.
    """
    parameters = problem.parameters
    of_data = Decomposer(problem.fine, parameters, read, parameters.count)
    swept = {id(unwrap(constant)) for constant in parameters.values}
    if any(id(unwrap(bc.g)) in swept for bc in problem.equation.bcs):
        return of_data.from_all_values()
    return of_data.from_samples(Samples(np.zeros(1, int), np.ones((parameters.count, 1), SCALAR)))
