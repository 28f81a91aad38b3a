"""Sets of five kinds of tile with about 10,000 dofs each, for the benchmarks of `Tiling`."""

from functools import cache

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import mesh

from cases import tile_kinds
from cases.diffusion import Field
from cases.meshes import COMM

#: The cell size that gives a mesh of the unit square about 10,000 vertices.
H = 0.0108
#: The number of cells a side that does the same for the unit cube.
CUBE_CELLS = 21
#: The radii of the discs in a set of kinds.
SMALL = (0, 0.15, 0.2, 0.25, 0.3)
LARGE = (0, 0.2, 0.3, 0.4, 0.45)
USUAL = (0, 0.15, 0.2, 0.3, 0.4)


@cache
def fitted(discs: tile_kinds.Balls, degree: int) -> tuple[mesh.Mesh, Field]:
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

    def kind(is_disc: Field) -> tile_kinds.Kind:
        def values(x: np.ndarray) -> np.ndarray:
            return np.where(outer(x) & ~inner(x) | is_disc(x), sigma, 1)

        return tile_kinds.Kind(domain, values, f=lambda x: 1)

    return [kind(tile_kinds.inside([(0.5, 0.5, r)])) for r in SMALL]
