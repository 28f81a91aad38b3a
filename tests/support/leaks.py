"""The communicators and the memory that a long run loses. Run it under mpirun.

It solves one small problem after another, each on a new mesh, as a loop over designs would. Each
uses `rtol` and `.residual`, which create the most PETSc objects.
"""

import argparse
import gc

from mpi4py import MPI

import numpy as np
import psutil

import dolfinx_signlod as signlod
from cases.diffusion import with_unit_load
from cases.meshes import COMM, create_mesh

#: The designs that fill the caches before anything is counted.
WARM_UP = 20
#: A little more than MPICH has.
MOST_COMMUNICATORS = 2100


def free_communicators() -> int:
    """Count the communicators that MPI will still give, up to `MOST_COMMUNICATORS`."""
    taken = []
    try:
        while len(taken) < MOST_COMMUNICATORS:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def solve_design(number: int) -> float:
    """Solve on a new mesh, in turn with the paper's method and with moments."""
    coarse = create_mesh("quadrilateral", 6)
    problem = with_unit_load(
        signlod.refine(coarse, 1), lambda x: np.where(x[1] > 0.5, 3.0 + number, 1.0)
    )
    space = signlod.LODSpace(problem.a, coarse if number % 2 else None, bcs=problem.bcs)
    return space.solve(problem.L, rtol=1e-6).residual


def state() -> np.ndarray:
    """Return the communicators in use, up to a constant, and the memory in MB."""
    gc.collect()
    communicators = -free_communicators()  # first, since the first count takes memory itself
    return np.array([communicators, psutil.Process().memory_info().rss / 2**20])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meshes", type=int, default=500, help="(%(default)s)")
    meshes = parser.parse_args().meshes
    states = []
    for numbers in (range(WARM_UP), range(WARM_UP, WARM_UP + meshes)):
        for number in numbers:
            solve_design(number)
        states.append(state())
    communicators, megabytes = np.max(COMM.allgather(states[1] - states[0]), axis=0)
    if COMM.rank == 0:
        print(f"{meshes} meshes; lost: {communicators:.0f} communicators, {megabytes:.1f} MB")
