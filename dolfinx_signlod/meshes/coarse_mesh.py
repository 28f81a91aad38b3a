"""A copy of the whole coarse mesh T_H on every rank.

Patches reach across the ranks' parts of a mesh, so each rank needs all of the coarse mesh. Its
vertices and cells are sorted along the direction `geometry.SWEEP`. This "sweep order" depends on
the geometry alone, so neither a result nor a saved file depends on the number of ranks.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import SignLODError, on_all_ranks, ragged
from dolfinx_signlod.base.parallel import gather_columns, without_size_limit
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.meshes.location import Locator, create_locator, hat_values, locate


@dataclass(frozen=True, eq=False)
class CoarseMesh:
    """The vertices and cells in sweep order, with their indices in the user's mesh."""

    x: np.ndarray  # (vertex, 3)
    cells: np.ndarray  # (cell, corner): vertices, ascending
    corner_order: np.ndarray  # (cell, corner): the position of each in the reference cell
    volumes: np.ndarray  # of the cells
    locator: Locator
    cell_index: np.ndarray  # the global index of each cell in the user's mesh
    dof_index: np.ndarray  # the global dof of each vertex in the user's mesh
    template: Function  # a P1 function to copy, since its copies share its communicators

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.locator.dim

    @property
    def mesh(self) -> Mesh:
        """The user's mesh."""
        return self.template.function_space.mesh

    @cached_property
    def midpoints(self) -> np.ndarray:
        """The midpoint of each cell."""
        return self.x[self.cells].mean(axis=1)

    @cached_property
    def diameter(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.x, axis=0).max())

    @cached_property
    def relative_mesh_size(self) -> float:
        """The mesh size H of a uniform mesh of the unit square or cube with equally many cells."""
        per_cube = math.factorial(self.dim) if self.cells.shape[1] == self.dim + 1 else 1
        return float((per_cube / len(self.cells)) ** (1 / self.dim))

    @cached_property
    def incidence(self) -> sp.csr_array:
        """Which vertices each cell has."""
        count, corners = self.cells.shape
        return ragged.pattern(np.full(count, corners), self.cells.ravel(), len(self.x))

    @cached_property
    def neighbours(self) -> sp.csr_array:
        """Which cells touch each cell, itself included."""
        return sp.csr_array(self.incidence @ self.incidence.T)

    def hats(self, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return the hat functions of `cells[p]` at the point `x[p]`; NaN if it lies outside."""
        return hat_values(self.locator, self.corner_order, cells.astype(np.int32, copy=False), x)

    def evaluation(self, x: np.ndarray) -> sp.csr_array:
        """Return the matrix of the hat functions at the points `x`, by (point, vertex).

        The row of a point outside the mesh is empty.
        """
        cells = locate(self.locator, x)
        inside = np.flatnonzero(cells >= 0)
        hats = self.hats(cells[inside], x[inside])
        vertices = self.cells[cells[inside]]
        entries = hats.ravel(), (np.repeat(inside, hats.shape[1]), vertices.ravel())
        matrix = ragged.added_up(entries, (len(x), len(self.x)))
        matrix.eliminate_zeros()
        return matrix

    def function(self, values: np.ndarray) -> Function:
        """Return the function on the user's mesh that has the given values at the vertices."""
        by_dof = np.empty_like(values)
        by_dof[self.dof_index] = values
        result = self.template.copy()
        result.x.array[:] = by_dof[geometry.global_dofs(result.function_space)]
        return result


def gather_coarse_mesh(mesh: Mesh, fine: Mesh) -> CoarseMesh:
    """Check the user's coarse mesh against the fine one, and copy it to every rank. Collective."""
    comm = fine.comm
    with on_all_ranks(comm):
        _check_pair(mesh, fine)
    geometry.check_mesh(mesh, "coarse")
    V = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    own = (
        geometry.dof_coordinates(V)[: V.dofmap.index_map.size_local],
        geometry.global_dofs(V)[geometry.cell_dofs(V)],
        geometry.cell_volumes(dolfinx.fem.functionspace(mesh, ("DG", 0))),
    )
    x, cells, volumes = gather_columns(mesh.comm, own)

    dof_index, cell_index = _sweep_order(x, cells)
    x = x[dof_index]
    cells = np.argsort(dof_index)[cells[cell_index]].astype(np.int32)
    # With COMM_SELF, each rank has made a mesh of its own.
    x_on_rank_0 = without_size_limit(comm).bcast(x)
    with on_all_ranks(comm):
        if not np.array_equal(x, x_on_rank_0):
            raise SignLODError("The coarse mesh differs between ranks. Give all the same one.")
    return CoarseMesh(
        x=x,
        cells=np.sort(cells, axis=1),
        corner_order=np.argsort(cells, axis=1),
        volumes=volumes[cell_index],
        locator=create_locator(x[cells], mesh.topology.dim),
        cell_index=cell_index,
        dof_index=dof_index,
        template=Function(V, name="u_coarse"),
    )


def _sweep_order(x: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the cells, each in sweep order."""
    cell_keys = x[cells].mean(axis=1) @ geometry.SWEEP
    # The two vertices at one point of a slit are told apart by the cells around them.
    sums = np.bincount(cells.ravel(), np.repeat(cell_keys, cells.shape[1]))
    mean_cell_keys = sums / np.bincount(cells.ravel())
    return np.lexsort((mean_cell_keys, x @ geometry.SWEEP)), np.argsort(cell_keys, kind="stable")


def _check_pair(mesh: Mesh, fine: Mesh) -> None:
    """Refuse a coarse mesh that is unusable with the fine mesh, even if they need not be nested."""
    if not isinstance(mesh, Mesh):
        raise SignLODError(f"coarse_mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}.")
    if mesh.comm.size > 1 and mesh.comm.Compare(fine.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise SignLODError(
            "The coarse mesh is on another communicator. Create it on the communicator of the fine "
            "mesh or on MPI.COMM_SELF."
        )
    if mesh.topology.dim != fine.topology.dim:
        raise SignLODError(
            f"The meshes are not nested: the coarse cells have the dimension {mesh.topology.dim}, "
            f"and the fine ones {fine.topology.dim}. Give a coarse mesh of the same domain."
        )
    if geometry.is_curved(mesh):
        raise SignLODError(
            "The coarse mesh has curved cells. Give one with straight cells, or leave coarse_mesh "
            "out; the fine mesh may be curved."
        )
