"""Plain facts about the cells that a rank owns in a DOLFINx mesh, and the meshes that are refused.

The "sweep order" of dofs, vertices and coarse cells is defined here, by `SWEEP`.
"""

from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import SignLODError, on_all_ranks
from dolfinx_signlod.base.form_cache import linear_form

_CELL_TYPES = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")

# Vertices are numbered in the order in which a plane with this normal meets them. That order does
# not depend on the partition and is the same in a shifted copy of a cell. It is nearly an axis,
# which gives narrow bands, and irrational, so that no two vertices tie. Saved files rely on it.
SWEEP = np.array([np.pi / 4000, np.euler_gamma / 20, 1.0])


def check_cell_type(mesh: Mesh, name: str) -> None:
    """Refuse a mesh of prisms or pyramids, or of several cell types."""
    if len(mesh.topology.entity_types[-1]) > 1:
        raise SignLODError(f"The {name} mesh has mixed cell types. Use one of {_CELL_TYPES}.")
    if mesh.topology.cell_name() not in _CELL_TYPES:
        raise SignLODError(
            f"The {name} mesh has {mesh.topology.cell_name()} cells. Use one of {_CELL_TYPES}."
        )


def check_mesh(mesh: Mesh, name: str) -> None:
    """Refuse a mesh that is a surface, in single precision or of other cells."""
    check_cell_type(mesh, name)
    if mesh.geometry.x.dtype != np.float64:
        raise SignLODError(f"The {name} mesh has single precision coordinates. Use float64.")
    with on_all_ranks(mesh.comm):
        if mesh.geometry.x[:, mesh.topology.dim :].any():
            raise SignLODError(
                f"The {name} mesh is a surface or curve in space, which is not supported. A flat "
                "mesh must lie in the plane z = 0."
            )


def is_curved(mesh: Mesh) -> bool:
    """Tell whether the geometry has a higher degree than 1."""
    return mesh.geometry.cmaps[0].degree > 1


def num_corners(mesh: Mesh) -> int:
    """Return how many vertices a cell has. They come first among its nodes."""
    return len(basix.geometry(mesh.basix_cell()))


def corner_dofs(V: FunctionSpace) -> list[int]:
    """Return the places of the vertices among the dofs of a cell. An element may reorder them."""
    layout = V.dofmap.dof_layout
    return [layout.entity_dofs(0, corner)[0] for corner in range(num_corners(V.mesh))]


def num_cells(mesh: Mesh) -> int:
    """Return how many cells this rank owns."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def unrolled(blocks: np.ndarray, size: int) -> np.ndarray:
    """Return the dofs of some blocks of a vector space, each in the place of its block."""
    if size == 1:
        return blocks
    dofs = size * blocks[..., None] + np.arange(size, dtype=blocks.dtype)
    return dofs.reshape(*blocks.shape[:-1], blocks.shape[-1] * size)


def num_owned_dofs(V: FunctionSpace) -> int:
    """Return how many dofs this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def num_local_dofs(V: FunctionSpace) -> int:
    """Return how many dofs this rank has, ghosts included."""
    return num_owned_dofs(V) + V.dofmap.index_map.num_ghosts * V.dofmap.index_map_bs


def cell_dofs(V: FunctionSpace) -> np.ndarray:
    """Return the local dofs of each owned cell."""
    return unrolled(V.dofmap.list[: num_cells(V.mesh)], V.dofmap.bs)


def global_dofs(V: FunctionSpace) -> np.ndarray:
    """Return the global index of each local dof, ghosts included."""
    dofs = V.dofmap.index_map
    blocks = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts])
    return unrolled(blocks, V.dofmap.index_map_bs)


def components(whole: Any) -> list[Any]:
    """Return the subspaces of a space that have none of their own, or such parts of a function."""
    V = getattr(whole, "function_space", whole)
    parts = [whole.sub(i) for i in range(V.num_sub_spaces)]
    return [leaf for part in parts for leaf in components(part)] or [whole]


def entities_of_cells(mesh: Mesh, dim: int) -> np.ndarray:
    """Return the entities of a dimension, by (local cell, place in the reference cell)."""
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    return mesh.topology.connectivity(mesh.topology.dim, dim).array.reshape(-1, per_cell)


def dof_coordinates(V: FunctionSpace) -> np.ndarray:
    """Return the point of each local dof. For P1 and Q1 it is exactly a vertex."""
    corners = num_corners(V.mesh)
    if V.dofmap.list.shape[1] > corners:
        return V.tabulate_dof_coordinates()
    geometry = V.mesh.geometry
    dofs = V.dofmap.index_map
    nodes = np.zeros(dofs.size_local + dofs.num_ghosts, dtype=np.int32)
    for corner, place in enumerate(corner_dofs(V)):
        nodes[V.dofmap.list[:, place]] = geometry.dofmaps[0][:, corner]
    return geometry.x.take(nodes, axis=0)


def cell_volumes(dg0: FunctionSpace) -> np.ndarray:
    """Return the measure of each owned cell, given the DG0 space of the mesh."""
    form = linear_form(ufl.conj(ufl.TestFunction(dg0)) * ufl.dx(degree=2))
    return dolfinx.fem.assemble_vector(form).array.real[cell_dofs(dg0)[:, 0]]


def describe_point(x: np.ndarray, dim: int) -> str:
    """Format a point for a message."""
    return "(" + ", ".join(f"{value:.4g}" for value in x[:dim]) + ")"


def bounding_boxes(x: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the box around the points that each row lists, by (cell, lower or upper, 3)."""
    points = np.ascontiguousarray(cells.T, dtype=np.intp)
    boxes = np.zeros((2, 3, len(cells)))  # NumPy is faster with the long axis last
    for axis in np.flatnonzero([coordinates.any() for coordinates in x.T]):
        coordinates = x[:, axis].take(points)
        coordinates.min(axis=0, out=boxes[0, axis])
        coordinates.max(axis=0, out=boxes[1, axis])
    return boxes.transpose(2, 0, 1)
