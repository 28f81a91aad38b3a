"""Solving the fine system by the fastest route, and by the others if that fails.

In 2D, and for a small problem in 3D, a factorization of A takes no longer than setting up
multigrid. Otherwise the Krylov solver comes first, and has about the time that the factorization
would take. On several ranks in 2D, a factorization by substructures goes before that of the whole
matrix. Whichever runs, the true residual decides.
"""

from contextlib import suppress

import numpy as np

from dolfinx_signlod.base.errors import FactorizationError, SignLODError
from dolfinx_signlod.fine import factorization, substructures
from dolfinx_signlod.fine.factorization import DirectSolver
from dolfinx_signlod.fine.multigrid import MultigridSolver, Solve
from dolfinx_signlod.fine.substructures import SubstructureSolver
from dolfinx_signlod.fine.system import FineSystem

type _Solver = DirectSolver | SubstructureSolver | MultigridSolver

#: In 3D, the factorization takes as long as one Krylov step for every so many dofs.
_DOFS_PER_STEP = 150
#: With time for fewer steps than this, the Krylov solver is not worth a try.
_FEWEST_STEPS = 80
#: The limit even if there are no factors to fall back on.
_MOST_STEPS = 3000
#: How often a route may start again from the true residual.
_MOST_ROUNDS = 6


class FineSolver:
    """Solves one system for any number of loads. All methods are collective."""

    def __init__(self, system: FineSystem, lod: Solve | None = None, solves: int = 1) -> None:
        """Choose the order of the routes. None is set up before it is needed.

        Args:
            system: The fine system.
            lod: The solve of an LOD space, for the preconditioner of `MultigridSolver`.
            solves: How many Krylov solves the factors would replace. These share the time that
                the factorization would take.
        """
        self.system = system
        self._lod = lod
        self._most_steps = _MOST_STEPS
        self._routes = ["multigrid", "direct"]
        if factorization.fits(system):
            steps_per_solve = _steps_in_time_of_factorization(system) // solves
            if steps_per_solve < _FEWEST_STEPS:
                self._routes.reverse()
                if substructures.suits(system):
                    self._routes.insert(0, "substructures")
            else:
                self._most_steps = min(steps_per_solve, _MOST_STEPS)
        self._solvers: dict[str, _Solver] = {}

    @property
    def has_factors(self) -> bool:
        """Whether a further load costs a back-substitution only."""
        return self._routes[0] != "multigrid"

    def succeeded_by(self, system: FineSystem, solves: int) -> "FineSolver":
        """Return a solver for a system with the same pattern. This one is used up.

        If it has factors, the new one takes over their analysis.
        """
        route = self._routes[0]
        solver = self._solvers.get(route)
        successor = FineSolver(system, solves=solves)
        is_alike = system.is_symmetric == self.system.is_symmetric
        if is_alike and not isinstance(solver, MultigridSolver | None):
            with suppress(SignLODError):  # then the successor starts afresh
                solver.take_entries(system.A)
                successor._routes = self._routes
                successor._solvers[route] = solver
        return successor

    def solve(self, b: np.ndarray, x: np.ndarray, rtol: float) -> tuple[np.ndarray, int]:
        """Improve x until ‖S (b - A x)‖₂ ≤ rtol ‖S b‖₂, with the row weights S of the system.

        Args:
            b: The load at the owned dofs, with zero at the Dirichlet dofs.
            x: The first guess, likewise.
            rtol: The relative residual to reach.

        Returns:
            The solution, and the number of Krylov steps and back-substitutions.

        Raises:
            FactorizationError: If no route gets there.
        """
        system = self.system
        size = system.norm(b)
        if size == 0:
            return np.zeros_like(x), 0
        steps = 0
        refusal = ""
        for route in self._routes:
            try:
                x, own_steps, converged = self._refine(route, b, x, rtol)
            except SignLODError as error:
                refusal = f" {error}"
                continue
            steps += own_steps
            if converged:
                self._routes.remove(route)
                self._routes.insert(0, route)  # the next load starts with what has worked
                return x, steps
            if route == "substructures":
                del self._solvers[route]  # which leaves its memory to the next factorization
        reached = system.norm(b - system.apply(x)) / size
        raise FactorizationError(
            f"The fine solve did not reach rtol={rtol:g}: the relative residual is {reached:.2g} "
            f"after {steps} steps. If that is near round-off, ask for less. Otherwise the problem "
            "is singular or nearly so, as at a critical contrast or an eigenfrequency: change the "
            f"data, or add a loss (Im sigma > 0).{refusal}"
        )

    def _refine(
        self, route: str, b: np.ndarray, x: np.ndarray, rtol: float
    ) -> tuple[np.ndarray, int, bool]:
        """Correct x while that lowers its residual. Returns x, the steps, and whether it is good.

        At a high contrast, round-off in the product A x can exceed rtol. The factors tell the error
        of x then, since their correction is that error, and it is held to rtol instead.
        """
        system = self.system
        tolerance = rtol * system.norm(b)
        r = b - system.apply(x)
        reached = system.norm(r)
        steps = 0
        for _ in range(_MOST_ROUNDS):
            if reached <= tolerance:
                break
            solver = self._solver(route)
            correction, own_steps = solver.solve(r, tolerance)
            steps += own_steps
            new_r = b - system.apply(x + correction)
            new_reached = system.norm(new_r)
            if not new_reached < reached / 2:  # it has stalled
                is_exact = route != "multigrid" and system.norm(correction) <= rtol * system.norm(x)
                if new_reached < reached:
                    x = x + correction
                return x, steps, is_exact or new_reached <= tolerance
            x = x + correction
            r = new_r
            reached = new_reached
            if isinstance(solver, MultigridSolver) and solver.gave_up:
                break
        return x, steps, reached <= tolerance

    def _solver(self, route: str) -> _Solver:
        if route not in self._solvers:
            if route == "direct":
                self._solvers[route] = DirectSolver(self.system)
            elif route == "substructures":
                self._solvers[route] = SubstructureSolver(self.system)
            else:
                self._solvers[route] = MultigridSolver(self.system, self._most_steps, self._lod)
        return self._solvers[route]


def _steps_in_time_of_factorization(system: FineSystem) -> int:
    """Estimate how many Krylov steps take as long as the factorization.

    A periodic direction has to be cut twice, and three of them make the factorization about four
    times as slow.
    """
    fine = system.fine
    if fine.dim < 3:
        return 0
    periodic_directions = len(fine.lattice.vectors) if fine.lattice else 0
    return system.A.size[0] * (1 + periodic_directions) // _DOFS_PER_STEP
