"""Assembling a bilinear form over the whole mesh, with no coarse cells.

DOLFINx fills its own kind of matrix twice as fast as one of PETSc, so the rows are copied after.

The fine system of `solve`, assembled as a whole, and its solution for one load.

No coarse cell is made. The constant of the solution is treated as in a space, by `solving.offset`
and `solving.mean_zero`, but on vectors over the owned dofs.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_signlod.base.errors import on_all_ranks
from dolfinx_signlod.base.petsc import INDEX, SCALAR, multiply
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.coefficient import Coefficient, energy_form, not_finite
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.null_space import ConstantLoad, MeanZero
from dolfinx_signlod.equation.parts import Parts, significant
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.fine.system import FineSystem, fine_system
from dolfinx_signlod.lod.partition.aggregates import connected_parts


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
        sizes = ((fine.num_owned, fine.V.dofmap.index_map.size_global),) * 2
        inner_entries, outer_entries = np.split(entries, [len(entries) - len(self._outer)])
        inner = *self._inner_pattern, inner_entries
        if fine.comm.size == 1:
            return PETSc.Mat().createAIJWithArrays(sizes, inner, comm=fine.comm)
        indptr, columns = self._outer_pattern
        outer = indptr, columns.copy(), outer_entries  # PETSc numbers these columns anew, in place
        return PETSc.Mat().createAIJWithArrays(sizes, (inner, outer), comm=fine.comm)


class WholeMatrices(NamedTuple):
    """The matrices of a and of ∫ |σ| ∇u·∇v, before any Dirichlet condition is applied."""

    fine: FineSpace
    A: PETSc.Mat
    diffusion: PETSc.Mat

    def constant_load(self, transpose: bool = False) -> ConstantLoad:
        """Return A 1, or Aᵀ 1. Collective."""
        diagonal = np.abs(self.A.getDiagonal().array_r)
        row_sizes = diagonal + 2 * self.diffusion.getDiagonal().array_r.real  # about Σ_j |a_ij|
        A1 = significant(multiply(self.A, np.ones(len(diagonal)), transpose), row_sizes)
        return ConstantLoad(A1, row_sizes * (A1 != 0))

    def mean_zero(self, parts: Parts, fixed: np.ndarray) -> MeanZero | None:
        """Return the parts whose constant is undetermined, if there are any. Collective."""
        A1 = self.constant_load().values
        AT1 = self.constant_load(transpose=True).values
        undetermined = parts.undetermined(fixed, A1, AT1)
        if not undetermined.any():
            return None
        v = ufl.TestFunction(self.fine.user_space)
        masses = forms.assemble_load(fem.form(ufl.conj(v) * ufl.dx), self.fine).real
        return MeanZero(self.fine, parts, undetermined, masses)

    def into_system(self, fixed: np.ndarray, mean_zero: MeanZero | None) -> FineSystem:
        """Return the system for the free dofs. It changes both matrices. Collective."""
        A1 = self.constant_load().values
        rows = (np.flatnonzero(fixed) + self.A.owner_range[0]).astype(INDEX)
        self.A.zeroRowsColumns(rows)
        self.diffusion.zeroRowsColumns(rows)
        anchors = mean_zero.parts.first_entries(mean_zero.undetermined) if mean_zero else None
        return fine_system(self.fine, self.A, self.diffusion, A1, anchors)


def assemble_matrices(a: PiecewiseForm, sigma: Coefficient) -> WholeMatrices:
    """Assemble the form and its |σ|-energy on one pattern. Collective."""
    fine = sigma.fine
    energy = energy_form(sigma, SCALAR).everywhere(fine.V)
    assembler = MatrixAssembler(fine, energy)
    A = assembler.matrix(assembler.entries(a.everywhere(fine.V)))
    return WholeMatrices(fine, A, assembler.matrix(assembler.entries(energy)))


def dof_parts(fine: FineSpace) -> Parts:
    """Return the connected part of the domain of each owned dof. Collective."""
    return Parts(fine.comm, *connected_parts(fine))
