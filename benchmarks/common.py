"""What the benchmarks share: meshes and forms, DOLFINx's solvers as peers, errors and timing."""

import gc
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.common import timing
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import Delaunay

from dolfinx_signlod.base.reporting import PREFIX
from dolfinx_signlod.problems import Problem

COMM = MPI.COMM_WORLD
#: The package's timers.
PHASES = ("reading", "assembly", "condensation", "patches", "basis", "coarse", "check")


class Forms(NamedTuple):
    """A problem a(u, v) = L(v) with its Dirichlet conditions."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]

    def direct(self, factorization: str = "lu") -> LinearProblem:
        """Return DOLFINx's solver with MUMPS. The factorization is "lu", or "cholesky" for LDLᵀ."""
        options = {"ksp_type": "preonly", "pc_type": factorization}
        options |= {"pc_factor_mat_solver_type": "mumps", "ksp_error_if_not_converged": "true"}
        return LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="direct_", petsc_options=options
        )

    def minres(self) -> LinearProblem:
        """Return DOLFINx's solver with MINRES and GAMG on the Laplacian.

        It stops when the preconditioned residual has fallen by 1e-8. The true one is larger.
        A complex problem is not Hermitian, and gets GMRES.
        """
        v, u = self.a.arguments()
        options = {
            "ksp_type": "minres" if default_scalar_type is np.float64 else "gmres",
            "ksp_rtol": 1e-8,
            "ksp_error_if_not_converged": "true",
            "pc_type": "gamg",
            "pc_use_amat": "false",
        }
        return LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            P=ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            petsc_options_prefix="minres_",
            petsc_options=options,
        )


def forms(fine: mesh.Mesh, sigma: Callable[[np.ndarray], np.ndarray]) -> Forms:
    """Return -div(σ ∇u) = 1 with u = 0 on the boundary. σ is sampled at the cells' midpoints."""
    problem = Problem("", sigma, f=lambda x: np.ones(x.shape[1]), exact=None, symmetrization="auto")
    return Forms(*problem.forms(fine))


def create_mesh(kind: str, n: int) -> mesh.Mesh:
    """Return a mesh of the unit square or cube with n cells a side.

    `kind` is a cell type other than triangles; or for triangles a `DiagonalType`; or
    "unstructured", for a Delaunay mesh of a grid whose inner points are moved at random.
    """
    if kind in ("hexahedron", "tetrahedron"):
        return mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[kind])
    if kind == "quadrilateral":
        return mesh.create_unit_square(COMM, n, n, mesh.CellType[kind])
    if kind != "unstructured":
        return mesh.create_unit_square(COMM, n, n, diagonal=mesh.DiagonalType[kind])
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    x += np.random.default_rng(0).uniform(-0.3, 0.3, x.shape) / n * ((x > 0) & (x < 1))
    given = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(COMM, Delaunay(x).simplices[given], element, x[given])


def l2_norm(u: ufl.core.expr.Expr) -> float:
    """Return the L² norm."""
    form = fem.form(ufl.inner(u, u) * ufl.dx)
    return abs(form.mesh.comm.allreduce(fem.assemble_scalar(form))) ** 0.5


def h1_error(u: fem.Function, reference: fem.Function) -> float:
    """Return the relative error in the H¹ seminorm."""
    return l2_norm(ufl.grad(u - reference)) / l2_norm(ufl.grad(reference))


def timed[T](function: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the shortest time that a collective call takes, and its result."""
    times = []
    for _ in range(repeats):
        result = None
        gc.collect()
        COMM.barrier()
        start = time.perf_counter()
        result = function()
        times.append(COMM.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times), result


def phase_times() -> Counter[str]:
    """Return the seconds that this rank has spent in each of the package's timers so far.

    The difference of two results gives the times in between.
    """
    seconds: Counter[str] = Counter()
    for name in PHASES:
        with suppress(RuntimeError):  # this timer has not run yet
            seconds[name] = timing(PREFIX + name)[1].total_seconds()
    return seconds


def save_answer(u: fem.Function, path: str) -> None:
    """Save the values of u in the order of their coordinates, which is the same on any ranks."""
    owned = u.function_space.dofmap.index_map.size_local
    points = np.rint(2**20 * u.function_space.tabulate_dof_coordinates()[:owned])
    parts = COMM.gather((points, u.x.array[:owned]))
    if parts is not None:
        points, values = map(np.concatenate, zip(*parts, strict=True))
        np.save(path, values[np.lexsort(points.T)])


def say(text: str) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)
