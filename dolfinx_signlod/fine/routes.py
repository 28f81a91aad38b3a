"""Solving the fine system by the fastest method, or "route", and by the others if that fails.

In 2D, and for a small problem in 3D, a factorization of A takes no longer than setting up
multigrid. Otherwise the Krylov solver comes first, and has about the time that the factorization
would take. A problem without a σ is always factorized. Every route is judged by its true residual.
"""

from contextlib import suppress

import numpy as np
from tqdm import tqdm

from dolfinx_signlod.base import SCALAR, Options, SignLODError, log
from dolfinx_signlod.base.errors import FactorizationError, OutOfMemory
from dolfinx_signlod.base.solvers import Solver
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.corners import least_critical_loss
from dolfinx_signlod.fine import factorization
from dolfinx_signlod.fine.multigrid import MultigridSolver, Solve
from dolfinx_signlod.fine.system import Excess, FineSystem

#: In 3D, the factorization takes as long as (dofs / this number) Krylov steps.
_DOFS_PER_STEP = 150
#: A metal takes about this many Krylov steps. With time for fewer, the Krylov solver is not tried.
_FEWEST_STEPS = 80
#: A contrast near the critical interval of a corner takes about this many, over the loss angle.
_STEPS_AT_A_CORNER = 75
#: With time for this many steps, the Krylov solver is tried whatever the contrast.
_ALWAYS_ENOUGH = 1500
#: The limit even if there are no factors to fall back on.
_MOST_STEPS = 3000
#: The most rounds of iterative refinement. A useful round gains a digit or more.
_MOST_ROUNDS = 8


def choose_routes(system: FineSystem, solves: int) -> tuple[list[str], int]:
    """Return the routes in the order in which to try them, and the most Krylov steps. Collective.

    One factorization would replace `solves` Krylov solves, so each gets only its part of that time.
    A periodic direction has to be cut twice, and three periodic directions make the factorization
    about four times as slow.
    """
    fine = system.fine
    if not fine.is_diffusion:  # we know no iterative solver for Maxwell's equations with a metal
        return ["direct"], 0
    if not factorization.fits(system):
        return ["multigrid", "direct"], _MOST_STEPS
    periodic_directions = len(fine.lattice.vectors) if fine.lattice else 0
    steps = fine.size * (1 + periodic_directions) // _DOFS_PER_STEP // solves
    if fine.dim == 3 and steps >= _FEWEST_STEPS and steps >= _steps_for_corners(system.sigma):
        return ["multigrid", "direct"], min(steps, _MOST_STEPS)
    return ["direct", "multigrid"], _MOST_STEPS


def _steps_for_corners(sigma: Coefficient | None) -> float:
    """Return about how many Krylov steps the corners of the interface cause. Collective."""
    if sigma is None or not sigma.changes_sign:
        return 0
    return _STEPS_AT_A_CORNER / max(least_critical_loss(sigma), _STEPS_AT_A_CORNER / _ALWAYS_ENOUGH)


class FineSolver:
    """Solves one system for any number of loads. All methods are collective.

    Attributes:
        system: The fine system.
        steps: The Krylov steps and back-substitutions of the last solve.
        bar: A progress bar that shows the route and its steps, if the caller has set one.
    """

    def __init__(
        self,
        system: FineSystem,
        lod: Solve | None = None,
        solves: int = 1,
        petsc_options: Options | None = None,
    ) -> None:
        """Choose the order of the routes. None is set up before it is needed.

        Args:
            system: The fine system.
            lod: The solve of an LOD space, for the preconditioner of `MultigridSolver`.
            solves: How many loads there will be.
            petsc_options: The user's own solver, which is then the only route.
        """
        self.system = system
        self.steps = 0
        self.bar: tqdm | None = None
        self._lod = lod
        self._options = petsc_options or {}
        self._routes, self._most_steps = choose_routes(system, solves)
        if self._options:
            self._routes = ["petsc_options"]
        self._solvers: dict[str, Solver | MultigridSolver] = {}

    def __str__(self) -> str:
        """Say how the last load was solved."""
        return f"the route {self.route} in {self.steps} step{'s' * (self.steps != 1)}"

    @property
    def route(self) -> str:
        """The route that has served the last load, and that the next one starts with."""
        return self._routes[0]

    @property
    def has_factors(self) -> bool:
        """Whether that route is a factorization, so that a further solve costs little."""
        return self.route == "direct"

    def succeeded_by(self, system: FineSystem, solves: int) -> "FineSolver":
        """Return a solver for a system with the same pattern. This one is used up.

        If it has factors, the new one takes over their analysis.
        """
        solver = self._solvers.get(self.route)
        successor = FineSolver(system, solves=solves)
        is_alike = system.is_symmetric == self.system.is_symmetric
        if is_alike and isinstance(solver, Solver):
            with suppress(SignLODError):  # then the successor starts afresh
                solver.take_entries(system.A)
                successor._routes = self._routes
                successor._solvers[self.route] = solver
        return successor

    def solve(self, b: np.ndarray, rtol: float, guess: np.ndarray | None = None) -> np.ndarray:
        """Return the x whose residual passes `FineSystem.excess_over`.

        Args:
            b: The load at the owned dofs, with zero at the Dirichlet dofs.
            rtol: The relative residual to reach.
            guess: A first guess, with zero at the Dirichlet dofs.

        Raises:
            FactorizationError: If no route gets there.
        """
        null_space = self.system.null_space
        self.steps = 0
        x = self.solve_anchored(b, rtol, guess)
        if not null_space.has_weak_load:
            return x
        return null_space.release(b, x, self.solve_anchored(null_space.weak_load, rtol))

    def solve_anchored(
        self, b: np.ndarray, rtol: float, guess: np.ndarray | None = None
    ) -> np.ndarray:
        """Do as `solve`, but leave the anchor of each loose part in the matrix.

        The load is scaled by a power of 2, so that the squares in its norms cannot underflow.
        """
        largest = max(self.system.fine.comm.allgather(np.abs(b).max(initial=0)))
        if largest < np.finfo(float).tiny:
            return np.zeros(len(b), SCALAR)
        scale = 2.0 ** np.frexp(largest)[1]
        x = np.zeros(len(b), SCALAR) if guess is None else guess / scale
        return scale * self._try_routes(b / scale, rtol, x)

    def _try_routes(self, b: np.ndarray, rtol: float, x: np.ndarray) -> np.ndarray:
        system = self.system
        comm = system.fine.comm
        excess = system.excess_over(b, rtol)
        refusal = ""
        for route in self._routes:
            try:
                x, converged = self._refine(route, b, x, excess)
            except SignLODError as error:
                if isinstance(error, OutOfMemory) and not system.fine.is_diffusion:
                    raise
                converged = False
                refusal = f" {error}"
            if converged and rtol > np.finfo(float).eps:  # b itself is known no better
                self._routes.remove(route)
                self._routes.insert(0, route)
                return x
            log(comm, f"The route {route} has failed.{refusal}")
        own_solver = "the solver in petsc_options does not suit it, or " if self._options else ""
        causes = (
            "as at a critical contrast or an eigenfrequency: change the data, or add a loss "
            "(Im sigma > 0)"
        )
        if not system.fine.is_diffusion:
            causes = (
                "as at an eigenfrequency, or where nothing fixes a rigid motion, a pressure or a "
                "gradient: add a Dirichlet condition or a loss. Maxwell's equations are so at a "
                "very low frequency: solve for the quasistatic potential"
            )
        raise FactorizationError(
            f"The fine solve did not reach rtol={rtol:g}: the relative residual is "
            f"{rtol * excess(b - system.apply(x)):.2g} after {self.steps} steps. If that is near "
            f"round-off, ask for less. Otherwise {own_solver}the problem is singular or nearly so, "
            f"{causes}.{refusal}"
        )

    def approximate(self, r: np.ndarray, rtol: float) -> np.ndarray:
        """Return about A⁻¹ r for the anchored matrix, or NaN.

        With factors it is one back-substitution. Otherwise it has the relative residual `rtol`, or
        √rtol if round-off stalls the iteration before that.
        """
        if self.has_factors and isinstance(solver := self._solvers.get("direct"), Solver):
            return solver.solve(r)
        for tolerance in (rtol, rtol**0.5):
            with suppress(FactorizationError):
                return self.solve_anchored(r, tolerance)
        return np.full(len(r), np.nan, SCALAR)

    def approximate_block(self, block: np.ndarray, rtol: float) -> np.ndarray:
        """Do as `approximate` for each row of a block."""
        solver = self._solver("direct") if self.has_factors else None
        if isinstance(solver, Solver) and len(block) > 1 and not solver.has_failed:
            return solver.solve_block(block).copy()
        return np.array([self.approximate(r, rtol) for r in block])

    def _refine(
        self, route: str, b: np.ndarray, x: np.ndarray, excess: Excess
    ) -> tuple[np.ndarray, bool]:
        """Correct x while that lowers its residual. Returns x, and whether it is good.

        At a high contrast, rounding x to double precision alone can leave a residual above rtol.
        So the test is of r - A c, the residual that x + c has before that sum is rounded. After the
        first round, which is usually the last, the products are the precise ones.
        """
        apply = self.system.apply
        for _ in range(_MOST_ROUNDS):
            r = b - apply(x) if self.system.fine.comm.allreduce(int(x.any())) else b
            before = excess(r)
            if before <= 1:
                return x, True
            if self.bar is not None:
                self.bar.set_postfix_str(f"route {route}", refresh=False)
                self.bar.update(0)
            solver = self._solver(route)
            if isinstance(solver, MultigridSolver):
                solver.bar = self.bar
                correction, steps = solver.solve(r, excess)
            else:
                correction = solver.solve(r)
                steps = solver.ksp.getIterationNumber()
            self.steps += steps
            after = excess(r - apply(correction))
            if after < before:
                x = x + correction
            if after <= 1:
                return x, True
            if not after < before / 2 or (isinstance(solver, MultigridSolver) and solver.gave_up):
                break
            apply = self.system.apply_precisely
        return x, False

    def _solver(self, route: str) -> Solver | MultigridSolver:
        if route not in self._solvers:
            if route == "multigrid":
                self._solvers[route] = MultigridSolver(self.system, self._most_steps, self._lod)
            else:
                self._solvers[route] = factorization.factorize(self.system, self._options)
        return self._solvers[route]
