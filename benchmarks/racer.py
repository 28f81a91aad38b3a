"""One measurement of race.py, in a process of its own.

A job has these entries:

    solver   "MUMPS", "MINRES", "space" or "solve"
    medium   "discs", "spheres", "fitted", "cube" or "image"; the last needs a `path`
    seed     that of the random medium
    n        the size of the mesh
    sigma    the value of σ in the inclusions

and it may have these:

    space    further arguments of `LODSpace`
    limit    the seconds after which MINRES is stopped
    rtol     whether to time `rtol=1e-8` on the space too, and to measure its error
    loads    how many further loads to time
    library  "MUMPS", "LAPACK" or "MUMPS inside", to take the place of a solver of ours
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from common import phase_times, save_answer, timed
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector, set_bc
from peak import peak_memory
from petsc4py import PETSc

import dolfinx_signlod as signlod
from cases import random_media
from cases.diffusion import Forms, h1_error, two_phases, with_smooth_load
from cases.meshes import COMM, create_mesh
from dolfinx_signlod.condensation import interiors
from dolfinx_signlod.lod.correctors import condensed

#: The size of each medium for the first solve, which only loads the kernels.
WARM_UP_SIZES = {"discs": 64, "spheres": 24, "fitted": 4, "cube": 2, "image": 64}


def create_problem(job: dict[str, Any], n: int) -> Forms:
    """Return a job's medium with n cells a side, or for the fitted discs n cells a radius."""
    seed = job["seed"]
    match job["medium"]:
        case "discs":
            domain = create_mesh("quadrilateral", n)
            inside = random_media.particles(job.get("count", 400), 0.15, 2, seed)
        case "spheres":
            domain = create_mesh("hexahedron", n)
            inside = random_media.particles(27, 0.08, 3, seed)
        case "fitted":
            domain, inside = random_media.fitted_discs(30, seed, cells_a_radius=n)
        case "cube":
            domain, tags = random_media.fitted_cube(seed, cells_a_side=n)
            inside = tags.find(2)
        case "image":
            domain = create_mesh("quadrilateral", n)
            inside = random_media.from_pixels(random_media.read_phases(job["path"]) == 1, (1, 1))
    sigma = np.real_if_close(complex(job["sigma"])).item()
    coefficient = two_phases(domain, inside, sigma)
    if job["medium"] == "cube":
        return with_smooth_load(coefficient, degree=2, boundary=lambda x: x[0], load=0)
    return with_smooth_load(coefficient)


def first_solve(job: dict[str, Any], problem: Forms) -> tuple[Any, fem.Function]:
    """Go from the forms to the field. Returns what can solve for further loads, too."""
    solver = job["solver"]
    if solver == "solve":
        return None, signlod.solve(problem.a, problem.L, bcs=problem.bcs)
    if solver == "space":
        space = signlod.LODSpace(problem.a, bcs=problem.bcs, progress=False, **job.get("space", {}))
        return space, space.solve(problem.L).u
    end = time.perf_counter() + job.get("limit", np.inf)
    peer = problem.direct("cholesky") if solver == "MUMPS" else problem.minres()
    if "limit" in job:
        stop = PETSc.KSP.ConvergedReason.CONVERGED_ITS
        peer.solver.addConvergenceTest(lambda *_: stop if time.perf_counter() > end else 0)
    return peer, peer.solve()


def solve_again(peer: LinearProblem) -> None:
    """Assemble the load and solve, with the factors or the multigrid that a peer has."""
    peer.b.zeroEntries()
    assemble_vector(peer.b, peer.L)
    set_bc(peer.b, peer.bcs)
    peer.solver.solve(peer.b, peer.x)


def time_a_load(solve: Callable[[], Any], problem: Forms, count: int) -> float:
    """Return the mean time of a solve, over some random smooth loads."""
    f = problem.L.coefficients()[0]
    seconds = []
    for wave in np.random.default_rng(0).uniform(-5, 5, (count, 3)):
        f.interpolate(lambda x, wave=wave: 1 + np.sin(wave @ x))
        seconds.append(timed(solve)[0])
    return float(np.mean(seconds))


def solve_with_lapack(csr: tuple, inner: np.ndarray, transpose: bool, B: np.ndarray) -> bool:
    """Stand in for our band solver, on a symmetric problem."""
    indptr, indices, values = csr
    place = np.full(len(indptr) - 1, -1)
    place[inner] = np.arange(len(inner))
    i = np.repeat(place, np.diff(indptr))
    j = place[indices]
    inside = (i >= 0) & (j >= 0)
    width = (i - j)[inside].max(initial=0)
    band = np.zeros((2 * width + 1, len(inner)), values.dtype)
    band[(width + i - j)[inside], j[inside]] = values[inside]
    B[:] = scipy.linalg.solve_banded((width, width), band, B, check_finite=False)
    return True


def use_library(name: str | None) -> None:
    """Have a library take the place of our solver for the patches or for the cells' interiors."""
    match name:
        case "MUMPS":
            condensed._MOST_DENSE_UNKNOWNS = 0
        case "LAPACK":
            interiors._solve_banded = solve_with_lapack
        case "MUMPS inside":
            interiors._solve_banded = lambda *arguments: False


def measure(job: dict[str, Any]) -> dict[str, Any]:
    """Run a job, and return its report."""
    imported = peak_memory()
    warnings.simplefilter("ignore", signlod.AccuracyWarning)  # race.py compares the answers itself
    use_library(job.get("library"))
    first_solve(job, create_problem(job | {"count": 9}, WARM_UP_SIZES[job["medium"]]))

    problem = create_problem(job, job["n"])
    before = phase_times()
    seconds, (solver, u) = timed(lambda: first_solve(job, problem))
    report = {
        "seconds": seconds,
        "memory": max(COMM.allgather(peak_memory() - imported)),
        "phases": dict(phase_times() - before),
        "dofs": u.function_space.dofmap.index_map.size_global,
    }
    save_answer(u, job["answer"])
    if job.get("rtol"):
        report["rtol"], fine_u = timed(lambda: solver.solve(problem.L, rtol=1e-8).u)
        report["error"] = h1_error(u, fine_u)
    if loads := job.get("loads"):
        if job["solver"] == "space":
            report["load"] = time_a_load(lambda: solver.solve(problem.L).u, problem, loads)
        else:
            report["load"] = time_a_load(lambda: solve_again(solver), problem, loads)
    return report


if __name__ == "__main__":
    result = measure(json.loads(sys.argv[1]))
    if COMM.rank == 0:
        print(json.dumps(result))
