"""Solving the saddle point system of a patch with a sparse solver of PETSc, by default MUMPS.

The submesh engine solves all its patches here. The condensed engine solves only the patches that
its dense elimination cannot handle.

Each solution X of M X = B is checked. A failed factorization spoils all columns, so it is enough to
test one combination of them. The residual need not be at round-off, since there is no other solver
to fall back on.
"""

from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_signlod.base import Options, petsc
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.base.solvers import CAREFUL, SKIP_NULL_PIVOTS, Solver, direct
from dolfinx_signlod.condensation.schur import TRIAL
from dolfinx_signlod.lod.correctors.problem import Corrector, CorrectorProblem

#: A larger relative residual is an error.
_TOLERANCE = 1e-8

#: The systems are already scaled, and their analysis must also suit other values on the same
#: pattern.
_PATCH_OPTIONS = {
    "mat_mumps_icntl_6": 0,  # no permutation that depends on the values
    "mat_mumps_icntl_7": 2,  # order by approximate minimum fill
    "mat_mumps_icntl_8": 0,  # no scaling
    "mat_mumps_icntl_12": 1,  # order the graph as it is, without pairing pivots first
    **SKIP_NULL_PIVOTS,
    "mat_mumps_cntl_3": -1e-13,  # absolute, so that MUMPS needs no norm of the matrix
}


def stores_upper_half(symmetric: bool, options: Options) -> bool:
    """Tell whether half of a matrix is enough. A user's solver may need both triangles."""
    return symmetric and not options


class SaddleSolver:
    """A solver for one sparsity pattern. New values are factorized without a new analysis.

    The matrix is indefinite, its leading block may be singular, and constraints may be redundant.
    So MUMPS pivots on the whole system, and skips null pivots.
    """

    def __init__(self, csr: tuple[np.ndarray, ...], upper: bool, options: Options) -> None:
        """Wrap CSR arrays without a copy. With `upper` they hold half of a symmetric matrix."""
        self._csr = csr
        self._upper = upper
        self._user_options = options
        size = len(csr[0]) - 1
        self._matrix = PETSc.Mat().createAIJWithArrays((size, size), csr, comm=MPI.COMM_SELF)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, upper)
        self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._solver: Solver | None = None

    def values_changed(self) -> None:
        """Make the next solve factorize the values that the arrays hold by then."""
        self._matrix.stateIncrease()

    def solve(self, problem: CorrectorProblem, scaling: np.ndarray) -> Corrector:
        """Solve a problem whose matrix is in the arrays, with `scaling` on its rows and columns."""
        loads = problem.right_hand_sides()
        values = np.zeros(loads.shape, petsc.SCALAR)
        for role, load in enumerate(loads):
            if load.any():
                X = self._solve_checked(problem, load.T * scaling, transpose=role != TRIAL)
                values[role] = (X * scaling).T
        return Corrector(problem.unknowns, values)

    def _residual(self, B: np.ndarray, X: np.ndarray, transpose: bool) -> float:
        """Return ‖b - M x‖ for a combination of the rows, relative to the norm of its terms."""
        weights = column_weights(len(B))
        b = weights @ B
        x = weights @ X
        stored = sp.csr_array(self._csr[::-1], shape=(len(x), len(x)))
        if self._upper:
            product = stored @ x + stored.T @ x - stored.diagonal() * x
        else:
            product = stored.T @ x if transpose else stored @ x
        size = np.linalg.norm(B.T * weights) + np.finfo(float).tiny
        return float(np.linalg.norm(b - product) / size)

    def _solve_checked(
        self, problem: CorrectorProblem, B: np.ndarray, transpose: bool
    ) -> np.ndarray:
        """Solve for each row of B. If that is not accurate, try again with stricter pivoting."""
        B = np.ascontiguousarray(B)
        for extra in ({}, CAREFUL):
            if self._solver is None:
                defaults = {**direct(self._upper), **_PATCH_OPTIONS, **extra}
                self._solver = Solver(self._matrix, {**defaults, **self._user_options})
            X = self._solver.solve_block(B, transpose)
            with np.errstate(all="ignore"):  # a failed solve leaves infinities
                residual = self._residual(B, X, transpose)
            if residual < _TOLERANCE:
                return X
            self._solver = None
        where = problem.halo.matrices.partition.describe_cell(problem.centre)
        raise FactorizationError(
            f"The factorization failed for the corrector of the coarse cell at {where} (relative "
            f"residual {residual:.2g}). Either the form is singular on that patch, as at a "
            "critical contrast such as -1, or petsc_options name a solver without pivoting or too "
            "loose a tolerance. Try another interpolation or number of layers, and the default "
            "petsc_options."
        )


@cache
def column_weights(columns: int) -> np.ndarray:
    """Return unequal weights. Equal ones would add up to the load of a constant, which is zero."""
    return np.sqrt(np.arange(columns) + 1.5)
