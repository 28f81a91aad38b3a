"""The basis as a PETSc matrix, and the projection of the user's forms onto it.

A solve never forms B = (1 - Q_m) P on the fine mesh, since each column fills a whole patch. B is
built here on first use, for `LODSpace.basis` and for the matrix Bᵀ M B of a bilinear form.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, SignLODError, memory, on_all_ranks
from dolfinx_signlod.base.parallel import without_size_limit
from dolfinx_signlod.base.petsc import sum_matrices
from dolfinx_signlod.base.reporting import progress_bar
from dolfinx_signlod.condensation.schur import TEST, TRIAL
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.periodic import Periodicity
from dolfinx_signlod.lod.cells.loops import Placed, sparse_from_blocks, with_bar
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis

#: While the matrix is assembled, about four copies of each entry exist, beside its indices.
_BYTES_PER_ENTRY = 4 * SCALAR.itemsize + 24


class Projection:
    """The basis with a column for each free coarse dof, in the order that the user sees."""

    def __init__(self, basis: CorrectedBasis) -> None:
        self._basis = basis
        self._comm = basis.matrices.comm
        self._coarse_dofs, own = basis.constraints.user_order()
        self._own = self._coarse_dofs[own]

    @cached_property
    def trial(self) -> PETSc.Mat:
        """The matrix of (1 - Q_m) P."""
        return self._matrix(TRIAL)

    def project(self, form: ufl.Form | fem.Form) -> PETSc.Vec | PETSc.Mat:
        """Return the vector or matrix of a form in the basis."""
        matrices = self._basis.matrices
        # A load in UFL is left to `compile_load`, which stretches it for `absorb_corners`.
        is_load = isinstance(form, ufl.Form) and len(form.arguments()) == 1
        if not is_load:
            form = forms.compile_form(form, matrices.fine.user_space, [1, 2])
        if is_load or form.rank == 1:
            f = matrices.layout.load_by_cell(matrices.equation.compile_load(form).assemble())
            vector = PETSc.Vec().createMPI((len(self._own), None), comm=self._comm)
            vector.array[:] = self._basis.restrict(f)[self._own]
            return vector
        A = assemble_matrix(form)
        A.assemble()
        if not np.isfinite(A.norm()):
            raise SignLODError("The form is NaN or infinite somewhere. Check its coefficients.")
        trial, test = self.trial, self._test
        with progress_bar(self._comm, self._basis.plan.progress, "projection", "product", 2) as bar:
            bar.leave = False
            images = A.matMult(trial)
            bar.update()
            result = test.transposeMatMult(images)
        A.destroy()
        return result

    def coarse_values(self, vector: PETSc.Vec) -> np.ndarray:
        """Return a vector of coefficients as values of all coarse dofs."""
        size = len(self._coarse_dofs)
        with on_all_ranks(self._comm):
            if not isinstance(vector, PETSc.Vec) or vector.getSize() != size:
                raise SignLODError(
                    f"Expected a PETSc Vec with an entry for each of the {size} free coarse dofs. "
                    "Make one with createVecRight() of a projected matrix."
                )
        coefficients = vector.array_r.copy()
        if vector.comm.size > 1:
            coefficients = np.concatenate(without_size_limit(self._comm).allgather(coefficients))
        values = np.zeros(self._basis.constraints.size, SCALAR)
        values[self._coarse_dofs] = coefficients
        return values

    @cached_property
    def _test(self) -> PETSc.Mat:
        return self.trial if self._basis.matrices.symmetric else self._matrix(TEST)

    def _matrix(self, role: int) -> PETSc.Mat:
        """Return the trial or the test basis, with a row for each dof of the user's space."""
        basis = self._basis
        layout = basis.matrices.layout
        fine = basis.matrices.fine
        entries = np.diff(layout.offsets) @ np.diff(basis.columns.indptr)
        memory.require(self._comm, entries * _BYTES_PER_ENTRY, "the fine basis")
        column_of = np.full(basis.constraints.size, -1, dtype=INDEX)
        column_of[self._coarse_dofs] = np.arange(len(self._coarse_dofs))

        def blocks() -> Iterator[Placed]:
            dofs = layout.split(layout.dofs)
            multiplicities = layout.split(layout.multiplicity)
            values = basis.fine_values(role)
            shown = with_bar(self._comm, basis.plan.progress, "fine basis", values, len(dofs))
            for i, (coarse_dofs, u) in enumerate(shown):
                # The cells around a shared dof each add an equal part of its value.
                part = u * basis.constraints.free[coarse_dofs] / multiplicities[i][:, None]
                yield part, dofs[i], column_of[coarse_dofs]

        part = sparse_from_blocks(blocks(), (fine.size, len(self._coarse_dofs)), SCALAR)
        matrix = sum_matrices(self._comm, part, fine.num_owned, len(self._own))
        if fine.periodicity is None:
            return matrix
        return _unfolding(fine, fine.periodicity).matMult(matrix)


def _unfolding(fine: DiffusionSpace, periodicity: Periodicity) -> PETSc.Mat:
    """Return the matrix that takes a periodic function to the user's space. Collective."""
    user_dofs = periodicity.user_space.dofmap.index_map
    rows = np.arange(*user_dofs.local_range)
    columns = geometry.global_dofs(fine.V)[periodicity.glued_dofs[: len(rows)]]
    shape = user_dofs.size_global, fine.size
    part = sp.coo_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    return sum_matrices(fine.comm, part, len(rows), fine.num_owned)
