"""The online phase: from a load and Dirichlet data to the LOD solution, equation (5.3).

With the corrected basis B = (1 - Q_m) P, the solution is u = B y + u₀, where

    a(B y, B z) = f(B z) - a(u₀, B z)    for all coarse values z.

The known part u₀ is zero in the paper. Here it holds the extension of the Dirichlet data and the
source correctors. The Petrov-Galerkin method tests with P z in place of B z.

A fine function, as the coarse problem returns it.

It is held as its coarse values. The fine values cost a pass over all cells, so they are formed only
when they are asked for.

Extending Dirichlet data into the domain, a-orthogonally to the kernel of the constraints.

The paper has u = 0 on the boundary. For other data g, the solution is sought as (1 - Q_m) g̃ plus a
function of the LOD space, where g̃ is any fine function that has the data. Q_m takes out what g̃
has in the fine-scale space, so g̃ may drop to zero within one fine cell.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function

from dolfinx_signlod.base.petsc import SCALAR
from dolfinx_signlod.base.reporting import phase
from dolfinx_signlod.equation.dirichlet import is_same_data
from dolfinx_signlod.lod import coarse_matrix
from dolfinx_signlod.lod.coarse_matrix import CoarseSolver
from dolfinx_signlod.lod.constraints.constraints import Lift
from dolfinx_signlod.lod.constraints.macroscopic import Macroscopic
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.correctors.sources import correct_function, correct_source

METHODS = ("galerkin", "petrov-galerkin")

#: A rest below this share of the data is round-off, and not worth a patch problem.
_NEGLIGIBLE_REST = 1e-14


@dataclass(frozen=True, eq=False)
class Field:
    """The function (1 - Q_m) P y + rest."""

    basis: CorrectedBasis
    y: np.ndarray  # the values of all coarse dofs
    rest: np.ndarray | None = None  # by cell: boundary and source correctors

    def by_cell(self, offset: np.ndarray | None = None) -> np.ndarray:
        """Return the fine values by cell, plus an `offset` with a value for each coarse cell."""
        if offset is None:
            return self._values
        matrices = self.basis.matrices
        return self._values + matrices.layout.repeat(offset[matrices.partition.own_cells])

    @cached_property
    def _values(self) -> np.ndarray:
        u = self.basis.extend(self.y)
        return u if self.rest is None else u + self.rest

    def plus(self, u: np.ndarray) -> "Field":
        """Return this function plus one by cell."""
        return Field(self.basis, self.y, u if self.rest is None else self.rest + u)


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


def extend_boundary_data(basis: CorrectedBasis, g: np.ndarray) -> Field:
    """Return (1 - Q_m) of a function that has the data `g`, which is given on the owned dofs.

    For I_H the element correctors serve for the part of the data that the hat functions resolve.
    The rest, and all of it for moments, gets correctors of its own.
    """
    matrices = basis.matrices
    data = matrices.layout.by_cell(g)
    if basis.constraints.are_moments:
        return Field(basis, np.zeros(basis.constraints.size), data - correct_function(basis, data))
    hats = basis.constraints.lift
    g_H = _at_vertices(hats, data)
    rest = np.where(matrices.layout.fixed, data - hats.extend(g_H), 0)
    above_round_off = np.abs(rest) > _NEGLIGIBLE_REST * np.abs(g_H).max()
    rest -= correct_function(basis, rest * above_round_off)
    return Field(basis, g_H, rest)


def _at_vertices(hats: Lift, data: np.ndarray) -> np.ndarray:
    """Return the data at each vertex; for one that is only next to Dirichlet dofs, their mean."""
    matrices = hats.matrices
    at_corners = matrices.per_cell(lambda cell: (cell.polynomials == 1) * 1.0)
    g_H = np.zeros(hats.columns.shape[1], data.dtype)
    for weights in (hats, replace(hats, blocks=at_corners)):  # the second overwrites the means
        norms = weights.restrict(matrices.layout.fixed)
        np.divide(weights.restrict(data), norms, out=g_H, where=norms > 0)
    return g_H
