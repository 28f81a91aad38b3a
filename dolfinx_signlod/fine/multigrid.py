"""A Krylov solver for the fine system, with algebraic multigrid on its energy matrix E.

It is MINRES for a real symmetric A, unless a penalty would dominate the norm that MINRES minimizes.
For a complex symmetric A it is COCG, which needs no restarts. Otherwise it is GMRES, preconditioned
from the left. E knows nothing of waves, so for a wave problem an LOD space can add its solve: with
the multigrid cycle B, the preconditioner is then

    x = B r,    x ← x + LOD(r - A x),    x ← x + B (r - A x).
"""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.base import ROUND_OFF, SCALAR
from dolfinx_signlod.base.solvers import GAMG, Solver
from dolfinx_signlod.fine.system import Excess, FineSystem

type Solve = Callable[[np.ndarray], np.ndarray]

_CYCLE = {
    "ksp_type": "preonly",
    **GAMG,
    "mg_levels_ksp_max_it": 1,  # more Krylov steps than with two, in half the time
    "pc_gamg_aggressive_square_graph": "false",  # squaring it does not get faster on more ranks
}
#: For a higher degree, larger coarse levels save a third of the time.
_FOR_HIGHER_DEGREES = {"pc_gamg_aggressive_coarsening": 0}
#: Restarts slow GMRES down on an indefinite matrix, so it keeps more vectors than PETSc's 30.
_RESTART = 100
#: The rate of convergence is often poor at first. It is judged from this step on, or once a quarter
#: of the steps are used.
_FIRST_JUDGED = 100
#: If the true residual was still too large, it is computed again when it should have fallen to this
#: fraction of its limit.
_AIM = 0.4
#: If the true residual stays above this fraction of its last value, round-off has stalled it.
_STALLED = 0.9

_REASON = PETSc.KSP.ConvergedReason


class MultigridSolver:
    """The Krylov solver of one system. All methods are collective.

    Attributes:
        gave_up: Whether the last solve was too slow to end within its steps.
        bar: A progress bar that counts the steps, if the caller has set one.
    """

    def __init__(self, system: FineSystem, most_steps: int, lod: Solve | None = None) -> None:
        """Set up the multigrid cycle. `lod` solves for a load on the owned dofs."""
        self.bar: tqdm | None = None
        self.gave_up = False
        self._system = system
        self._most_steps = most_steps
        self._lod = lod
        system.E.setOption(PETSc.Mat.Option.SPD, True)
        options = _CYCLE | (_FOR_HIGHER_DEGREES if system.fine.degree > 1 else {})
        self._cycle = Solver(system.E, options)

    def solve(self, r: np.ndarray, excess: Excess) -> tuple[np.ndarray, int]:
        """Aim for an x whose residual r - A x has no excess. Returns x and the number of steps."""
        if self._system.is_symmetric and not (self._system.is_real or self._lod):
            return self._solve_by_cocg(r, excess)
        return self._solve_by_petsc(r, excess)

    def _solve_by_cocg(self, r: np.ndarray, excess: Excess) -> tuple[np.ndarray, int]:
        """Run conjugate gradients with the product xᵀy, and return the best iterate.

        PETSc has them too, but stops as soon as it finds that A is indefinite.
        """
        system = self._system
        comm = system.fine.comm
        r = r.astype(SCALAR)
        x = np.zeros_like(r)
        direction = np.zeros_like(r)
        best = x
        first = least = excess(r)
        rho = 1.0
        for step in range(1, self._most_steps + 1):
            self._count_step()
            smoothed = self._cycle.solve(r)
            last_rho = rho
            rho = comm.allreduce(r @ smoothed)
            direction = smoothed + rho / last_rho * direction
            image = system.apply(direction)
            curvature = comm.allreduce(direction @ image)
            if not (rho and curvature):
                break
            x = x + rho / curvature * direction
            r -= rho / curvature * image
            if (present := excess(r)) < least:
                best = x
                least = present
            if least <= max(_AIM, ROUND_OFF * first):
                self.gave_up = False
                return best, step
            if _is_too_slow(first / least, first / _AIM, step, self._most_steps):
                break
        self.gave_up = True
        return best, step

    def _solve_by_petsc(self, r: np.ndarray, excess: Excess) -> tuple[np.ndarray, int]:
        """Run MINRES or GMRES.

        PETSc's MINRES stops when the norm of x reaches 6.7e7, whatever the units. So the load is
        scaled to the norm 1, in the dual of the energy.

        An exception in a callback, such as Ctrl-C, leaves a PETSc solver with locked vectors. So
        each call has a solver of its own.
        """
        x, load = self._system.A.createVecs()
        load.array[:] = r
        self._cycle.ksp.getPC().apply(load, x)
        size = abs(load.dot(x)) ** 0.5
        load.scale(1 / size)

        def excess_of(x: np.ndarray) -> float:
            return excess(r - self._system.apply(size * x))

        ksp = self._create_ksp()
        ksp.setConvergenceTest(_Progress(excess_of, excess(r), self._most_steps).judge)
        try:
            ksp.solve(load, x)
        except PETSc.Error as error:
            raise error.__cause__ or error from None
        self.gave_up = ksp.getConvergedReason() == _REASON.DIVERGED_MAX_IT
        result = size * x.array_r, ksp.getIterationNumber()
        for finished in (ksp, x, load):
            finished.destroy()
        return result

    def _count_step(self) -> None:
        if self.bar is not None:
            self.bar.update()

    def _create_ksp(self) -> PETSc.KSP:
        system = self._system
        ksp = PETSc.KSP().create(system.A.comm)
        ksp.setOperators(system.A)
        ksp.setTolerances(max_it=self._most_steps)
        if system.is_symmetric and system.is_real and not (system.has_penalties or self._lod):
            ksp.setType("minres")
        else:
            ksp.setType("gmres")
            ksp.setGMRESRestart(_RESTART)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(SimpleNamespace(apply=self._precondition))
        return ksp

    def _precondition(self, pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
        """Called by PETSc: apply the preconditioner to r."""
        self._count_step()
        cycle = self._cycle.ksp.getPC()
        cycle.apply(r, x)
        if self._lod is None:
            return
        smoothed = x.array_r.copy()
        corrected = smoothed + self._lod(r.array_r - self._system.apply(smoothed))
        rest = r.duplicate()
        rest.array[:] = r.array_r - self._system.apply(corrected)
        cycle.apply(rest, x)
        rest.destroy()
        x.array[:] += corrected


def _is_too_slow(gained: float, needed: float, step: int, most_steps: int) -> bool:
    """Tell whether, at the rate so far, a residual would not fall by the needed factor in time."""
    is_judged = step >= min(_FIRST_JUDGED, most_steps / 4)
    return is_judged and np.log(gained) * most_steps < np.log(needed) * step


class _Progress:
    """Ends a Krylov solve when its true residual is small enough, or will not be so in time.

    The solver itself knows only the preconditioned residual. That tells when to "look", which means
    to compute the true one.
    """

    def __init__(self, excess_of: Excess, excess: float, most_steps: int) -> None:
        """`excess_of` tests the residual of an iterate, and `excess` is its result at the start."""
        self._excess_of = excess_of
        self._excess = excess  # at the last look
        self._most_steps = most_steps
        self._has_looked = False
        self._first = 0.0  # the solver's norm at the start
        self._target = 0.0  # the solver's norm at which to look next

    def judge(self, ksp: PETSc.KSP, step: int, norm: float) -> int:
        """Called by PETSc after each step: return why to stop, if so."""
        if not np.isfinite(norm):
            return _REASON.DIVERGED_NANORINF
        if not self._first:
            self._first = norm
            self._target = norm * max(1 / self._excess, ROUND_OFF)
        if norm <= self._target:
            return self._look(ksp, norm)
        if _is_too_slow(self._first / norm, self._first / self._target, step, self._most_steps):
            return _REASON.DIVERGED_MAX_IT
        return _REASON.ITERATING

    def _look(self, ksp: PETSc.KSP, norm: float) -> int:
        """Compute the true residual. Return why to stop, or set the target for the next look."""
        before = self._excess
        x = ksp.buildSolution()
        self._excess = self._excess_of(x.array_r)
        x.destroy()
        if self._excess <= 1:
            return _REASON.CONVERGED_ATOL
        if self._has_looked and not self._excess < _STALLED * before:
            return _REASON.DIVERGED_BREAKDOWN
        self._has_looked = True
        self._target = norm * _AIM / self._excess
        return _REASON.ITERATING
