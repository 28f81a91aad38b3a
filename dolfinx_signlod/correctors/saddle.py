"""Solving the saddle point system of a patch with PETSc, and checking the result."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.correctors.halo import Glue, Halo
from dolfinx_signlod.meshes.geometry import describe_point
from dolfinx_signlod.support import petsc
from dolfinx_signlod.support.errors import FactorizationError
from dolfinx_signlod.support.ragged import kernel

_TOLERANCE = 1e-8  # on the relative residual

# The systems arrive scaled, and their analysis must serve other values on the same pattern.
_PATCH_OPTIONS = {
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_7": 2,
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_12": 1,
    **petsc.SKIP_NULL_PIVOTS,
}


class Task(NamedTuple):
    """A patch problem with a load on its centre cell."""

    centre: int
    key: bytes  # from Halo.fingerprints
    load: np.ndarray  # (side, row, column)


class Corrector(NamedTuple):
    """The solution of a patch problem, multipliers included."""

    glue: Glue
    values: np.ndarray  # (side, unknown, column)


#: Solves this rank's tasks, in order. Collective.
type PatchSolver = Callable[[Halo, Iterable[Task], petsc.Options], list[Corrector]]


@kernel
def _relative_residual(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    upper: bool,
    transpose: bool,
    X: np.ndarray,
    B: np.ndarray,
) -> float:
    """Test one combination of the columns."""
    x, r = np.zeros(len(X), X.dtype), np.zeros(len(X), X.dtype)
    size = 0.0
    for column in range(X.shape[1]):
        weight = np.sqrt(column + 1.5)
        for i in range(len(X)):
            x[i] += weight * X[i, column]
            r[i] += weight * B[i, column]
            size += abs(weight * B[i, column]) ** 2
    for i in range(len(X)):
        x_i, sum_i = x[i], r[i] * 0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint32(indices[k])
            sum_i += values[k] * x[j]
            if transpose or (upper and j != i):
                r[j] -= values[k] * x_i
        if not transpose:
            r[i] -= sum_i
    return np.sqrt((np.abs(r) ** 2).sum()) / (np.sqrt(size) + 1e-300)


class SaddleSolver:
    """A solver for one sparsity pattern. New values are factorized without a new analysis.

    The matrix is indefinite, its leading block may be singular, and constraints may be redundant:
    hence pivoting on the whole system, with null pivots passed over.
    """

    def __init__(self, csr: tuple[np.ndarray, ...], upper: bool, options: petsc.Options) -> None:
        """Wrap CSR arrays without a copy. `upper`: they hold half of a symmetric matrix."""
        self._csr, self._upper, self._user_options = csr, upper, options
        size = len(csr[0]) - 1
        self._matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=MPI.COMM_SELF)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, upper)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._ksp: PETSc.KSP | None = None

    def values_changed(self) -> None:
        """Have the next solve factorize again."""
        self._matrix.stateIncrease()

    def solve(self, halo: Halo, task: Task, glue: Glue, scaling: np.ndarray) -> Corrector:
        """Solve a task, given that the arrays hold its matrix with `scaling` on both sides."""
        loads = halo.right_hand_side(task.centre, glue, task.load) * scaling[:, None]
        values = np.zeros_like(loads)
        for side, B in enumerate(loads):
            if B.any():
                values[side] = self._solve_checked(B, side == 1, halo, task.centre)
        values *= scaling[:, None]
        return Corrector(glue, values)

    def _solve_checked(self, B: np.ndarray, transpose: bool, halo: Halo, centre: int) -> np.ndarray:
        B = np.asfortranarray(B)
        for extra in ({}, petsc.CAREFUL):
            if self._ksp is None:
                options = {**petsc.direct(self._upper), **_PATCH_OPTIONS, **extra}
                self._ksp = petsc.create_solver(self._matrix, options | dict(self._user_options))
            X = petsc.solve_columns(self._ksp, B, transpose)
            residual = _relative_residual(*self._csr, self._upper, transpose, X, B)
            if residual < _TOLERANCE:
                return X
            self._ksp.destroy()
            self._ksp = None
        coarse = halo.problem.coarse
        raise FactorizationError(
            "The factorization failed for the corrector of the coarse cell at "
            f"{describe_point(coarse.midpoints[centre], coarse.dim)} (relative residual "
            f"{residual:.2g}). Either the form is singular on that patch, as at a critical contrast "
            "such as -1, or petsc_options name a solver without pivoting or too loose a tolerance. "
            "Try another interpolation or number of layers, and the default petsc_options."
        )
