"""`Tiling` against `solve` on the glued mesh, and at sizes beyond it; see docs/tiling.md.

The part `accuracy` leaves out the cases with complex data on the real build, and the others on the
complex one. The parts for speed run each measurement in a process of its own.
"""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
import processes
from common import say, timed
from dolfinx import default_scalar_type, mesh
from peak import peak_memory

import dolfinx_signlod as signlod
from cases import tile_kinds
from cases.glued_mesh import Glued

COMM = MPI.COMM_WORLD
#: Meshes of the unit square with this cell size have about 10,000 vertices, and so has a cube with
#: so many cells a side.
H = 0.0108
CUBE_CELLS = 21
SMALL = (0, 0.15, 0.2, 0.25, 0.3)
LARGE = (0, 0.2, 0.3, 0.4, 0.45)
USUAL = (0, 0.15, 0.2, 0.3, 0.4)

type Case = tuple[
    list[tile_kinds.Kind], int, np.ndarray, Any
]  # kinds, degree, layout and amplitude


@cache
def fitted(discs: tile_kinds.Balls, degree: int) -> tuple[mesh.Mesh, tile_kinds.OfPoints]:
    """Return a mesh with about 10,000 dofs of some degree, and the marker of its discs."""
    return tile_kinds.mesh_with_discs(COMM, discs, degree * H, degree), tile_kinds.inside(discs)


def discs(radii: tuple[float, ...], sigma: complex, degree: int = 1) -> list[tile_kinds.Kind]:
    """Return kinds with a disc in their middle, in a uniform field."""
    return [tile_kinds.in_applied_field(*fitted(((0.5, 0.5, r),), degree), sigma) for r in radii]


def balls(cells: int) -> list[tile_kinds.Kind]:
    """Return kinds with a ball of σ = -10 in their middle, in a uniform field."""
    cube = mesh.create_unit_cube(COMM, cells, cells, cells)
    markers = [tile_kinds.inside([(0.5, 0.5, 0.5, r)]) for r in (0, 0.2, 0.25, 0.3, 0.4)]
    return [tile_kinds.in_applied_field(cube, marker, -10) for marker in markers]


def rings(sigma: float) -> list[tile_kinds.Kind]:
    """Return kinds with a uniform source, a ring around each vertex, and a disc in their middle."""
    domain = mesh.create_unit_square(COMM, 100, 100)
    corners = [(x, y) for x in (0, 1) for y in (0, 1)]
    outer, inner = (tile_kinds.inside([(*corner, r) for corner in corners]) for r in (0.35, 0.3))

    def kind(is_disc: tile_kinds.OfPoints) -> tile_kinds.Kind:
        def values(x: np.ndarray) -> np.ndarray:
            return np.where(outer(x) & ~inner(x) | is_disc(x), sigma, 1)

        return tile_kinds.Kind(domain, values, f=lambda x: 1)

    return [kind(tile_kinds.inside([(0.5, 0.5, r)])) for r in SMALL]


def cases(random: np.random.Generator, most_tiles: int) -> Iterator[tuple[str, Case]]:
    """Yield the cases that suit this build, each with a random layout of some tiles a side."""

    def layout(*shape: int) -> np.ndarray:
        return random.integers(5, size=np.minimum(shape, most_tiles))

    if np.issubdtype(default_scalar_type, np.complexfloating):
        yield (
            "discs up to 0.45, σ = -1.5 + 0.25i",
            (discs(LARGE, -1.5 + 0.25j), 1, layout(10, 10), 1),
        )
        for k in (2, 0.5):
            meshes = [fitted(((0.5, 0.5, r),), 1) for r in USUAL]
            wires = [tile_kinds.in_plane_wave(*meshed, -10 + 0.3j, k) for meshed in meshes]
            kinds, with_pml, phases = tile_kinds.with_pml(wires, layout(8, 8), k)
            yield f"scatterers in a PML, k = {k}", (kinds, 1, with_pml, phases)
        return
    corners = tuple((x, y, 0.3) for x in (0, 1) for y in (0, 1))
    meshes = [fitted((*corners, (0.5, 0.5, r)), 1) for r in SMALL]
    across = [tile_kinds.in_applied_field(*meshed, -3) for meshed in meshes]
    narrow = discs((0.3, 0.4, 0.45, 0.475), -10) + discs((0.475,), -20)
    yield "discs up to 0.3, σ = -10", (discs(SMALL, -10), 1, layout(20, 20), 1)
    yield "discs up to 0.45, σ = -3", (discs(LARGE, -3), 1, layout(20, 20), 1)
    yield "discs across the faces, σ = -3", (across, 1, layout(12, 12), 1)
    yield "gaps of a twentieth, σ = -10 and -20", (narrow, 1, layout(12, 12), 1)
    yield "rings around the vertices, σ = 1e-4", (rings(1e-4), 1, layout(12, 12), 1)
    yield "rings around the vertices, σ = -1000", (rings(-1000), 1, layout(12, 12), 1)
    yield "P2 on curved cells, σ = -3", (discs(LARGE, -3, degree=2), 2, layout(12, 12), 1)
    yield "balls, σ = -10", (balls(CUBE_CELLS), 1, layout(3, 2, 2), 1)


def accuracy(arguments: argparse.Namespace) -> None:
    """The error over rtol, against solve on the glued mesh; and its estimate over the error."""
    random = np.random.default_rng(arguments.seed)
    for name, (kinds, degree, layout, amplitude) in cases(random, arguments.most_tiles):
        glued = Glued(kinds, degree, layout, amplitude)
        fine = signlod.solve(glued.a, glued.L, bcs=glued.bcs)
        forms, loads = tile_kinds.forms_of(kinds, degree)
        tiling = signlod.Tiling(forms, layout)
        assert tiling.num_dofs == len(fine.x.array)
        results = []
        for rtol in (1e-2, 1e-4):
            solution = tiling.solve(loads, amplitude=amplitude, rtol=rtol)
            error = glued.error(solution, fine)
            results.append(f"{rtol:g}: {error / rtol:.2f}, {solution.error / error:.2f}")
        say(f"  {name:40}{tiling}  {'  '.join(results)}")
        del glued, fine


def measure(job: dict[str, Any]) -> processes.Report:
    """Time a tiling with its set-up, and a new layout; or `solve` on the glued mesh."""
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
        np.save(job["answer"], u.x.array[:1])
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
        np.save(job["answer"], values)
    return report


def run(
    arguments: argparse.Namespace, *shape: int, ranks: int = 1, **options: Any
) -> processes.Report:
    """Run `measure` in a process of its own, and print its report."""
    job = {"call": "tiling", "shape": shape, "seed": arguments.seed, "rtol": 1e-2} | options
    report = processes.run("tiling.py", job, ranks)
    return processes.show(f"{report.get('what', 'solve')}, on {ranks}", report)


def speed(arguments: argparse.Namespace) -> None:
    """20 × 20 tiles beside solve, and then a hundred million and a billion dofs."""
    of_solve = run(arguments, 20, 20, call="solve")
    for rtol in (1e-2, 1e-4):
        report = run(arguments, 20, 20, rtol=rtol, updates=10)
        of_update = of_solve["seconds"] / np.mean(report["updates"])
        say(
            f"  solve over it: {processes.ratio(of_solve, report)}; over an update: {of_update:.0f}"
        )
    tenth = run(arguments, 100, 100)
    billion = run(arguments, 316, 316)
    growth = [processes.ratio(billion, tenth, key) for key in ("seconds", "memory")]
    say(f"  over solve: {processes.ratio(billion, of_solve)}; growth of time and memory: {growth}")


def ranks(arguments: argparse.Namespace) -> None:
    """A billion dofs on 1, 2 and 3 ranks. The first two take turns, and the best time counts."""
    turns = [[run(arguments, 316, 316, ranks=count) for count in (1, 2)] for _ in range(3)]
    one, two = (min(own, key=lambda report: report["seconds"]) for own in zip(*turns, strict=True))
    three = run(arguments, 316, 316, ranks=3)
    agreement = [processes.agree(other, one, 1e-2) for other in (two, three)]
    say(f"  speed-up on 2 ranks: {processes.ratio(one, two)}; {agreement}")


def cube(arguments: argparse.Namespace) -> None:
    """Balls in 3D at rtol = 0.03."""
    for side in arguments.sides:
        run(arguments, side, side, side, rtol=3e-2)


if __name__ == "__main__":
    parts: dict[str, Callable[..., None]] = {f.__name__: f for f in (accuracy, speed, ranks, cube)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", nargs="?", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    parser.add_argument("--seed", type=int, default=2027, help="of the random layouts")
    parser.add_argument("--most-tiles", type=int, default=20, help="a side, in the part accuracy")
    parser.add_argument("--sides", type=int, nargs="+", default=[23], help="of the layouts in 3D")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The mesh may mislead")  # the reference has the same mesh
    warnings.filterwarnings("error", "The tiling did not reach")
    if arguments.job:
        say(json.dumps(measure(arguments.job)))
    else:
        for part in map(parts.get, arguments.only):
            say(part.__doc__)
            part(arguments)
