"""The connected parts of the domain, and more generally the connected pieces of groups of cells.

Each rank joins its own cells by a union-find over their vertices, and only the graph of these
pieces is gathered. SciPy's `connected_components` would need the graph of all cells, which takes
several times the memory of the mesh.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_signlod.base import ROUND_OFF, kernel, ragged, subroutine, total
from dolfinx_signlod.base.parallel import deliver, gather_columns
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.fine_space import FineSpace


@dataclass(frozen=True, eq=False)
class Parts:
    """The connected parts of the domain. All methods are collective."""

    comm: MPI.Intracomm
    count: int
    of_cells: np.ndarray  # the part of each owned cell
    of_dofs: np.ndarray  # and of each owned dof

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up values at the owned dofs over each part."""
        return total(self.comm, self._reduce(np.add, 0, values))

    def maxima(self, values: np.ndarray) -> np.ndarray:
        """Return the largest of the real values at the owned dofs of each part."""
        maxima = self._reduce(np.maximum, -np.inf, values)
        self.comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        return maxima

    def without_noise(self, sums: np.ndarray, term_sizes: np.ndarray) -> np.ndarray:
        """Zero the values on each part on which all of them are round-off of their terms."""
        has_data = self.maxima(np.abs(sums) - ROUND_OFF * term_sizes) > 0
        return sums if has_data.all() else sums * has_data[self.of_dofs]

    def first_dofs(self, chosen: np.ndarray) -> np.ndarray:
        """Return one dof of each part that a mask selects, on the rank that owns it."""
        present, first = np.unique(self.of_dofs, return_index=True)
        holder = np.full(self.count, self.comm.size)
        holder[present] = self.comm.rank
        self.comm.Allreduce(MPI.IN_PLACE, holder, MPI.MIN)
        return first[chosen[present] & (holder[present] == self.comm.rank)]

    def _reduce(self, operation: np.ufunc, neutral: float, values: np.ndarray) -> np.ndarray:
        """Combine this rank's values on each part."""
        values = values.astype(np.result_type(values, float), copy=False)
        if self.count == 1:  # `reduce` is faster than `at`, and adds up with less round-off
            return operation.reduce(values, initial=neutral, keepdims=True)
        result = np.full(self.count, neutral, values.dtype)
        operation.at(result, self.of_dofs, values)
        return result


def one_part(fine: FineSpace) -> Parts:
    """Return the whole domain as one part."""
    sizes = geometry.num_cells(fine.V.mesh), fine.num_owned
    return Parts(fine.comm, 1, *(np.broadcast_to(0, size) for size in sizes))


def connected_parts(fine: DiffusionSpace) -> Parts:
    """Return the connected parts of the domain. Collective."""
    of_cells, groups, _ = connected_pieces(fine, np.zeros(len(fine.volumes), dtype=np.int64))
    if len(groups) == 1:
        return one_part(fine)
    # All cells around a dof lie in one part, so the mean of their numbers is that number.
    means = fine.sum_at_dofs(of_cells) / fine.sum_at_dofs(np.ones(len(of_cells)))
    of_dofs = np.rint(means[: fine.num_owned]).astype(np.int64)
    return Parts(fine.comm, len(groups), of_cells, of_dofs)


class Pieces(NamedTuple):
    """The connected pieces of groups of cells, on all ranks together."""

    of_cells: np.ndarray  # the piece of each owned cell
    groups: np.ndarray  # the group of each piece
    neighbours: sp.csr_array  # which pieces touch each other; each touches itself


def connected_pieces(fine: DiffusionSpace, group: np.ndarray) -> Pieces:
    """Join the cells of one group that share a vertex, given the group of each. Collective."""
    comm = fine.comm
    corners = fine.cell_corners
    roots = np.arange(len(corners))
    last_cell = np.full(len(fine.x), -1)
    contacts = np.empty((corners.size, 2), np.int32)
    order = np.argsort(group, kind="stable")
    vertices, cells = contacts[: _join_cells(corners, group, order, roots, last_cell, contacts)].T

    # What the ranks have joined are "fragments", which are numbered rank after rank.
    is_root = roots == np.arange(len(roots))
    own_count = int(is_root.sum())
    fragment = (np.cumsum(is_root) - 1 + comm.scan(own_count) - own_count)[roots]
    (fragment_groups,) = gather_columns(comm, [group[is_root]])
    i, j = _touching(fine, vertices, fragment[cells], len(fragment_groups))

    # Fragments of one group that touch are one piece.
    same = fragment_groups[i] == fragment_groups[j]
    count, piece = connected_components(_graph(i[same], j[same], len(fragment_groups)))
    groups = np.zeros(count, dtype=np.int64)
    groups[piece] = fragment_groups
    return Pieces(piece[fragment], groups, _graph(piece[i], piece[j], count))


def _touching(
    fine: FineSpace, vertices: np.ndarray, pieces: np.ndarray, count: int
) -> list[np.ndarray]:
    """Return the pairs (i, j) of pieces that share a vertex, as two arrays on all ranks.

    This rank's piece `pieces[p]` has the local dof `vertices[p]`, and there are `count` pieces on
    all ranks together. The owner of each shared vertex learns which pieces meet there.
    """
    dofs = fine.V.dofmap.index_map
    pieces_at = fine.sum_over_ranks(np.bincount(vertices, minlength=len(fine.x)))
    shared = pieces_at[vertices] > 1
    vertices = vertices[shared]
    owners = np.concatenate([np.full(dofs.size_local, fine.comm.rank), dofs.owners])
    table = geometry.global_dofs(fine.V)[vertices], pieces[shared]
    names, pieces = deliver(fine.comm, owners[vertices], table)
    entries = np.ones(len(names), dtype=bool), (names - dofs.local_range[0], pieces)
    incidence = ragged.added_up(entries, (dofs.size_local, count))
    return gather_columns(fine.comm, (incidence.T @ incidence).nonzero())


def _graph(i: np.ndarray, j: np.ndarray, count: int) -> sp.csr_array:
    """Return the boolean matrix of some pairs, in which each node is paired with itself too."""
    nodes = np.arange(count)
    rows = np.concatenate([i, nodes]).astype(np.int32)
    columns = np.concatenate([j, nodes]).astype(np.int32)
    return ragged.added_up((np.ones(len(rows), dtype=bool), (rows, columns)), (count, count))


@subroutine
def _root(link: np.ndarray, cell: int) -> int:
    """Follow the links from a cell to the one that stands for its piece, and shorten them."""
    while link[cell] != cell:
        link[cell] = link[link[cell]]
        cell = link[cell]
    return cell


@kernel
def _join_cells(
    corners: np.ndarray,
    group: np.ndarray,
    order: np.ndarray,
    link: np.ndarray,
    last_cell: np.ndarray,
    contacts: np.ndarray,
) -> int:
    """Link each cell to the root of its fragment, and return the number of contacts.

    `order` has the cells sorted by group, and `last_cell` remembers the last one that was seen at
    each vertex. `contacts` gets a row (vertex, cell) for each vertex of each fragment.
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
