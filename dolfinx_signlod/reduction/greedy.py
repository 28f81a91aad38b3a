"""Enriching a reduced basis until the Galerkin solution of every value is good enough.

A factorization costs as much as dozens of solves with it, so each one is put to much use. With
the factors of A(μ*) for the worst value μ*, a round adds the vectors

    A(μ*)⁻¹ r(μ)

for the residuals r of the worst values μ. The first makes the solution for μ* exact. If A has two
terms, as in quasistatics, the rounds build the Krylov space that serves all values at once.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_signlod.reduction.basis import ReducedBasis, ReducedSolutions
from dolfinx_signlod.reduction.fields import Fields
from dolfinx_signlod.reduction.problem import SweptProblem, relative_residuals
from dolfinx_signlod.reduction.system import AffineSystem
from dolfinx_signlod.solving.fine_solver import FineSolver
from dolfinx_signlod.solving.mean_zero import MeanZero
from dolfinx_signlod.support import memory
from dolfinx_signlod.support.errors import SignLODError
from dolfinx_signlod.support.petsc import SCALAR

#: By dimension, how many vectors a factorization gives before the next one is made.
_VECTORS_PER_FACTORIZATION = {1: 8, 2: int(os.environ.get("VPF", 32)), 3: 96}
#: The most vectors in one round.
_BLOCK = int(os.environ.get("BLK", 8))
#: A residual is passed over if the others of its round leave less than this share of the largest.
_INDEPENDENT = float(os.environ.get("IND", 0.03))
#: Beyond this size, the small systems of a round take longer than fine solves would.
_MOST_VECTORS = 400
#: The sketched residual must be this far below rtol, so that the true one is below it too.
_MARGIN = 0.6
_SCALED = float(os.environ.get("SC", 0.3))
#: The relative residual of each solve with A(μ*).
_INNER_RTOL = 1e-6


class Enriched(NamedTuple):
    """The best Galerkin solutions, and how hard each was to get."""

    fields: Fields
    is_good: np.ndarray
    sizes: np.ndarray  # of the basis when the value became good


class Greedy:
    """The state of the enrichment. All methods are collective."""

    def __init__(
        self, problem: SweptProblem, system: AffineSystem, basis: ReducedBasis, rtol: float
    ) -> None:
        count = problem.parameters.count
        self._problem = problem
        self._system = system
        self._basis = basis
        self._rtol = rtol
        self._coefficients = np.zeros((count, 0), SCALAR)
        self._sizes = np.zeros(count, dtype=int)
        self._is_good = np.zeros(count, dtype=bool)
        self._pending = np.arange(count)
        self._load_norms = np.linalg.norm(basis.solve(self._pending).residuals, axis=1)
        self._update()

    def run(self, mean_zero: MeanZero | None, on_round: Callable[[int], object]) -> Enriched:
        """Enrich until all values are good or given up. `on_round` is told how many are good."""
        problem = self._problem
        memory_for = memory.room(problem.fine.comm) / 4 / SCALAR.itemsize
        dofs_a_rank = problem.fine.V.dofmap.index_map.size_global / problem.fine.comm.size
        most_vectors = min(_MOST_VECTORS, memory_for / dofs_a_rank)
        tried: set[int] = set()
        while len(self._pending) and self._basis.size < most_vectors:
            worst = self._pending[self._worst(is_first=not tried)]
            if worst not in tried:
                tried.add(worst)
                try:
                    system = problem.matrices(worst).into_system(problem.fixed, mean_zero)
                    self._enrich_with(FineSolver(system, many_loads=True), worst, on_round)
                    continue
                except SignLODError:
                    pass
            self._keep(self._pending != worst)
        fields = Fields(self._basis.vectors, self._coefficients)
        return Enriched(fields, self._is_good, self._sizes)

    def _worst(self, is_first: bool) -> int:
        return len(self._pending) // 2 if is_first else int(self._excess.argmax())

    def _enrich_with(self, solver: FineSolver, own: int, on_round: Callable[[int], object]) -> None:
        """Go through the rounds of the solver for the value `own`."""
        chosen = np.flatnonzero(self._pending == own)
        last_size = self._basis.size + _VECTORS_PER_FACTORIZATION[self._problem.fine.dim]
        while True:
            fields = self._solutions.coefficients[chosen] @ self._basis.vectors
            residuals = self._system.residuals(self._pending[chosen], fields)
            corrections = [solver.solve(r, np.zeros_like(r), _INNER_RTOL)[0] for r in residuals]
            added = self._basis.extend(np.array(corrections))
            self._update()
            if os.environ.get("V"):
                print(own, self._basis.size, len(self._pending), self._excess.max(initial=0))
            on_round(int(self._is_good.sum()))
            if not (added and len(self._pending) and solver.has_factors):
                return
            if self._basis.size >= last_size:
                return
            chosen = self._most_independent()

    def _most_independent(self) -> np.ndarray:
        """Choose pending values whose residuals are large, and unlike each other."""
        residuals = self._solutions.residuals
        lengths = np.linalg.norm(residuals, axis=1)
        weighted = residuals * (self._excess / np.where(lengths > 0, lengths, 1))[:, None]
        R, order = scipy.linalg.qr(weighted.T, mode="r", pivoting=True)
        sizes = np.abs(R.diagonal()[:_BLOCK])
        chosen = order[: np.count_nonzero(sizes >= _INDEPENDENT * sizes[0])]
        return self._problem.fine.comm.bcast(chosen)

    def _update(self) -> None:
        """Solve for the pending values in the present basis, and retire those that are good."""
        pending = self._pending
        self._solutions = solutions = self._basis.solve(pending)
        growth = self._basis.size - self._coefficients.shape[1]
        self._coefficients = np.pad(self._coefficients, [(0, 0), (0, growth)])
        self._coefficients[pending] = solutions.coefficients
        self._sizes[pending] = self._basis.size

        of_load = relative_residuals(
            np.linalg.norm(solutions.residuals, axis=1), self._load_norms[pending]
        )
        of_field = relative_residuals(
            np.linalg.norm(solutions.scaled_residuals, axis=1), solutions.energies
        )
        self._excess = np.maximum(of_load / _MARGIN, of_field / _SCALED) / self._rtol
        self._is_good[pending] = self._excess <= 1
        self._keep(self._excess > 1)

    def _keep(self, mask: np.ndarray) -> None:
        self._pending = self._pending[mask]
        self._excess = self._excess[mask]
        self._solutions = ReducedSolutions._make(array[mask] for array in self._solutions)
