"""The time of gridlod's correctors for the random σ of `jobs/paper_method.py`.

It takes the same job, but runs in gridlod's own interpreter, which has no DOLFINx.
"""

import json
import sys
import time

import numpy as np
from gridlod import coef, fem, interp, lod, pglod, util
from gridlod.world import Patch, World

from benchmarks.speed.peak_memory import peak_memory

job = json.loads(sys.argv[1])
imported = peak_memory()
dim = 3 if job["kind"] == "hexahedron" else 2
world = World(np.full(dim, job["N"]), np.full(dim, job["n"] // job["N"]))
sigma = 10 ** np.random.default_rng(0).uniform(-1, 1, job["n"] ** dim)

start = time.perf_counter()
patches = [Patch(world, job["m"], cell) for cell in range(world.NtCoarse)]
correctors = []
for patch in patches:
    oswald = interp.L2ProjectionPatchMatrix(patch, world.boundaryConditions)
    on_patch = coef.localizeCoefficient(patch, sigma)
    correctors.append(lod.computeBasisCorrectors(patch, oswald, on_patch))
seconds = time.perf_counter() - start
memory = peak_memory() - imported

# Not timed: the Galerkin solution with these correctors, to compare the solutions.
hats = fem.assembleProlongationMatrix(world.NWorldCoarse, world.NCoarseElement)
basis = (hats - pglod.assembleBasisCorrectors(world, patches, correctors)).tocsc()
basis = basis[:, util.interiorpIndexMap(world.NWorldCoarse)].toarray()
A = fem.assemblePatchMatrix(world.NWorldFine, world.ALocFine, sigma)
b = fem.assemblePatchMatrix(world.NWorldFine, world.MLocFine) @ np.ones(len(basis))
np.save(job["solution_file"], basis @ np.linalg.solve(basis.T @ (A @ basis), basis.T @ b))
print(json.dumps({"seconds": seconds, "memory": memory}))
