"""The coarse problem (5.3), which gives the LOD solution for a load and Dirichlet data.

With the corrected basis B = (1 - Q_m) P, the solution is u = B y + u₀, where

    a(B y, B z) = f(B z) - a(u₀, B z)    for all coarse values z.

The known part u₀ is zero in the paper. Here it holds the extension of the Dirichlet data and the
source correctors. The Petrov-Galerkin method tests with P z in place of B z.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import phase, significant
from dolfinx_signlod.lod import coarse_matrix
from dolfinx_signlod.lod.coarse_matrix import CoarseSolver
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.correctors.sources import correct_function, correct_source

METHODS = ("galerkin", "petrov-galerkin")
#: In 3D, the ordering by nested dissection saves a quarter of the time of a large factorization.
_METIS = {"mat_mumps_icntl_7": 5}


@dataclass(frozen=True, eq=False)
class Field:
    """The function (1 - Q_m) P y + rest. Its fine values are formed on first use."""

    basis: CorrectedBasis
    y: np.ndarray  # the values of all coarse dofs
    rest: np.ndarray | None = None  # the boundary and source correctors, stored by cell

    @cached_property
    def by_cell(self) -> np.ndarray:
        """The fine values, stored by cell."""
        u = self.basis.extend(self.y)
        return u if self.rest is None else u + self.rest

    def plus(self, u: np.ndarray) -> "Field":
        """Add a function that is stored by cell and lies in the kernel of the constraints."""
        return Field(self.basis, self.y, u if self.rest is None else self.rest + u)

    def with_values(self, u: np.ndarray) -> "Field":
        """Turn fine values that have the same Dirichlet data into a field. Collective."""
        constraints = self.basis.constraints
        y = np.where(constraints.free, constraints.coarse_values(u), self.y)
        return Field(self.basis, y, u - self.basis.extend(y))


class CoarseProblem:
    """The form in a corrected basis, with its factorization."""

    @phase("coarse")
    def __init__(self, basis: CorrectedBasis) -> None:
        self.basis = basis
        matrix = coarse_matrix.galerkin_matrix(basis)
        self._galerkin = self._factorize(matrix, basis.matrices.symmetric)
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
            f: The load, stored by cell.
            g: The Dirichlet data on the owned dofs, or None for zero.
            method: One of `METHODS`.
            source: The part of `f` that gets source correctors, if any.
        """
        basis = self.basis
        layout = basis.matrices.layout
        known = Field(basis, np.zeros(basis.constraints.size)) if g is None else self._extended(g)
        if source is not None:
            known = known.plus(correct_source(basis, source))
        rest = f if known.rest is None else f - basis.matrices.A.apply(known.by_cell)
        field = Field(basis, known.y + self._solve_anchored(rest, method), known.rest)

        null_space = basis.matrices.equation.null_space
        if not null_space.has_weak_load:
            return field
        w = layout.function_on_fine(field.by_cell)
        z = self._weak_response
        return field.with_values(layout.by_cell(null_space.release(layout.on_fine(f), w, z)))

    def _solve_anchored(self, f: np.ndarray, method: str) -> np.ndarray:
        """Return the coarse values y for a load, with zero at the `_anchors`."""
        if method == "galerkin":
            return self._galerkin.solve(self.basis.restrict(f))
        return self._petrov_galerkin.solve(self.basis.constraints.lift.restrict(f))

    @cached_property
    def _weak_response(self) -> np.ndarray:
        """The anchored solution for `NullSpace.weak_load`, at the owned dofs."""
        matrices = self.basis.matrices
        load = matrices.layout.load_by_cell(matrices.equation.null_space.weak_load)
        y = self._solve_anchored(load, "galerkin")
        return matrices.layout.function_on_fine(self.basis.extend(y))

    @cached_property
    def _petrov_galerkin(self) -> CoarseSolver:
        return self._factorize(coarse_matrix.petrov_galerkin_matrix(self.basis), symmetric=False)

    def _factorize(self, part: sp.csr_array, symmetric: bool) -> CoarseSolver:
        basis = self.basis
        free = basis.constraints.free & ~_anchors(basis.constraints)
        ordering = _METIS if basis.matrices.fine.dim == 3 else {}
        options = {**ordering, **basis.plan.petsc_options}
        return CoarseSolver(basis.matrices.comm, part, free, symmetric, options)

    def _extended(self, g: np.ndarray) -> Field:
        """Return the corrected extension of Dirichlet data. The last one is remembered."""
        last = self._last_boundary_data
        if last is None or self.basis.matrices.comm.allreduce(not np.array_equal(last[0], g)):
            last = g, _extend_boundary_data(self.basis, g)
            self._last_boundary_data = last
        return last[1]


def _anchors(constraints: Constraints) -> np.ndarray:
    """Mark one mean on each `NullSpace.loose` part. Setting it to zero removes the constants."""
    loose = constraints.matrices.equation.null_space.loose
    anchors = np.zeros(constraints.size, dtype=bool)
    if loose.any():
        cells, dofs = constraints.rows.nonzero()
        parts = constraints.matrices.parts[cells]
        suitable = loose[parts] & constraints.means[dofs]
        first = np.unique(parts[suitable], return_index=True)[1]
        anchors[dofs[suitable][first]] = True
    return anchors


def _extend_boundary_data(basis: CorrectedBasis, g: np.ndarray) -> Field:
    """Return (1 - Q_m) g̃ for a function g̃ that has the Dirichlet values `g` at the owned dofs.

    Q_m removes the fine-scale part of g̃, so g̃ may drop to zero within one fine cell. The part of
    g̃ that the lift resolves uses the stored element correctors. The rest needs new patch solves.
    """
    layout = basis.matrices.layout
    data = layout.by_cell(g)
    g_H = basis.constraints.resolved_data(data)
    rest = np.where(layout.fixed, data - basis.constraints.lift.extend(g_H), 0)
    # Round-off is not worth a patch problem.
    rest -= correct_function(basis, significant(rest, np.abs(g_H).max(initial=0)))
    return Field(basis, g_H, rest)
