"""The online phase: from a load and Dirichlet data to the LOD solution, equation (5.3).

With the corrected basis B = (1 - Q_m) P, the solution is u = B y + u₀, where

    a(B y, B z) = f(B z) - a(u₀, B z)    for all coarse values z.

The known part u₀ is zero in the paper. Here it holds the extension of the Dirichlet data and the
source correctors. The Petrov-Galerkin method tests with P z in place of B z.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function

from dolfinx_signlod.cells.dirichlet import is_same_data
from dolfinx_signlod.correctors.basis import CorrectedBasis
from dolfinx_signlod.correctors.sources import correct_source
from dolfinx_signlod.solving import coarse_matrix
from dolfinx_signlod.solving.boundary import extend_boundary_data
from dolfinx_signlod.solving.coarse_solver import CoarseSolver
from dolfinx_signlod.solving.field import Field
from dolfinx_signlod.solving.macroscopic import Macroscopic
from dolfinx_signlod.support.petsc import SCALAR
from dolfinx_signlod.support.timing import phase

METHODS = ("galerkin", "petrov-galerkin")


class CoarseProblem:
    """The form in a corrected basis, with its factorization."""

    @phase("coarse")
    def __init__(self, basis: CorrectedBasis, earlier: "CoarseProblem | None" = None) -> None:
        """Factorize the Galerkin matrix. What still holds of an `earlier` one is taken over."""
        self.basis = basis
        self._matrix: sp.csr_array
        if earlier is None or not _same_numbering(basis, earlier.basis):
            self._matrix = coarse_matrix.galerkin_matrix(basis)
        else:
            self._matrix = coarse_matrix.updated_galerkin_matrix(
                basis, earlier.basis, earlier._matrix
            )
        self._galerkin = self._factorize(self._matrix, basis.matrices.symmetric)
        self._last_boundary_data: tuple[np.ndarray, Field] | None = None

    def solve(
        self,
        f: np.ndarray,
        g: np.ndarray | None = None,
        method: str = "galerkin",
        source: np.ndarray | None = None,
    ) -> Field:
        """Return the LOD solution for one load. Collective.

        Args:
            f: The load by cell.
            g: The Dirichlet data on the owned dofs, or None for zero.
            method: One of `METHODS`.
            source: The part of `f` that gets source correctors, if any.
        """
        basis = self.basis
        known = Field(basis, np.zeros(basis.constraints.size)) if g is None else self._extended(g)
        if source is not None:
            known = known.plus(correct_source(basis, source))
        if known.rest is not None:
            f = f - basis.matrices.A.apply(known.by_cell())
        if method == "galerkin":
            y = self._galerkin.solve(basis.restrict(f))
        else:
            y = self._petrov_galerkin.solve(basis.constraints.lift.restrict(f))
        return Field(basis, known.y + y, known.rest)

    def coarse_function(self, field: Field, offset: np.ndarray | None) -> Function:
        """Return the macroscopic part u_H of a field plus a constant on each coarse cell."""
        if self.basis.constraints.are_moments:
            return self._macroscopic.function(field.by_cell(offset))
        coarse = self.basis.matrices.partition.coarse_mesh
        at_vertices = np.zeros(len(coarse.x), SCALAR)
        if offset is not None:
            at_vertices[coarse.cells] = offset[:, None]
        return coarse.function(field.y + at_vertices)

    def interpolate(self, u: np.ndarray) -> Function:
        """Return I_H u on the coarse mesh, for a function by cell. Collective."""
        constraints = self.basis.constraints
        if constraints.are_moments:
            return self._macroscopic.interpolate(u)
        return constraints.matrices.partition.coarse_mesh.function(constraints.coarse_values(u))

    @cached_property
    def _macroscopic(self) -> Macroscopic:
        return Macroscopic(self.basis.matrices)

    @cached_property
    def _petrov_galerkin(self) -> CoarseSolver:
        return self._factorize(coarse_matrix.petrov_galerkin_matrix(self.basis), symmetric=False)

    def _factorize(self, part: sp.csr_array, symmetric: bool) -> CoarseSolver:
        basis = self.basis
        free = basis.constraints.free & ~_pinned(basis)
        return CoarseSolver(basis.matrices.comm, part, free, symmetric, basis.plan.petsc_options)

    def _extended(self, g: np.ndarray) -> Field:
        """Return the corrected extension of Dirichlet data. The last one is remembered."""
        last = self._last_boundary_data
        comm = self.basis.matrices.comm
        if last is None or not is_same_data(comm, last[0], g):
            last = g, extend_boundary_data(self.basis, g)
            self._last_boundary_data = last
        return last[1]


def _pinned(basis: CorrectedBasis) -> np.ndarray:
    """Mark a coarse dof on each part whose constant is undetermined. It is set to zero.

    The basis holds the function 1 exactly, so the coarse matrix has that one null vector there.
    """
    constraints = basis.constraints
    matrices = basis.matrices
    pinned = np.zeros(constraints.size, dtype=bool)
    if matrices.undetermined.any():
        cells, dofs = constraints.rows.nonzero()
        parts = matrices.partition.parts[cells]
        in_null_vector = constraints.values_of_one()[dofs].real > 0.5
        suitable = matrices.undetermined[parts] & in_null_vector
        first = np.unique(parts[suitable], return_index=True)[1]
        pinned[dofs[suitable][first]] = True
    return pinned


def _same_numbering(first: CorrectedBasis, second: CorrectedBasis) -> bool:
    """Tell whether each cell has the same coarse dofs in two bases on one partition."""
    return np.array_equal(first.constraints.rows.indptr, second.constraints.rows.indptr)
