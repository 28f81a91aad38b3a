"""Meshes of the unit square and cube, and meshes that gmsh fits to shapes."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData, model_to_mesh
from scipy.spatial import Delaunay

COMM = MPI.COMM_WORLD

#: Symmetries of the reference cells that generate all others, as orders of their vertices.
TURNS = {
    "triangle": [[1, 2, 0], [1, 0, 2]],
    "tetrahedron": [[1, 2, 3, 0], [1, 0, 2, 3]],
    "quadrilateral": [[1, 3, 0, 2], [1, 0, 3, 2]],
    "hexahedron": [[1, 3, 0, 2, 5, 7, 4, 6], [0, 2, 4, 6, 1, 3, 5, 7], [1, 0, 3, 2, 5, 4, 7, 6]],
}


def create_mesh(kind: str, n: int) -> mesh.Mesh:
    """Return a mesh of the unit square or cube with n cells a side.

    `kind` names a `CellType`, or for triangles a `DiagonalType`. It may also be
    "unstructured", for a Delaunay mesh of a grid whose inner points are moved at random.
    """
    if kind in ("hexahedron", "tetrahedron"):
        return mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[kind])
    if kind == "quadrilateral":
        return mesh.create_unit_square(COMM, n, n, mesh.CellType[kind])
    if kind != "unstructured":
        return mesh.create_unit_square(COMM, n, n, diagonal=mesh.DiagonalType[kind])
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    x += np.random.default_rng(0).uniform(-0.3, 0.3, x.shape) / n * ((x > 0) & (x < 1))
    given = slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(COMM, Delaunay(x).simplices[given], element, x[given])


def scrambled(n: int, cell: str, seed: int = 0, comm: MPI.Intracomm = COMM) -> mesh.Mesh:
    """Return a mesh of the unit square or cube whose edges and facets have any orientation.

    It has n cells a side. Its vertices are numbered at random, and each cell is turned at random.
    """
    kind = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        whole = mesh.create_unit_square(MPI.COMM_SELF, n, n, kind)
    else:
        whole = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)
    random = np.random.default_rng(seed)
    x = whole.geometry.x[:, : whole.topology.dim]
    numbers = random.permutation(len(x))
    cells = numbers[whole.geometry.dofmaps[0]]
    for turn in 6 * TURNS[cell]:
        is_turned = random.random(len(cells)) < 0.5
        cells[is_turned] = cells[is_turned][:, turn]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],))
    given = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[given], element, x[numbers.argsort()][given])


def with_gmsh(dim: int, build: Callable[[Any], None], comm: MPI.Intracomm = COMM) -> MeshData:
    """Return the mesh that `build` generates on rank 0. Its argument is `gmsh.model.occ`."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        build(gmsh.model.occ)
    result = model_to_mesh(gmsh.model, comm, 0, gdim=dim)
    gmsh.finalize()
    return result


def mesh_shapes(
    dim: int,
    draw: Callable[[Any], list[list[int]]],
    size: Callable[..., float],
    order: int = 1,
    periods: tuple[tuple[float, float], ...] = (),
) -> MeshData:
    """Mesh overlapping shapes, with a tag for each material.

    Args:
        dim: The dimension of the mesh.
        draw: Adds shapes to `gmsh.model.occ`, and returns a list of them for each tag 1, 2, ...
            Where shapes overlap, the later tag holds. What lies outside the first shape is dropped.
        size: The cell size at (x, y, z).
        order: The degree of the cells.
        periods: The vectors by which sides of the mesh must match.
    """

    def build(shapes: Any) -> None:
        groups = draw(shapes)
        tags = [tag for tag, group in enumerate(groups, start=1) for _ in group]
        everything, pieces = shapes.fragment([(dim, s) for group in groups for s in group], [])
        shapes.remove(sorted(set(everything) - set(pieces[0])), recursive=True)
        shapes.synchronize()
        tag_of = {p: tag for tag, own in zip(tags, pieces, strict=True) for p in own}
        for tag in sorted({tag_of[p] for p in pieces[0]}):
            gmsh.model.addPhysicalGroup(dim, [p[1] for p in pieces[0] if tag_of[p] == tag], tag)
        for period in periods:
            _match_sides(period)
        gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, default: size(x, y, z))
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(order)

    return with_gmsh(dim, build)


def _match_sides(period: tuple[float, float]) -> None:
    curves = [tag for _, tag in gmsh.model.getEntities(1)]
    middles = np.array([gmsh.model.occ.getCenterOfMass(1, tag)[:2] for tag in curves])
    translation = np.eye(4)
    translation[:2, 3] = period
    for copy, source in np.argwhere(np.isclose(middles[:, None] - middles, period).all(axis=2)):
        gmsh.model.mesh.setPeriodic(1, [curves[copy]], [curves[source]], translation.ravel())
