"""A direct solver for several ranks in 2D, in which each rank factorizes its own part of the mesh.

Parallel MUMPS gains little there: one rank does all its analysis, and the cheap orderings give it
twice the work of a serial run. So the dofs in the cells of a rank are split into the "border" B,
which other ranks have too, and the inner ones I. Each rank eliminates its I with serial MUMPS. That
leaves a small system on all borders for parallel MUMPS, with the matrix

    A_BB - Σ_ranks A_BI A_II⁻¹ A_IB.

A_II can be singular although A is not. So the caller must check the result, and have another solver
ready.
"""

from functools import partial

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, on_all_ranks, petsc
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.base.solvers import Solver, complement, keep_unknowns
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.fine.factorization import mumps_options
from dolfinx_signlod.fine.system import FineSystem

#: With fewer inner dofs than this on a rank, the factorization takes too little time to matter.
_FEWEST_DOFS = 5_000
#: A square of n dofs has a border of 4 √n. From this many √n on, its block is too large.
_LONGEST_BORDER = 8
#: With ICNTL(26) = 0, MUMPS solves with A_II alone and leaves the border at zero.
_INNER_SOLVES_ONLY = 26, 0


def _split_dofs(fine: FineSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the masks of the local dofs that are in this rank's cells, and on any border."""
    in_own_cells = np.zeros(len(fine.x), dtype=bool)
    in_own_cells[fine.cell_dofs] = True
    return in_own_cells, fine.sum_over_ranks(in_own_cells) > 1


def suits(system: FineSystem) -> bool:
    """Tell whether this solver should be faster than parallel MUMPS. Collective.

    A subspace couples dofs that share no cell, so the inner dofs of two ranks would meet. Terms on
    interior facets do so too, and show in the residual.
    """
    fine = system.fine
    if fine.comm.size == 1 or fine.dim != 2 or fine.subspace is not None:
        return False
    in_own_cells, on_borders = _split_dofs(fine)
    inner = np.count_nonzero(in_own_cells & ~on_borders)
    border = np.count_nonzero(in_own_cells & on_borders)
    suits_here = inner >= _FEWEST_DOFS and 0 < border < _LONGEST_BORDER * inner**0.5
    return all(fine.comm.allgather(suits_here))


class SubstructureSolver:
    """The factors of each rank's A_II, and those of the system on the borders. Collective."""

    def __init__(self, system: FineSystem) -> None:
        """Factorize, or raise a `SignLODError` on all ranks."""
        fine = system.fine
        self._fine = fine
        self._is_symmetric = system.is_symmetric
        self._options = mumps_options(system)
        in_own_cells, on_borders = _split_dofs(fine)
        # For a Schur complement MUMPS orders by AMD, which leaves a third less work from this end.
        self._dofs = np.flatnonzero(in_own_cells)[::-1]
        self._border = np.flatnonzero(on_borders[self._dofs])  # as places in `_dofs`
        self._owned_borders = np.flatnonzero(on_borders[: fine.num_owned])

        self._own_matrix = self._own_part(system.A)
        self._own_matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        with on_all_ranks(fine.comm):
            keep_border = partial(keep_unknowns, kept=self._border)
            self._inner = Solver(self._own_matrix, self._options, prepare=keep_border)
        self._on_borders = self._factorize_borders(system.A)

    def take_entries(self, A: PETSc.Mat) -> None:
        """Factorize a matrix with the same pattern."""
        own_part = self._own_part(A)
        with on_all_ranks(self._fine.comm):
            self._inner.take_entries(own_part)
        self._on_borders = self._factorize_borders(A)

    def solve(self, r: np.ndarray) -> np.ndarray:
        """Return A⁻¹ r. It is NaN if A is singular.

        The load on the borders is r_B - Σ_ranks A_BI A_II⁻¹ r_I. Then A_II x_I = r_I - A_IB x_B.
        """
        own_r = self._fine.with_ghosts(r)[self._dofs]
        load = r - self._add_up(multiply(self._own_matrix, self._inner.solve(own_r)))
        x_B = np.zeros(len(r), SCALAR)
        x_B[self._owned_borders] = self._on_borders.solve(load[self._owned_borders])
        own_r -= multiply(self._own_matrix, self._fine.with_ghosts(x_B)[self._dofs])
        return x_B + self._add_up(self._inner.solve(own_r))

    def _add_up(self, values: np.ndarray) -> np.ndarray:
        """Add up each rank's values on its cells at the owned dofs."""
        local = np.zeros(len(self._fine.x), SCALAR)
        local[self._dofs] = values
        return self._fine.sum_over_ranks(local)[: self._fine.num_owned]

    def _own_part(self, A: PETSc.Mat) -> PETSc.Mat:
        """Return the rows and columns of the dofs in this rank's cells.

        PETSc's `createSubMatrices` takes twice as long.
        """
        numbers = geometry.global_dofs(self._fine.V)
        ghost_rows = petsc.fetch_rows(A, numbers[self._fine.num_owned :])
        rows = sp.vstack([petsc.own_rows(A), ghost_rows], format="csr")[self._dofs]

        size = len(self._dofs)
        places = np.full(A.size[1], size, INDEX)  # all other dofs go to one more column
        places[numbers[self._dofs]] = np.arange(size)
        part = sp.csr_array((rows.data, places[rows.indices], rows.indptr), (size, size + 1))
        return petsc.matrix_view(part[:, :size], MPI.COMM_SELF)

    def _factorize_borders(self, A: PETSc.Mat) -> Solver:
        """Return the solver for the system on all borders, whose dofs keep their order."""
        fine = self._fine
        comm = fine.comm
        with on_all_ranks(comm):
            if self._inner.has_failed:
                raise FactorizationError("The inner dofs of one rank give a singular matrix.")
            eliminated = complement(self._inner.ksp, len(self._border))
        self._inner.ksp.getPC().getFactorMatrix().setMumpsIcntl(*_INNER_SOLVES_ONLY)
        border = self._border.astype(INDEX)
        eliminated -= self._own_matrix.getValues(border, border)  # which leaves -A_BI A_II⁻¹ A_IB

        owned = (self._owned_borders + A.owner_range[0]).astype(INDEX)
        rows = PETSc.IS().createGeneral(owned, comm=comm)
        A_BB = A.createSubMatrix(rows, rows)
        numbers = np.zeros(fine.num_owned)
        numbers[self._owned_borders] = np.arange(*A_BB.owner_range)
        own_numbers = fine.with_ghosts(numbers)[self._dofs[self._border]].astype(INDEX)
        places = np.repeat(own_numbers, len(border)), np.tile(own_numbers, len(border))
        part = sp.coo_array((eliminated.ravel(), places), shape=A_BB.size)

        matrix = petsc.sum_matrices(comm, part, len(owned))
        matrix.axpy(1, A_BB, PETSc.Mat.Structure.DIFFERENT)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        return Solver(matrix, self._options)
