"""The condensed engine: the matrix of a patch is the sum of its cells' Schur complements.

On such small systems, a general sparse solver spends most of its time on bookkeeping. So the dofs
of a symmetric patch problem are eliminated in dense steps without pivoting, and PETSc solves for
the multipliers that are left. That can be unstable, since A is indefinite, so a result is accepted
only if its residual is at round-off. MUMPS solves all other patches, with pivoting.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import groupby

import numpy as np

from dolfinx_signlod.base import ROUND_OFF, Options, on_all_ranks, petsc
from dolfinx_signlod.base.solvers import Solver
from dolfinx_signlod.condensation.schur import TRIAL
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.correctors.problem import Corrector, CorrectorProblem, Key
from dolfinx_signlod.lod.correctors.saddle import SaddleSolver, column_weights, stores_upper_half
from dolfinx_signlod.lod.kernels.elimination import Elimination, Workspace
from dolfinx_signlod.lod.kernels.skeleton import SkeletonMatrix

#: For a patch with more unknowns, MUMPS is as fast as the dense elimination.
_MOST_DENSE_UNKNOWNS = 8000
#: PETSc's dense solvers are cached for this many different numbers of multipliers.
_KEPT_REMAINDERS = 64
#: If a scaled solution is this many times larger than its load, a small backward error is no proof.
_GROWTH = 1e4
_DENSE_LU = {"ksp_type": "preonly", "pc_type": "lu"}


def solve_patches(
    matrices: CellMatrices, problems: Iterable[CorrectorProblem], options: Options
) -> list[Corrector]:
    """Solve corrector problems, and return their correctors in the same order. Collective.

    The problems are grouped by key, so each pattern is analysed and each matrix factorized once.
    """
    dense = _DenseSolver()
    correctors: list[Corrector] = []
    # A zero pivot leaves NaN, which fails the check of the residual.
    with on_all_ranks(matrices.comm), np.errstate(all="ignore"):
        for _, same_pattern in groupby(problems, key=lambda problem: problem.key.pattern):
            correctors += _solve_pattern(same_pattern, matrices.symmetric, options, dense)
    return correctors


def _solve_pattern(
    problems: Iterable[CorrectorProblem],
    symmetric: bool,
    options: Options,
    dense: "_DenseSolver",
) -> Iterator[Corrector]:
    """Try the dense elimination where it applies, and fall back on the pivoted solver."""
    pivoted = None
    for problem in problems:
        corrector = None
        if symmetric and not options and 0 < problem.unknowns.size <= _MOST_DENSE_UNKNOWNS:
            corrector = dense.solve(problem)
        if corrector is None:
            pivoted = pivoted or _PivotedSolver(problem, symmetric, options)
            corrector = pivoted.solve(problem)
        yield corrector


class _Remainder:
    """PETSc's dense LU for the multipliers of the patches that have a given number of them."""

    def __init__(self, size: int) -> None:
        self.entries = np.eye(size, dtype=petsc.SCALAR)
        self._matrix = petsc.dense_view(self.entries)
        if size:
            self._solver = Solver(self._matrix, _DENSE_LU)

    def entries_changed(self) -> None:
        """Make the next solve factorize the values that `entries` holds by then."""
        self._matrix.stateIncrease()

    def solve(self, B: np.ndarray) -> np.ndarray:
        """Solve for loads by (column, multiplier)."""
        return self._solver.solve_block(B)


class _DenseSolver:
    """The elimination without pivoting. It reuses what it can from one patch to the next."""

    def __init__(self) -> None:
        self._workspace = Workspace(petsc.SCALAR)
        self._remainder_of_size = lru_cache(_KEPT_REMAINDERS)(_Remainder)
        self._key = Key(b"", b"", 0, b"")

    def solve(self, problem: CorrectorProblem) -> Corrector | None:
        """Return the corrector, or None if it is not accurate."""
        self._factorize(problem)
        B = problem.right_hand_sides()[TRIAL]
        X = self._solve_checked(B) if B.size else B.copy()
        return None if X is None else Corrector(problem.unknowns, X[None])

    def _factorize(self, problem: CorrectorProblem) -> None:
        """Analyse and factorize the matrix of a problem, as far as it differs from the last."""
        is_new_pattern = problem.key.pattern != self._key.pattern
        if is_new_pattern:
            multipliers = problem.halo.multiplier_counts[problem.members]
            self._elimination = Elimination(problem.unknowns, multipliers, self._workspace)
            self._remainder = self._remainder_of_size(self._elimination.num_multipliers)
        if is_new_pattern or problem.key.matrix != self._key.matrix:
            blocks = problem.halo.schur_addresses[problem.members]
            self._elimination.factorize(blocks, problem.scaling(), self._remainder.entries)
            self._remainder.entries_changed()
        self._key = problem.key

    def _solve_checked(self, B: np.ndarray) -> np.ndarray | None:
        """Solve for each column of B. Return None if the residual is not at round-off.

        A small pivot costs a few digits, which one step of iterative refinement wins back.
        """
        X = self._elimination.solve(B, self._remainder.solve)
        if self._is_at_round_off(B, X):
            return X
        X += self._elimination.solve(self._elimination.residuals(B, X), self._remainder.solve)
        return X if self._is_at_round_off(B, X) else None

    def _is_at_round_off(self, B: np.ndarray, X: np.ndarray) -> bool:
        """Tell whether ‖b - M x‖² ≤ ε² (‖x‖² + ‖b‖²) with a moderate x, for a mix of columns."""
        of_b, of_x, of_residual = self._elimination.squared_norms(B, X, column_weights(B.shape[1]))
        return of_residual <= ROUND_OFF**2 * (of_x + of_b) and of_x <= _GROWTH**2 * of_b


class _PivotedSolver:
    """MUMPS, or the user's PETSc solver, for the patches of one pattern."""

    def __init__(self, problem: CorrectorProblem, symmetric: bool, options: Options) -> None:
        upper = stores_upper_half(symmetric, options)
        self._matrix = SkeletonMatrix(problem.unknowns, upper)
        self._solver = SaddleSolver(self._matrix.csr, upper, options)
        self._assembled: bytes | None = None

    def solve(self, problem: CorrectorProblem) -> Corrector:
        """Return the corrector. The matrix is assembled only if it differs from the last."""
        scaling = problem.scaling()
        if self._assembled != problem.key.matrix:
            self._matrix.assemble(problem.halo.schur_addresses[problem.members], scaling)
            self._solver.values_changed()
            self._assembled = problem.key.matrix
        return self._solver.solve(problem, scaling)
