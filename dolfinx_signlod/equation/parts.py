"""The connected parts of the domain, and whether the form settles the constant on each.

A part is "floating" if it has no Dirichlet dofs. If it has no Robin or reaction term either, then
A 1 = 0 on it, and its constant is "undetermined". That is the case of a pure Neumann problem and of
a fully periodic one.

The connected pieces of groups of fine cells, from which aggregates are made.

This is a union-find over the cells' vertices. SciPy's `connected_components` would need the graph
of the cells, which takes several times the memory of the mesh.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base.compilation import kernel, subroutine
from dolfinx_signlod.base.errors import SignLODError
from dolfinx_signlod.base.parallel import total

#: A row sum below this share of the row's size is round-off.
_ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class Parts:
    """The part of each entry of a distributed vector, such as one by cell."""

    comm: MPI.Intracomm
    of_entries: np.ndarray
    count: int

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up a vector over each part. Collective."""
        sums = np.zeros(self.count, np.result_type(values, float))
        np.add.at(sums, self.of_entries, values.astype(sums.dtype, copy=False))
        return total(self.comm, sums)

    def undetermined(self, fixed: np.ndarray, A1: np.ndarray, AT1: np.ndarray) -> np.ndarray:
        """Mark the parts whose constant is undetermined. Collective.

        Args:
            fixed: Which entries are Dirichlet dofs.
            A1: A vector that is zero where A 1 is.
            AT1: The same for Aᵀ 1.

        Raises:
            SignLODError: If only one of the two is zero on a floating part.
        """
        is_floating = self.sums(fixed) == 0
        has_right_kernel = is_floating & (self.sums(A1 != 0) == 0)
        has_left_kernel = is_floating & (self.sums(AT1 != 0) == 0)
        if (has_right_kernel != has_left_kernel).any():
            raise SignLODError(
                "The problem is singular: the domain, or a separate part of it, has pure Neumann "
                "or periodic conditions and a convection term. Add a Dirichlet condition (one dof "
                "is enough), a Robin term or a reaction term."
            )
        return has_right_kernel

    def first_entries(self, chosen: np.ndarray) -> np.ndarray:
        """Return one entry of each part that a mask selects, on one rank only. Collective."""
        present, first = np.unique(self.of_entries, return_index=True)
        holder = np.full(self.count, self.comm.size)
        holder[present] = self.comm.rank
        self.comm.Allreduce(MPI.IN_PLACE, holder, MPI.MIN)
        return first[chosen[present] & (holder[present] == self.comm.rank)]


def significant(sums: np.ndarray, term_sizes: np.ndarray) -> np.ndarray:
    """Zero the sums that are round-off of their terms, as the row sums of pure diffusion are."""
    return np.where(np.abs(sums) < _ROUND_OFF * term_sizes, 0, sums)


@subroutine
def _root(link: np.ndarray, cell: int) -> int:
    """Follow the links from a cell to the one that stands for its piece, and shorten them."""
    while link[cell] != cell:
        link[cell] = link[link[cell]]
        cell = link[cell]
    return cell


def connected_pieces(
    corners: np.ndarray, group: np.ndarray, order: np.ndarray, num_dofs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Join the cells of one group that share a vertex.

    Args:
        corners: The vertices, by (cell, corner).
        group: The group of each cell.
        order: The cells, sorted by group.
        num_dofs: A bound on the numbers of the vertices.

    Returns:
        For each cell, the one cell that stands for its piece; and rows (vertex, cell), with one
        row for each vertex of each piece.
    """
    link = np.arange(len(corners))
    last_cell = np.full(num_dofs, -1)
    contacts = np.empty((corners.size, 2), np.int32)
    count = _join_cells(corners, group, order, link, last_cell, contacts)
    return link, contacts[:count].copy()


@kernel
def _join_cells(
    corners: np.ndarray,
    group: np.ndarray,
    order: np.ndarray,
    link: np.ndarray,
    last_cell: np.ndarray,
    contacts: np.ndarray,
) -> int:
    """Link each cell to its root and fill `contacts`. Return the number of contacts.

    `last_cell` remembers the last cell that was seen at each vertex.
    """
    count = 0
    for cell in order:
        for j in range(corners.shape[1]):
            vertex = corners[cell, j]
            other = last_cell[vertex]
            if other >= 0 and group[other] == group[cell]:
                link[_root(link, cell)] = _root(link, other)
            else:
                contacts[count, 0] = vertex
                contacts[count, 1] = cell
                count += 1
            last_cell[vertex] = cell
    for cell in range(len(link)):
        link[cell] = _root(link, cell)
    return count
