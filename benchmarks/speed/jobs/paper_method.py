"""One measurement of `speed/paper_method.py`, in a process of its own.

A job has these entries:

    kind      the kind of the meshes, as for `cases.meshes.create_mesh`
    N, n      1/H and 1/h
    m         the layers
    sigma     the name of a coefficient in `coefficient`

and it may have these:

    direct    "lu" or "cholesky", to factorize the fine problem instead of using LOD
    engine    the engine of LOD
    moments   whether to use moments on aggregates instead of the coarse mesh
    noise     the relative size of a random perturbation of σ
    refine    whether to make the fine mesh with `refine`
    repeats   how often to run; the best time counts
    loads     whether to time a further load too
    update    whether to time an update too
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

import dolfinx_signlod as signlod
from benchmarks.speed.peak_memory import peak_memory
from benchmarks.speed.processes import Job, Report, save_solution, serve
from benchmarks.timing import phase_times, timed
from cases.diffusion import Forms, with_unit_load
from cases.meshes import COMM, create_mesh
from dolfinx_signlod import problems


class Run(NamedTuple):
    """A solution, with its space and the seconds that it took to build the space."""

    u: fem.Function
    space: signlod.LODSpace | None = None
    offline: float = 0.0
    phases: Counter[str] | None = None


def coefficient(name: str, n: int, disorder: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return σ. A random σ depends on the position alone, so all solvers get the same one."""

    def noise(x: np.ndarray) -> np.ndarray:
        """Return a random value from -1 to 1 for each square or cube of side 1/n."""
        dim = 3 if x[2].any() else 2
        values = np.random.default_rng(0).uniform(-1, 1, n**dim)
        return values[n ** np.arange(3) @ np.floor(x * n).astype(np.int64)]

    periodic = problems.multiscale().sigma
    sigma = {
        "random": lambda x: 10 ** noise(x),
        "random-signs": lambda x: np.where(x[1] > 0.5, -3, 1) * 1.1 ** noise(x),
        "flat": problems.flat_interface(contrast=4, level=0.5).sigma,
        "multiscale": periodic,
        "wide": lambda x: periodic(x * n / 256),  # more periods, each resolved as in the paper
    }[name]
    return (lambda x: sigma(x) * (1 + disorder * noise(x))) if disorder else sigma


def create_problem(job: Job) -> tuple[Forms, Mesh]:
    """Return the forms and the coarse mesh of a job."""
    coarse = create_mesh(job["kind"], job["N"])
    if job.get("refine"):
        fine = signlod.refine(coarse, levels=(job["n"] // job["N"]).bit_length() - 1)
    else:
        fine = create_mesh(job["kind"], job["n"])
    return with_unit_load(fine, coefficient(job["sigma"], job["n"], job.get("noise", 0))), coarse


def solve(job: Job, problem: Forms, coarse: Mesh) -> Run:
    """Go from the forms and the meshes to the fine field."""
    if "direct" in job:
        return Run(problem.direct(job["direct"]).solve())
    before = phase_times()
    start = time.perf_counter()
    space = signlod.LODSpace(
        problem.a,
        None if job.get("moments") else coarse,
        bcs=problem.bcs,
        layers=job["m"],
        engine=job.get("engine", "condensed"),
        progress=False,
    )
    offline = time.perf_counter() - start
    phases = phase_times() - before
    return Run(space.solve(problem.L).u, space, offline, phases)


def further_loads(space: signlod.LODSpace, problem: Forms) -> dict[str, float]:
    """Time one more load, and the assembly and back-substitution that a direct solver needs."""
    load = fem.form(problem.L)
    direct = problem.direct("cholesky")
    direct.solve()
    steps = {
        "assembly": lambda: fem.assemble_vector(load),
        "substitution": lambda: direct.solver.solve(direct.b, direct.x),
        "LOD": lambda: space.solve(load).u,
    }
    return {name: timed(step, repeats=5)[0] for name, step in steps.items()}


def local_update(space: signlod.LODSpace, problem: Forms, job: Job) -> float:
    """Time an update after σ has changed in one coarse cell."""
    sigma = problem.a.coefficients()[0]
    x = sigma.function_space.tabulate_dof_coordinates()[:, :2]
    inside = (np.floor(x * job["N"]) == job["N"] // 2).all(axis=1)

    def change() -> None:
        sigma.x.array[inside] *= 1.5
        space.update(problem.a)

    return timed(change, repeats=3)[0]


def measure(job: Job) -> Report:
    """Run a job, and return its report."""
    imported = peak_memory()
    warnings.simplefilter("ignore", signlod.AccuracyWarning)  # the caller compares the solutions
    small = job | {"N": 4, "n": 8 if job["kind"] == "hexahedron" else 64}
    solve(small, *create_problem(small))  # loads the compiled kernels

    problem, coarse = create_problem(job)
    seconds, run = timed(lambda: solve(job, problem, coarse), job.get("repeats", 1))
    report = {
        "seconds": seconds,
        "memory": max(COMM.allgather(peak_memory() - imported)),
        "offline": run.offline,
        "phases": dict(run.phases or {}),
    }
    save_solution(run.u, job)
    if job.get("loads"):
        report["loads"] = further_loads(run.space, problem)
    if job.get("update"):
        report["update"] = local_update(run.space, problem, job)
    return report


if __name__ == "__main__":
    serve(measure)
