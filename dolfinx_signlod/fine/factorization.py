"""The routes that are one solver of PETSc: the factorization with MUMPS, and the user's own."""

from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import Options, memory, petsc
from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.base.solvers import create_solver, direct, refactorize
from dolfinx_signlod.fine.system import Excess, FineSystem

#: The approximate minimum fill ordering. In 2D, nested dissection costs more than it saves.
_AMF = 2
_REMEDY = "Use more nodes or fewer dofs."


def fits(system: FineSystem) -> bool:
    """Tell whether the factors should fit in memory. Collective.

    For n dofs in about a square, a triangular factor has some 7 n log₂ n entries, and in about a
    cube some 20 n^(4/3).
    """
    fine = system.fine
    dofs = system.A.size[0]
    per_dof = 20 * dofs ** (1 / 3) if fine.dim == 3 else 7 * np.log2(dofs)
    triangles = 1 if system.is_symmetric else 2
    size = dofs * per_dof * triangles * petsc.SCALAR.itemsize
    return size / fine.comm.size < memory.room(fine.comm)


def mumps_options(system: FineSystem) -> dict[str, Any]:
    """Return the options for the factorization of a system, or of a part of it. Collective."""
    options = direct(system.is_symmetric)
    if system.fine.dim < 3:
        options["mat_mumps_icntl_7"] = _AMF
    return options


def substitute(ksp: PETSc.KSP, r: np.ndarray) -> np.ndarray:
    """Solve with a solver that is set up. The result is NaN if it has failed. Collective."""
    x, load = ksp.getOperators()[0].createVecs()
    load.array[:] = r
    ksp.solve(load, x)
    result = x.array_r.copy()
    if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
        result[:] = np.nan
    x.destroy()
    load.destroy()
    return result


class DirectSolver:
    """The pivoted LDLᵀ or LU factors of one system. All methods are collective."""

    def __init__(self, system: FineSystem) -> None:
        """Factorize, or raise a `SignLODError` if there is not enough memory."""
        options = mumps_options(system)
        if not (system.fine.is_diffusion and fits(system)):  # MUMPS stops at this limit
            megabytes = int(memory.room(system.fine.comm) / 1e6)
            options["mat_mumps_icntl_23"] = max(1, megabytes)
        system.A.setOption(PETSc.Mat.Option.SYMMETRIC, system.is_symmetric)
        self._factorize = partial(create_solver, options=options, remedy=_REMEDY)
        self._ksp = self._factorize(system.A)

    def take_entries(self, A: PETSc.Mat) -> None:
        """Factorize a matrix with the same pattern."""
        A.copy(self._ksp.getOperators()[0], PETSc.Mat.Structure.SAME)
        self._ksp = refactorize(self._ksp, self._factorize)

    def solve(self, r: np.ndarray, excess: Excess) -> tuple[np.ndarray, int]:
        """Return A⁻¹ r, whatever the tolerance, as one step. It is NaN if A is singular."""
        return substitute(self._ksp, r), 1

    def solve_block(self, block: np.ndarray) -> np.ndarray:
        """Return A⁻¹ times each row of a block. MUMPS then reads its factors only once."""
        A = self._ksp.getOperators()[0]
        arrays = np.array(block, petsc.SCALAR), np.full(block.shape, np.nan, petsc.SCALAR)
        sizes = A.sizes[0], (PETSc.DECIDE, len(block))
        loads, solutions = (PETSc.Mat().createDense(sizes, array=x.T, comm=A.comm) for x in arrays)
        if not self._ksp.getPC().getFailedReason():
            self._ksp.matSolve(loads, solutions)
        loads.destroy()
        solutions.destroy()
        return arrays[1]


class UserSolver:
    """The solver that `petsc_options` describe, as in `LinearProblem`. Collective."""

    def __init__(self, system: FineSystem, options: Options) -> None:
        system.A.setOption(PETSc.Mat.Option.SYMMETRIC, system.is_symmetric)
        self._ksp = create_solver(system.A, options, _REMEDY)

    def solve(self, r: np.ndarray, excess: Excess) -> tuple[np.ndarray, int]:
        """Return the solution to the solver's own tolerance, and the number of its steps."""
        try:
            return substitute(self._ksp, r), self._ksp.getIterationNumber()
        except PETSc.Error as error:
            raise FactorizationError(f"PETSc said: {error}") from error
