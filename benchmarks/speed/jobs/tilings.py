"""One measurement of `speed/tilings.py`, in a process of its own.

A job has these entries:

    call     "tiling", or "solve" for the glued mesh
    shape    the shape of the layout
    seed     the seed of the random layout
    rtol     the tolerance of the tiling
    updates  how many further layouts to time; by default none
"""

import warnings

import numpy as np

import dolfinx_signlod as signlod
from benchmarks.speed.peak_memory import peak_memory
from benchmarks.speed.processes import Job, Report, serve
from benchmarks.timing import timed
from cases import tile_kinds
from cases.glued_mesh import Glued
from cases.meshes import COMM
from cases.tiled_media import CUBE_CELLS, USUAL, balls, discs


def measure(job: Job) -> Report:
    """Run a job, and return its report. The solution is saved at 1,000 random points."""
    shape = job["shape"]
    kinds = discs(USUAL, -10) if len(shape) == 2 else balls(CUBE_CELLS)
    forms, loads = tile_kinds.forms_of(kinds, 1)
    random = np.random.default_rng(job["seed"])
    layout = random.integers(5, size=shape)
    points = random.uniform(0, shape, (1000, len(shape)))
    small = discs((0.3,), -10) if len(shape) == 2 else balls(4)[-1:]
    warm_up = Glued(small, 1, np.zeros((1,) * len(shape), int))  # which compiles the forms
    signlod.solve(warm_up.a, warm_up.L, bcs=warm_up.bcs)
    if job["call"] == "solve":
        glued = Glued(kinds, 1, layout)
        seconds, u = timed(lambda: signlod.solve(glued.a, glued.L, bcs=glued.bcs))
        np.save(job["solution_file"], u.x.array[:1])  # nothing is compared with it
        return {"seconds": seconds, "memory": peak_memory()}

    def set_up_and_solve() -> tuple[signlod.Tiling, signlod.TiledSolution]:
        tiling = signlod.Tiling(forms, layout)
        return tiling, tiling.solve(loads, rtol=job["rtol"])

    def solve_another() -> None:
        tiling.update(random.integers(5, size=shape))
        tiling.solve(loads, rtol=job["rtol"])

    seconds, (tiling, solution) = timed(set_up_and_solve)
    report = {"seconds": seconds, "memory": peak_memory(), "what": f"{tiling}, {solution}"}
    report["updates"] = [timed(solve_another)[0] for _ in range(job.get("updates", 0))]
    values = solution.sample(points)
    if COMM.rank == 0:
        np.save(job["solution_file"], values)
    return report


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The mesh may mislead")  # only the cost is measured
    warnings.filterwarnings("error", "The tiling did not reach")
    serve(measure)
