"""Small meshes of the unit square and cube, from the plain to the awkward."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

from support import COMM

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def box(n, cell="triangle", diagonal="left_right", comm=COMM):
    """The unit square or cube with n cells a side. `diagonal` matters for triangles only."""
    if cell in ("triangle", "quadrilateral"):
        kind, cut = mesh.CellType[cell], mesh.DiagonalType[diagonal]
        return mesh.create_unit_square(comm, n, n, kind, diagonal=cut)
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])


def from_arrays(x, cells, cell, comm=COMM, **options):
    """A mesh from the points and the cells that rank 0 has."""
    element = basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],))
    keep = slice(None) if comm.rank == 0 else slice(0)
    return mesh.create_mesh(comm, cells[keep], element, x[keep], **options)


def unstructured(n, seed=0, comm=COMM):
    """A Delaunay mesh of the unit square, from a jittered grid."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    x += np.random.default_rng(seed).uniform(-0.3, 0.3, x.shape) / n * ((x > 0) & (x < 1))
    return from_arrays(x, Delaunay(x).simplices, "triangle", comm)


def scattered(n, comm=COMM):
    """A mesh of quadrilaterals that are dealt out to the ranks at random."""
    whole = box(n, "quadrilateral", comm=MPI.COMM_SELF)

    def partitioner(comm, parts, cell_types, cells):
        ranks = np.random.default_rng(1).integers(parts, size=len(cells[0]) // 4, dtype=np.int32)
        return mesh._cpp.graph.AdjacencyList_int32(ranks)

    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0]
    return from_arrays(x, cells, "quadrilateral", comm, partitioner=partitioner)


def without_cells(n, removed, comm=COMM):
    """A grid of the unit square, without the squares whose midpoints `removed` marks."""
    whole = box(n, "quadrilateral", comm=MPI.COMM_SELF)
    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0]
    used, cells = np.unique(cells[~removed(x[cells].mean(axis=1).T)], return_inverse=True)
    return from_arrays(x[used], cells.reshape(-1, 4), "quadrilateral", comm)


def curved(straight):
    """The same mesh with cells of second order, which are bent inside the unit square or cube."""
    element = fem.coordinate_element(straight.topology.cell_type, 2)
    result = fem.interpolate_geometry(straight, element)
    x = result.geometry.x[:, : result.topology.dim]
    x += 0.06 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(5 * x[:, ::-1])
    return result


def graded(comm):
    """An unstructured mesh whose cells shrink towards the origin."""
    result = unstructured(24, comm=comm)
    result.geometry.x[:] **= 2.5
    return result
