"""Assembling a bilinear form over the whole mesh, with no coarse cells.

DOLFINx fills its own kind of matrix twice as fast as one of PETSc, so the rows are copied after.
"""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_signlod.cells.coefficient import not_finite
from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.support.errors import on_all_ranks
from dolfinx_signlod.support.petsc import INDEX


class MatrixAssembler:
    """Assembles forms on one sparsity pattern. All methods are collective."""

    def __init__(self, fine: FineSpace, pattern: fem.Form) -> None:
        """Take the pattern from a form on `fine.V`, which must cover the cells of all others."""
        self._fine = fine
        self._work = fem.create_matrix(pattern)
        self._indptr = self._work.indptr[: fine.num_owned + 1].astype(INDEX)

    def entries(self, form: fem.Form) -> np.ndarray:
        """Return the stored entries in the rows of the owned dofs. Refuses any that is NaN."""
        fine = self._fine
        self._work.data[:] = 0
        with on_all_ranks(fine.comm):
            fem.assemble_matrix(self._work, form)
        self._work.scatter_reverse()
        values = self._work.data[: self._indptr[-1]].copy()
        with on_all_ranks(fine.comm):
            if not (finite := np.isfinite(values)).all():
                row = self._indptr.searchsorted(finite.argmin(), side="right") - 1
                raise not_finite(geometry.describe_point(fine.x[row], fine.dim))
        return values

    def matrix(self, values: np.ndarray) -> PETSc.Mat:
        """Return the PETSc matrix with these entries, whose memory it may share."""
        fine = self._fine
        indptr = self._indptr
        indices = self._work.indices[: indptr[-1]]
        columns = self._work.index_map(1)
        sizes = ((fine.num_owned, columns.size_global),) * 2
        if fine.comm.size == 1:
            whole = indptr, indices.astype(INDEX), values
            return PETSc.Mat().createAIJWithArrays(sizes, whole, comm=fine.comm)

        # PETSc holds the columns of the owned dofs apart. The others have global numbers.
        is_owned = indices < fine.num_owned
        ghosts = np.flatnonzero(~is_owned)
        ghost_indptr = ghosts.searchsorted(indptr).astype(INDEX)
        numbers = columns.ghosts[indices[ghosts] - fine.num_owned].astype(INDEX)
        order = np.lexsort((numbers, indptr.searchsorted(ghosts, side="right")))
        owned_part = indptr - ghost_indptr, indices[is_owned].astype(INDEX), values[is_owned]
        ghost_part = ghost_indptr, numbers[order], values[ghosts[order]]
        return PETSc.Mat().createAIJWithArrays(sizes, (owned_part, ghost_part), comm=fine.comm)
