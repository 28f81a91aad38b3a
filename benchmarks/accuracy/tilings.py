"""The error of a `Tiling` against `solve` on the glued mesh.

The real build runs the cases with real data, and the complex build runs the others. The figures are
in docs/measurements/tiling.md.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import default_scalar_type

import dolfinx_signlod as signlod
from benchmarks.command_line import create_parser, run_parts, say
from cases import tile_kinds
from cases.glued_mesh import Glued
from cases.tiled_media import CUBE_CELLS, LARGE, SMALL, USUAL, balls, discs, fitted, rings

type Case = tuple[
    list[tile_kinds.Kind], int, np.ndarray, Any
]  # kinds, degree, layout and amplitude


def cases(random: np.random.Generator, most_tiles: int) -> Iterator[tuple[str, Case]]:
    """Yield the cases that suit this build, each with a random layout."""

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


def random_layouts(options: argparse.Namespace) -> None:
    """For each rtol: the error divided by rtol, and the estimate divided by the error."""
    random = np.random.default_rng(options.seed)
    for name, (kinds, degree, layout, amplitude) in cases(random, options.most_tiles):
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


if __name__ == "__main__":
    parser = create_parser(__doc__)
    parser.add_argument("--seed", type=int, default=2027, help="the seed of the random layouts")
    parser.add_argument("--most-tiles", type=int, default=20, help="the most tiles along a side")
    warnings.filterwarnings("ignore", "The mesh may mislead")  # the reference has the same mesh
    warnings.filterwarnings("error", "The tiling did not reach")
    run_parts(parser, [random_layouts])
