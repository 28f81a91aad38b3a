"""The coarse matrix of (5.3), assembled from the condensed blocks, and its parallel factorization.

With the corrected basis B = (1 - Q_m) P, the matrix is Σ_K a_K(B_j, B_i). Each rank sums over its
own cells K, and `CoarseSolver` sums over the ranks.

The matrix is indefinite, and MUMPS can return useless factors for it without reporting an error. So
the factors are tested on a random load, and computed again with stricter pivoting if they fail.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_signlod.base import ROUND_OFF, SCALAR, Options, memory, petsc, total
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.base.parallel import even_shares
from dolfinx_signlod.base.solvers import CAREFUL, Solver, direct
from dolfinx_signlod.condensation.schur import TEST, TRIAL
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.kernels.summation import add_cell_matrices

#: Any solver, direct or the user's own, passes with a relative residual below this.
_SOUND = 1e-6
#: At a high contrast, round-off alone leaves more. From this residual on, the matrix is singular.
_SINGULAR = 0.1
#: From this many entries on, the factorization is near the peak of a space's memory use.
_MANY_ENTRIES = 3_000_000
#: MUMPS then moves the factors out of its work space, and frees that.
_FREE_WORK_SPACE = {"mat_mumps_icntl_49": 1}


def galerkin_matrix(basis: CorrectedBasis) -> sp.csr_array:
    """Return a(B_j, B_i). Cells with the same basis values share one product."""
    twins: dict[int, list[int]] = {}
    for i, values in enumerate(basis.values):
        twins.setdefault(id(values), []).append(i)

    def products() -> Iterator[np.ndarray]:
        for group in twins.values():
            values = basis.values[group[0]]
            product = basis.blocks.of_cells[group[0]].product(values[TEST], values[TRIAL])
            yield from [product] * len(group)

    order = np.array([i for group in twins.values() for i in group], dtype=int)
    columns = basis.columns[order]
    return add_cell_matrices(columns, columns, products())


def petrov_galerkin_matrix(basis: CorrectedBasis) -> sp.csr_array:
    """Return a(B_j, φ_i), with the hat functions φ."""
    matrices = basis.matrices
    tested = matrices.per_cell(lambda cell: cell.polynomials.T @ cell.matrix())
    products = (A @ u for A, (_, u) in zip(tested, basis.fine_values(TRIAL), strict=True))
    corners = basis.constraints.lift.columns[matrices.partition.own_cells]
    return add_cell_matrices(corners, basis.columns, products)


class CoarseSolver:
    """A factorized matrix on the free coarse dofs. Its vectors are whole on every rank."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        part: sp.csr_array,
        free: np.ndarray,
        symmetric: bool,
        options: Options,
    ) -> None:
        """Add up each rank's `part`, a matrix on all coarse dofs, and factorize it on `free`."""
        self._comm = comm
        self._free = np.flatnonzero(free)
        if len(self._free) == 0:
            return
        bounds = even_shares(len(self._free), comm.size)
        self._own = self._free[bounds[comm.rank] : bounds[comm.rank + 1]]
        self._counts = np.diff(bounds)
        if not free.all():
            part = part[self._free][:, self._free]
        A = petsc.sum_whole_matrices(comm, part, bounds)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        row_sizes = total(comm, _largest_entries(part))[bounds[comm.rank] : bounds[comm.rank + 1]]
        is_large = part.nnz > _MANY_ENTRIES
        entries_a_row = A.getInfo()["nz_used"] / len(self._free)
        defaults = direct(symmetric)
        if is_large:
            memory.release_freed()
            defaults |= _FREE_WORK_SPACE
        for extra in ({}, CAREFUL):
            self._solver = Solver(A, {**defaults, **extra, **options})
            residual, growth = self._test(A, row_sizes)
            if residual < np.clip(ROUND_OFF * entries_a_row * growth, _SOUND, _SINGULAR):
                if is_large:
                    memory.release_freed()
                return
        raise FactorizationError(
            f"The factorization of the coarse matrix failed (relative residual {residual:.2g}). "
            "Either the problem is singular, as at a critical contrast or an eigenfrequency, or "
            "petsc_options name a solver that does not suit an indefinite matrix."
        )

    def _test(self, A: PETSc.Mat, row_sizes: np.ndarray) -> tuple[float, float]:
        """Return the relative residual for a random load b, and the ratio ‖x‖ / ‖b‖.

        Both are measured in the system whose rows and columns are scaled to the same size.
        """
        sizes = np.sqrt(row_sizes)
        b = sizes * np.random.default_rng(0).uniform(0.5, 1.5, len(self._own))
        x = self._solver.solve(b)
        if self._solver.ksp.getConvergedReason() < 0:
            return np.inf, 0
        residual = (petsc.multiply(A, x) - b) / np.where(sizes > 0, sizes, np.inf)
        squares = total(self._comm, np.linalg.norm([residual, x * sizes], axis=1) ** 2)
        relative_residual, growth = np.sqrt(squares / len(self._free))
        return relative_residual, growth

    def solve(self, load: np.ndarray) -> np.ndarray:
        """Solve for a load on all coarse dofs. The result is 0 at those that are not free."""
        result = np.zeros(len(load), SCALAR)
        gathered = np.empty(len(self._free), SCALAR)
        if len(self._free):
            x = self._solver.solve(load[self._own])
            if (reason := self._solver.ksp.getConvergedReason()) < 0:
                raise FactorizationError(
                    f"The coarse solve failed with PETSc's reason {reason}. Check petsc_options."
                )
            self._comm.Allgatherv(x, [gathered, self._counts])
            result[self._free] = gathered
        return result


def _largest_entries(A: sp.csr_array) -> np.ndarray:
    """Return max_j |a_ij| for each row i, which may be empty."""
    largest = np.zeros(A.shape[0])
    filled = np.flatnonzero(np.diff(A.indptr))
    largest[filled] = np.maximum.reduceat(np.abs(A.data), A.indptr[filled])
    return largest
