"""The processor time of two commits, job by job. Start it without mpirun, on Linux.

Each commit gets a process of its own, which stays alive for all runs of a job. The two processes
are bound to one core and start each run together. So they take turns every few milliseconds, and a
slow moment of the machine slows both alike. The result is the new commit's time divided by the old
commit's: the geometric mean over the pairs of runs, with its 95 % confidence interval.

The jobs use only the public interface, so they work with any commit that has the call. This file
is run by its path and imports nothing else of the project. With `python -m`, both processes would
find the package of the working tree first.
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import default_scalar_type, fem, mesh

ROOT = Path(__file__).resolve().parents[1]
#: The runs stop when the confidence interval reaches no further than this to either side.
RESOLUTION = 0.015
#: Fewer pairs than this may agree by chance.
FEWEST_PAIRS = 6

type Job = Callable[[], fem.Function]


def grid(dim: int, n: int) -> mesh.Mesh:
    """Return the unit square or cube, in n quadrilaterals or hexahedra a side."""
    if dim == 2:
        return mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, mesh.CellType.hexahedron)


def diffusion(dim: int, n: int, is_random: bool) -> tuple[ufl.Form, ufl.Form, list, fem.Constant]:
    """Return a, L, the conditions and the metal's σ, for a random positive σ or for particles."""
    domain = grid(dim, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    metal = fem.Constant(domain, default_scalar_type(-20))
    data = fem.Function(fem.functionspace(domain, ("DG", 0)))
    if is_random:
        data.x.array[:] = 10 ** np.random.default_rng(0).uniform(-1, 1, len(data.x.array))
        sigma = data
    else:
        data.interpolate(
            lambda x: np.sin(n / 4 * (x[:dim] + 0.3 * x[:dim] ** 2)).prod(axis=0) > 0.6
        )
        sigma = 1 + (metal - 1) * data
    walls = mesh.locate_entities_boundary(domain, dim - 1, lambda x: x[0] > -1)
    dofs = fem.locate_dofs_topological(V, dim - 1, walls)
    a = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(domain, default_scalar_type(1)), v) * ufl.dx
    return a, L, [fem.dirichletbc(default_scalar_type(0), dofs, V)], metal


def paper(signlod: object, dim: int, coarse_cells: int, layers: int) -> Job:
    """Return the paper's method for a random σ, as in the comparison with gridlod."""
    a, L, bcs, _ = diffusion(dim, 256 if dim == 2 else 32, is_random=True)
    coarse = grid(dim, coarse_cells)
    return lambda: signlod.LODSpace(a, coarse, bcs=bcs, layers=layers).solve(L).u


def particles(signlod: object, call: str, dim: int, n: int) -> Job:
    """Return one of the calls, with its defaults, for metal particles."""
    a, L, bcs, metal = diffusion(dim, n, is_random=False)
    return {
        "solve": lambda: signlod.solve(a, L, bcs=bcs),
        "space": lambda: signlod.LODSpace(a, bcs=bcs).solve(L).u,
        "sweep": lambda: signlod.Sweep(a, L, {metal: np.linspace(-40, -8, 100)}, bcs=bcs).u(0),
    }[call]


def waves(signlod: object, call: str, dim: int, n: int, element: str) -> Job:
    """Return `solve` or `Sweep` for waves around the metal particles, scalar or vectorial."""
    a, _, _, metal = diffusion(dim, n, is_random=False)
    (data,) = a.coefficients()
    domain = data.function_space.mesh
    V = fem.functionspace(domain, (element, 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    k = fem.Constant(domain, default_scalar_type(3))
    eps = 1 + (metal - 1) * data
    if element == "Lagrange":
        a = (ufl.inner(ufl.grad(u), ufl.grad(v)) / eps - k**2 * ufl.inner(u, v)) * ufl.dx
    else:
        a = (ufl.inner(ufl.curl(u), ufl.curl(v)) - k**2 * eps * ufl.inner(u, v)) * ufl.dx
    source = fem.Function(V)
    source.interpolate(lambda x: np.cos(x + 2 * x[::-1])[: V.value_size])
    L = ufl.inner(source, v) * ufl.dx
    values = {k: np.linspace(2, 6, 100), metal: np.linspace(-40, -8, 100)}
    if call == "solve":
        return lambda: signlod.solve(a, L)
    return lambda: signlod.Sweep(a, L, values).u(0)


def refinement(signlod: object, degree: int) -> Job:
    """Return `adapt` for a metal square, whose corners are singular."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    V = fem.functionspace(domain, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
    sigma.interpolate(lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.25, -6, 1))
    a = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(ufl.SpatialCoordinate(domain)[0], v) * ufl.dx
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] > -1)
    bcs = [fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, walls), V)]
    return lambda: signlod.adapt(
        a, L, bcs=bcs, goal=u * ufl.dx, rtol=10.0 ** (-2 * degree) / 10
    ).u()


def tiles(signlod: object, count: int) -> Job:
    """Return a `Tiling` of two kinds with a disc each, at random in `count` tiles a side."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    disc = fem.Function(fem.functionspace(domain, ("DG", 0)))
    disc.interpolate(lambda x: 1.0 * (np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3))
    values = [fem.Constant(domain, default_scalar_type(value)) for value in (-20, 5)]
    forms = [(1 + (c - 1) * disc) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx for c in values]
    L = ufl.inner(fem.Constant(domain, default_scalar_type(1)), v) * ufl.dx
    layout = np.random.default_rng(0).integers(2, size=(count, count))
    return lambda: signlod.Tiling(forms, layout).solve([L, L]).u(1, 1)


JOBS = {
    f"paper-{dim}d-{cells}-{layers}": partial(paper, dim=dim, coarse_cells=cells, layers=layers)
    for dim, cells, layers in [(2, 16, 2), (2, 32, 2), (2, 32, 3), (3, 8, 1), (3, 8, 2)]
} | {
    f"{call}-{dim}d-{n}": partial(particles, call=call, dim=dim, n=n)
    for call in ("solve", "space", "sweep")
    for dim, n in [(2, 64), (2, 256), (3, 24)]
}
JOBS |= {
    "sweep-waves": partial(waves, call="sweep", dim=2, n=128, element="Lagrange"),
    "solve-maxwell": partial(waves, call="solve", dim=3, n=16, element="N1curl"),
    "sweep-maxwell": partial(waves, call="sweep", dim=3, n=12, element="N1curl"),
    "adapt-p1": partial(refinement, degree=1),
    "adapt-p2": partial(refinement, degree=2),
    "tiling-20": partial(tiles, count=20),
    "tiling-100": partial(tiles, count=100),
}


def serve(name: str) -> None:
    """Run a job for each line of the input, and print its processor time and its result's norm."""
    import dolfinx_signlod  # from the commit's folder, which is on PYTHONPATH

    warnings.simplefilter("ignore")
    job = JOBS[name](dolfinx_signlod)
    for _ in sys.stdin:
        gc.collect()
        start = time.process_time()
        u = job()
        print(time.process_time() - start, np.linalg.norm(u.x.array), flush=True)


def export(commit: str | None, folder: str) -> str:
    """Return a folder with the package of a commit. None stands for the working tree."""
    if commit is None:
        return str(ROOT)
    command = ["git", "-C", ROOT, "archive", commit, "dolfinx_signlod"]
    archive = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def start_server(name: str, folder: str) -> subprocess.Popen:
    """Start the process that runs a job with the package in a folder."""
    command = [sys.executable, __file__, "--serve", name]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    environment = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONPATH": folder}
    return subprocess.Popen(command, env=os.environ | environment, **options)


def run_pair(servers: list[subprocess.Popen]) -> np.ndarray:
    """Have the servers run their job together, and return their times and their norms."""
    for server in servers:
        print(file=server.stdin)
    return np.array([server.stdout.readline().split() for server in servers], dtype=float).T


def duel(name: str, folders: list[str], most_pairs: int) -> str:
    """Return a job's time with the second package divided by its time with the first, as text."""
    servers = [start_server(name, folder) for folder in folders]
    old_norm, new_norm = run_pair(servers)[1]  # this pair also compiles
    for server in servers:
        os.sched_setaffinity(server.pid, {max(os.sched_getaffinity(0))})
    seconds = []
    for pairs in range(1, most_pairs + 1):
        seconds.append(run_pair(servers)[0])
        old, new = np.transpose(seconds)
        if pairs >= FEWEST_PAIRS and mean_ratio(new / old)[1] < 1 + RESOLUTION:
            break
    for server in servers:
        server.communicate()

    ratio, spread = mean_ratio(new / old)
    return (
        f"{ratio:.2f} ({ratio / spread:.2f} to {ratio * spread:.2f}) of {np.median(old):.2f} s, "
        f"in {pairs} pairs; the norms differ by {abs(new_norm / old_norm - 1):.0e}"
    )


def mean_ratio(ratios: np.ndarray) -> tuple[float, float]:
    """Return the geometric mean, and the factor up to which it is certain at 95 %."""
    logarithms = np.log(ratios)
    high = scipy.stats.ttest_1samp(logarithms, 0).confidence_interval().high
    return np.exp(logarithms.mean()), np.exp(high - logarithms.mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("old", nargs="?", default="HEAD", help="the commit to compare with")
    parser.add_argument("new", nargs="?", help="by default the working tree")
    parser.add_argument(
        "--only", nargs="+", choices=JOBS, default=JOBS, metavar="JOB", help="some of %(choices)s"
    )
    parser.add_argument("--pairs", type=int, default=30, help="the most runs of each commit")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.serve)
        sys.exit()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        folders = [export(arguments.old, first), export(arguments.new, second)]
        for name in arguments.only:
            print(f"{name:16}{duel(name, folders, arguments.pairs)}", flush=True)
