"""Assembling a bilinear form over the whole mesh.

DOLFINx fills its own kind of matrix twice as fast as one of PETSc, so the rows are copied after.
"""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, on_all_ranks
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient, energy_form, not_finite
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.reader import Equation


class MatrixAssembler:
    """Assembles forms on one sparsity pattern. All methods are collective.

    PETSc holds the columns of the owned dofs apart from the others. The entries here are in its
    order: the "inner" ones row by row, and then the "outer" ones row by row.
    """

    def __init__(self, fine: FineSpace, pattern: fem.Form) -> None:
        """Take the pattern from a form on `fine.V`, which must cover the cells of all others."""
        self._fine = fine
        self._work = fem.create_matrix(pattern)
        self._indptr = indptr = self._work.indptr[: fine.num_owned + 1].astype(INDEX)
        indices = self._work.indices[: indptr[-1]]

        self._is_inner = indices < fine.num_owned
        outer = np.flatnonzero(~self._is_inner)
        outer_indptr = outer.searchsorted(indptr).astype(INDEX)
        numbers = self._work.index_map(1).ghosts[indices[outer] - fine.num_owned].astype(INDEX)
        order = np.lexsort((numbers, indptr.searchsorted(outer, side="right")))
        self._outer = outer[order]
        self._outer_pattern = outer_indptr, numbers[order]
        self._inner_pattern = indptr - outer_indptr, indices[self._is_inner].astype(INDEX)

    def entries(self, form: fem.Form) -> np.ndarray:
        """Return the stored entries in the rows of the owned dofs. Refuses any that is NaN."""
        fine = self._fine
        self._work.data[:] = 0
        with on_all_ranks(fine.comm):
            fem.assemble_matrix(self._work, form)
        self._work.scatter_reverse()
        values = self._work.data[: self._indptr[-1]]
        with on_all_ranks(fine.comm):
            if not (finite := np.isfinite(values)).all():
                row = self._indptr.searchsorted(finite.argmin(), side="right") - 1
                raise not_finite(geometry.describe_point(fine.x[row], fine.dim))
        if len(self._outer) == 0:
            return values.copy()
        return np.concatenate([values[self._is_inner], values[self._outer]])

    def matrix(self, entries: np.ndarray) -> PETSc.Mat:
        """Return the PETSc matrix with these entries, whose memory it shares."""
        fine = self._fine
        sizes = ((fine.num_owned, fine.size),) * 2
        inner_entries, outer_entries = np.split(entries, [len(entries) - len(self._outer)])
        inner = *self._inner_pattern, inner_entries
        if fine.comm.size == 1:
            return PETSc.Mat().createAIJWithArrays(sizes, inner, comm=fine.comm)
        indptr, columns = self._outer_pattern
        outer = indptr, columns.copy(), outer_entries  # PETSc numbers these columns anew, in place
        return PETSc.Mat().createAIJWithArrays(sizes, (inner, outer), comm=fine.comm)


def assemble_matrices(equation: Equation) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the matrices of a and of ∫ |σ| ∇u·∇v, without any Dirichlet condition. Collective."""
    fine = equation.fine
    energy = energy_form(equation.sigma, SCALAR).everywhere(fine.V)
    assembler = MatrixAssembler(fine, energy)
    A = assembler.matrix(assembler.entries(equation.form.everywhere(fine.V)))
    E = assembler.matrix(assembler.entries(energy))
    if fine.trace is None:
        return A, E
    return fine.trace.constrain(A, E), fine.trace.constrain(E, E)


def energy_matrix(sigma: Coefficient) -> PETSc.Mat:
    """Return the second of these matrices alone, without regard to a trace. Collective."""
    energy = energy_form(sigma, SCALAR).everywhere(sigma.fine.V)
    assembler = MatrixAssembler(sigma.fine, energy)
    return assembler.matrix(assembler.entries(energy))
