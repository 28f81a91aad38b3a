"""GMRES on the fine system, preconditioned with the LOD space and solves on the vertex stars."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_signlod.cells.discretization import Discretization
from dolfinx_signlod.solving.online import System
from dolfinx_signlod.support import memory, petsc, ragged
from dolfinx_signlod.support.errors import SignLODError, on_all_ranks
from dolfinx_signlod.support.parallel import exchange
from dolfinx_signlod.support.petsc import INDEX, SCALAR

_RESTART, _MAX_STEPS = 300, 600


def _stars(problem: Discretization) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return, for this rank's share of the coarse vertices, the dofs under the hat and its values."""
    layout, coarse = problem.layout, problem.coarse
    owner = np.zeros(len(coarse.x), dtype=np.int32)
    np.maximum.at(owner, coarse.cells, layout.owner[:, None])
    outbox = []
    parts = (
        coarse.cells[layout.cells].tolist(),
        layout.split(layout.dofs),
        layout.split(layout.fixed),
    )
    for cell, vertices, dofs, fixed in zip(problem.cells, *parts, strict=True):
        for vertex, hat in zip(vertices, cell.hats.T, strict=True):
            inside = (hat > 0) & ~fixed
            outbox.append((owner[vertex], (vertex, dofs[inside], hat[inside])))
    pieces: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for vertex, dofs, hat in exchange(problem.comm, outbox):
        pieces.setdefault(vertex, []).append((dofs, hat))
    stars = []
    for star in pieces.values():
        dofs, hat = map(np.concatenate, zip(*star, strict=True))
        dofs, first = np.unique(dofs, return_index=True)
        if len(dofs):
            stars.append((dofs, hat[first]))
    return stars


class _Preconditioner:
    """Solves on the stars, weighted with the hat functions, before and after the LOD solve."""

    def __init__(self, system: System, A: PETSc.Mat) -> None:
        self._system, self._A, problem = system, A, system.problem
        stars = _stars(problem)
        dofs = ragged.join([star[0] for star in stars], INDEX)
        self._hats = ragged.join([star[1] for star in stars], float)
        largest = max((len(star[0]) for star in stars), default=1)
        entries = len(dofs) * (40 + 4 * largest ** (1 - 1 / problem.coarse.dim - 1 / 6))
        memory.require(problem.comm, entries * SCALAR.itemsize, "the preconditioner for rtol")
        self._work, self._local = (
            A.createVecLeft(),
            PETSc.Vec().createSeq(len(dofs), comm=PETSc.COMM_SELF),
        )
        indices = PETSc.IS().createGeneral(dofs, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._work, indices, self._local, None)
        # All stars of a rank make one block diagonal matrix, which is factorized at once.
        distinct, columns = np.unique(dofs, return_inverse=True)
        own = A.createSubMatrices(PETSc.IS().createGeneral(distinct, comm=PETSc.COMM_SELF))[0]
        near = sp.csr_array(own.getValuesCSR()[::-1], shape=own.getSize())[columns].tocoo()
        star = np.repeat(np.arange(len(stars)), [len(star[0]) for star in stars])
        names, wanted = star * len(distinct) + columns, star[near.row] * len(distinct) + near.col
        found = np.minimum(np.searchsorted(names, wanted), len(names) - 1)
        same = names[found] == wanted
        blocks = sp.csr_array((near.data[same], (near.row[same], found[same])), (len(dofs),) * 2)
        options = {
            **petsc.direct(problem.symmetric),
            **petsc.SKIP_NULL_PIVOTS,
            "mat_mumps_icntl_7": 2,
        }
        with on_all_ranks(problem.comm):
            matrix = petsc.serial_matrix(blocks)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, problem.symmetric)
            self._ksp = petsc.create_solver(matrix, options) if stars else None

    def _add_stars(self, r: PETSc.Vec, y: PETSc.Vec) -> None:
        self._scatter.scatter(r, self._local)
        if self._ksp is not None:
            self._ksp.solve(self._local, self._local)
            self._local.array[:] *= self._hats
        self._scatter.scatter(self._local, y, addv=True, mode=PETSc.ScatterMode.REVERSE)

    def _add_lod(self, r: PETSc.Vec, y: PETSc.Vec) -> None:
        layout = self._system.problem.layout
        answer = self._system.solve(layout.load_by_cell(r.array_r))
        y.array[:] += layout.function_on_fine(answer.by_cell(self._system.basis))

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, y: PETSc.Vec) -> None:
        """Called by PETSc: set y to an approximation of A⁻¹ r."""
        y.zeroEntries()
        self._add_stars(r, y)
        for correct in (self._add_lod, self._add_stars):
            self._A.mult(y, self._work)
            self._work.aypx(-1, r)
            correct(self._work, y)


class FineSolver:
    """The Krylov solver of a space. It assembles the fine matrix, but never factorizes it."""

    def __init__(self, system: System) -> None:
        self._problem = system.problem
        self._A = self._problem.assemble(lambda cell: cell.values)
        options = {
            "ksp_type": "fgmres",
            "ksp_gmres_restart": _RESTART,
            "ksp_gmres_cgs_refinement_type": "refine_always",
            "pc_type": "none",
        }
        self._ksp = petsc.create_solver(self._A, options)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(_Preconditioner(system, self._A))

    def solve(self, f: np.ndarray, u: np.ndarray, rtol: float) -> tuple[np.ndarray, int]:
        """Improve `u`, which has the Dirichlet data, until ‖b - A u‖₂ ≤ rtol ‖b‖₂.

        `f` and `u` are by cell, and b is the load on the free dofs, less A times the Dirichlet
        data. Returns the solution by cell and the number of steps.
        """
        problem, layout = self._problem, self._problem.layout
        x, r = self._A.createVecs()

        def residual_norm(v: np.ndarray) -> float:
            r.array[:] = layout.on_fine(f - problem.matrix.apply(v)) * ~layout.owned_fixed
            return r.norm()

        size = residual_norm(u * layout.fixed)
        steps, before, reached = 0, np.inf, residual_norm(u)
        while reached > rtol * size:
            if steps >= _MAX_STEPS or not reached < before / 2:
                break
            self._ksp.setTolerances(0, rtol * size / 2, 1e300, _MAX_STEPS - steps)
            self._ksp.solve(r, x)
            u, steps = u + layout.by_cell(x.array_r), steps + self._ksp.getIterationNumber()
            before, reached = reached, residual_norm(u)
        if not reached <= rtol * size:
            raise SignLODError(
                f"GMRES did not reach rtol={rtol:g}: the relative residual is {reached / size:.2g} "
                f"after {steps} steps. If that is near round-off, ask for less. Otherwise the "
                "space is resonant or the problem ill-posed: try another coarse mesh or more "
                "layers, or a direct fine solve."
            )
        return u, steps
