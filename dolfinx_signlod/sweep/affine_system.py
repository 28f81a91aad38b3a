"""The fine systems A(μ_i) u = f(μ_i) of a sweep as short sums, and their residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import SCALAR, total
from dolfinx_signlod.base.petsc import multiply, multiply_into
from dolfinx_signlod.fine.forward_error import entry_round_off
from dolfinx_signlod.sweep.matrices import Piece, decompose_matrix, sum_at
from dolfinx_signlod.sweep.problem import SweptProblem
from dolfinx_signlod.sweep.vectors import BATCH, Affine, squared_norms

#: Factors of the terms that are independent by less than this are so only by round-off.
_DEPENDENT = 1e-10


@dataclass(frozen=True, eq=False)
class AffineSystem:
    """A(μ_i) = Σ_q `coefficients[i, q]` A_q, with the loads and the Dirichlet data likewise.

    No Dirichlet condition is applied to the A_q. Vectors are over the owned dofs, and all methods
    are collective.
    """

    pieces: Sequence[Piece]  # which add up to A, each on its own pattern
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
        return sum_at(self.pieces, i)

    def damped_matrix(self, comm: MPI.Intracomm, i: int) -> PETSc.Mat:
        """Return A(μ_i) with so much more loss that it serves all values about equally well.

        If A = A₀ + z A₁, it is singular along a line of z, and the values may run close to that.
        The factors at such a value help only its neighbours. So z moves away from the line, by
        the distance to the nearer end of the values. Of the two directions, it takes the one in
        which the diagonal of A grows. Any other A(μ_i), and one on the real build, is left as it
        is.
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


def affine_system(
    problem: SweptProblem, energy: PETSc.Mat | None, tolerance: float, carefully: bool
) -> AffineSystem:
    """Assemble the terms, to a relative tolerance. Collective.

    `energy` is as for `decompose_matrix`, and `carefully` as for `Load.assemble`.

    Raises:
        TooManyTerms: If the matrices have too little in common.
    """
    fine = problem.fine
    equation = problem.equation
    pieces, energy = decompose_matrix(equation, problem.a, problem.parameters, energy, tolerance)
    loads = problem.decompose(problem.load, tolerance, carefully)
    data = problem.dirichlet_data(equation.boundary_values)
    round_off = entry_round_off(fine)
    return AffineSystem(pieces, loads, data, equation.fixed, energy, fine.is_diffusion, round_off)
