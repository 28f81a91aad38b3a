"""One measurement of `speed/default_calls.py`, in a process of its own.

A job has these entries:

    solver   "MUMPS", "MINRES", "space" or "solve"
    medium   "discs", "spheres", "fitted", "cube" or "image"; the last needs a `path`
    seed     the seed of the random medium
    n        the cells along a side of the box or the cube, or along a radius of the fitted discs
    sigma    the value of σ in the inclusions

and it may have these:

    space    further arguments of `LODSpace`
    limit    the seconds after which MINRES is stopped
    rtol     whether to time `rtol=1e-8` on the space too, and to measure its error
    loads    how many further loads to time
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector, set_bc
from petsc4py import PETSc

import dolfinx_signlod as signlod
from benchmarks.speed.peak_memory import peak_memory
from benchmarks.speed.processes import Job, Report, save_solution, serve
from benchmarks.timing import phase_times, timed
from cases import random_media
from cases.diffusion import Forms, h1_error, two_phases, with_smooth_load
from cases.meshes import COMM, create_mesh

#: The size of each medium for the first solve, which only loads the kernels.
WARM_UP_SIZES = {"discs": 64, "spheres": 24, "fitted": 4, "cube": 2, "image": 64}


def create_problem(job: Job, n: int) -> Forms:
    """Return the problem of a job, on a mesh of the size n."""
    seed = job["seed"]
    match job["medium"]:
        case "discs":
            domain = create_mesh("quadrilateral", n)
            inside = random_media.particles(job.get("count", 400), 0.15, 2, seed)
        case "spheres":
            domain = create_mesh("hexahedron", n)
            inside = random_media.particles(27, 0.08, 3, seed)
        case "fitted":
            domain, inside = random_media.fitted_discs(30, seed, cells_per_radius=n)
        case "cube":
            meshed = random_media.fitted_cube(seed, cells_per_edge=n)
            domain = meshed.mesh
            inside = meshed.cell_tags.find(2)
        case "image":
            domain = create_mesh("quadrilateral", n)
            inside = random_media.from_pixels(random_media.read_phases(job["path"]) == 1, (1, 1))
    sigma = np.real_if_close(complex(job["sigma"])).item()
    coefficient = two_phases(domain, inside, sigma)
    if job["medium"] == "cube":
        return with_smooth_load(coefficient, degree=2, boundary=lambda x: x[0], load=0)
    return with_smooth_load(coefficient)


def first_solve(job: Job, problem: Forms) -> tuple[Any, fem.Function]:
    """Go from the forms to the field. Return the solver, if it can be kept, and the field."""
    solver = job["solver"]
    if solver == "solve":
        return None, signlod.solve(problem.a, problem.L, bcs=problem.bcs)
    if solver == "space":
        space = signlod.LODSpace(problem.a, bcs=problem.bcs, progress=False, **job.get("space", {}))
        return space, space.solve(problem.L).u
    end = time.perf_counter() + job.get("limit", np.inf)
    linear_problem = problem.direct("cholesky") if solver == "MUMPS" else problem.minres()
    if "limit" in job:
        stop = PETSc.KSP.ConvergedReason.CONVERGED_ITS
        linear_problem.solver.addConvergenceTest(
            lambda *_: stop if time.perf_counter() > end else 0
        )
    return linear_problem, linear_problem.solve()


def solve_again(linear_problem: LinearProblem) -> None:
    """Assemble the load and solve, with the factors or the multigrid of an earlier solve."""
    linear_problem.b.zeroEntries()
    assemble_vector(linear_problem.b, linear_problem.L)
    set_bc(linear_problem.b, linear_problem.bcs)
    linear_problem.solver.solve(linear_problem.b, linear_problem.x)


def time_a_load(solve: Callable[[], Any], problem: Forms, count: int) -> float:
    """Return the mean time of a solve, over some random smooth loads."""
    f = problem.L.coefficients()[0]
    seconds = []
    for wave in np.random.default_rng(0).uniform(-5, 5, (count, 3)):
        f.interpolate(lambda x, wave=wave: 1 + np.sin(wave @ x))
        seconds.append(timed(solve)[0])
    return float(np.mean(seconds))


def measure(job: Job) -> Report:
    """Run a job, and return its report."""
    imported = peak_memory()
    warnings.simplefilter("ignore", signlod.AccuracyWarning)  # the caller compares the solutions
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
    save_solution(u, job)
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
    serve(measure)
