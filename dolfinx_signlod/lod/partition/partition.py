"""The grouping of the fine cells into coarse cells K.

A coarse cell is a cell of the paper's mesh T_H if the fine mesh is nested in one, and otherwise an
aggregate of fine cells. The patches Nᵐ(K) of Section 3.1 depend only on which cells touch, so both
kinds work. Every rank holds the arrays over all coarse cells. Their order depends on the geometry
alone.

The paper's method needs V_H ⊂ V_h, which is checked in three places. `meshes.nesting` checks that
the volumes add up. The assembly finds a fine cell that crosses a coarse facet, and
`constraints.vertices` finds a slit that only one of the meshes has.
"""

from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SignLODError, total
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.lod.partition.boxes import Boxes
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh
from dolfinx_signlod.meshes.nesting import find_parents


@dataclass(frozen=True, eq=False)
class Partition:
    """The coarse cell of each fine cell, and the neighbours and the owner of each coarse cell."""

    fine: DiffusionSpace
    parent: np.ndarray  # the coarse cell of each owned fine cell
    children: np.ndarray  # the number of fine cells in each coarse cell, on all ranks together
    midpoints: np.ndarray  # by (coarse cell, 3)
    sizes: np.ndarray  # the side of the square or cube that a coarse cell is, or is cut from
    neighbours: sp.csr_array  # which coarse cells touch each other; each touches itself
    owner: np.ndarray  # the rank that works on each coarse cell
    nested: bool  # whether the coarse cells are the cells of `coarse` themselves
    coarse: CoarseMesh | None
    mesh_cells: np.ndarray  # the cell of `coarse`, or the box, in which each coarse cell lies
    boxes: Boxes | None  # the boxes of the aggregates, if there is no coarse mesh

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the fine mesh."""
        return self.fine.comm

    @property
    def num_cells(self) -> int:
        """The number of coarse cells."""
        return len(self.children)

    @property
    def coarse_mesh(self) -> CoarseMesh:
        """The user's coarse mesh. It is an error if there is none."""
        if self.coarse is None:
            raise SignLODError("This needs a coarse mesh. Give the space a coarse_mesh.")
        return self.coarse

    @cached_property
    def index(self) -> np.ndarray:
        """The user's index of each coarse cell: its global index in the coarse mesh, if any."""
        if self.coarse is None:
            return np.arange(self.num_cells)
        return self.coarse.cell_index[self.mesh_cells]

    @cached_property
    def sweep_keys(self) -> np.ndarray:
        """The numbers by which the fine dofs of a coarse cell are sorted. Collective."""
        return self.fine.sweep_keys(tell_twins_apart=not self.nested)

    @cached_property
    def dofs_a_side(self) -> np.ndarray:
        """The width of each coarse cell in spacings of the fine dofs, if it were a regular cube."""
        return (self.children / self.fine.cells_per_dof) ** (1 / self.fine.dim)

    @cached_property
    def own_cells(self) -> np.ndarray:
        """The coarse cells of this rank, ascending."""
        return np.flatnonzero(self.owner == self.comm.rank)

    def sum_by_parent(self, values: np.ndarray) -> np.ndarray:
        """Add up one value per owned fine cell to one per coarse cell. Collective."""
        sums = np.bincount(self.parent, values, self.num_cells)
        return total(self.comm, sums.astype(np.float64))

    def fine_cells(self, cells: np.ndarray) -> np.ndarray:
        """Return the owned fine cells that lie in some coarse cells."""
        return np.flatnonzero(np.isin(self.parent, cells)).astype(np.int32)

    def find_cells(self, index: object) -> np.ndarray:
        """Return the coarse cells with a user's index. A mesh cell may have several aggregates."""
        count = self.num_cells if self.coarse is None else len(self.coarse.cells)
        if not isinstance(index, Integral) or not 0 <= int(index) < count:
            kind = "an aggregate" if self.coarse is None else "a coarse cell"
            raise SignLODError(
                f"cell must be the global index of {kind}, from 0 to {count - 1}, not {index!r}."
            )
        cells = np.flatnonzero(self.index == int(index))
        if len(cells) == 0:
            raise SignLODError(f"The coarse cell {index} holds no fine cell. Take another one.")
        return cells

    def describe_cell(self, cell: int) -> str:
        """Say where a coarse cell is."""
        return describe_point(self.midpoints[cell], self.fine.dim)


def nested_partition(fine: DiffusionSpace, coarse: CoarseMesh) -> Partition:
    """Return the partition into the cells of `coarse`, which rank 0 owns for now. Collective."""
    parent = find_parents(fine, coarse)
    count = len(coarse.cells)
    return Partition(
        fine=fine,
        parent=parent,
        children=total(fine.comm, np.bincount(parent, minlength=count)),
        midpoints=coarse.midpoints,
        sizes=coarse.relative_mesh_size * (count * coarse.volumes) ** (1 / coarse.dim),
        neighbours=coarse.neighbours,
        owner=np.zeros(count, dtype=np.int32),
        nested=True,
        coarse=coarse,
        mesh_cells=np.arange(count),
        boxes=None,
    )
