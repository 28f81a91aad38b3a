"""How the fine dofs of the coarse cells are stored, during the assembly and after it.

DOLFINx distributes the fine cells without regard to the coarse cells. A "piece" is the part of one
coarse cell that lies on one rank. Each piece gets dofs of its own, so a single assembly gives the
matrices of many pieces as diagonal blocks. A "round" is one such assembly. The pieces are then sent
to the owner of their coarse cell.

A vector "stored by cell" lists the fine dofs of this rank's coarse cells, one cell after the other.
A dof that several coarse cells share has an entry in each of them. A function has its value in each
of those entries, whereas a load is their sum. So Σ u_i f_i over all entries and ranks is f(u), and
the cell matrices take a function to a load without communication.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import INDEX, SCALAR, ragged
from dolfinx_signlod.base.parallel import even_shares, exchange
from dolfinx_signlod.base.petsc import Gather, fetch_rows, sum_matrices
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.lod.cells.loops import select_entries
from dolfinx_signlod.lod.kernels.numbering import number_pieces
from dolfinx_signlod.lod.partition.partition import Partition

#: A rank receives about this many fine cells in a round, so that its arrays stay in the CPU cache.
ROUND_SIZE = 25_000
#: On several ranks a round is this many times larger. A small one may lie on one rank alone, and
#: leave the others waiting.
_LARGER_IN_PARALLEL = 8
#: Each round has a cost that grows with the mesh, so a large mesh gets larger rounds, not more.
_MOST_ROUNDS = 50


class Round(NamedTuple):
    """The pieces that this rank assembles together, each with its own sorted dofs."""

    cells: np.ndarray  # the coarse cell of each piece
    offsets: np.ndarray  # where each piece starts in `dofs`
    dofs: np.ndarray  # local dofs of V
    fine_cells: np.ndarray


class Schedule(NamedTuple):
    """The rounds, which all ranks go through together."""

    rounds: list[Round]
    dofmap: np.ndarray  # for each local fine cell, its dofs' positions in `Round.dofs`


def schedule_rounds(partition: Partition, wanted: np.ndarray) -> Schedule:
    """Schedule the assembly of the cells in a mask. Each owner receives its cells in order."""
    parent = partition.parent
    round_of = _round_of_each_cell(partition, wanted)
    round_numbers = np.unique(round_of[wanted])

    # Sort the fine cells by round, and within a round by coarse cell.
    ranking = np.argsort(np.argsort(round_of, kind="stable")).astype(np.int32)
    fine_cells = np.flatnonzero(wanted[parent]).astype(np.int32)
    fine_cells = fine_cells[np.argsort(ranking[parent[fine_cells]], kind="stable")]
    bounds = np.searchsorted(round_of[parent[fine_cells]], round_numbers[1:])

    dofmap = np.array(partition.fine.V.dofmap.list)
    keys = partition.sweep_keys
    cut_dofmap = np.zeros_like(dofmap)
    rounds = []
    for cells in np.split(fine_cells, bounds)[: len(round_numbers)]:
        offsets, dofs = number_pieces(cells, parent, dofmap, keys, cut_dofmap)
        coarse_cells = np.flatnonzero(np.bincount(parent[cells]))
        rounds.append(Round(coarse_cells, offsets, dofs, np.sort(cells)))
    return Schedule(rounds, cut_dofmap)


def _round_of_each_cell(partition: Partition, wanted: np.ndarray) -> np.ndarray:
    """Return the round of each coarse cell. An owner gets about the same work in each."""
    order = np.argsort(partition.owner, kind="stable")
    owners = partition.owner[order]
    before = ragged.offsets((partition.children * wanted)[order])[:-1]
    before_owner = before[np.searchsorted(owners, owners)]
    before -= before_owner
    size = ROUND_SIZE if partition.comm.size == 1 else _LARGER_IN_PARALLEL * ROUND_SIZE
    round_of = np.empty(len(order), dtype=np.int64)
    round_of[order] = before // max(size, before.max() // _MOST_ROUNDS + 1)
    return round_of


class Layout:
    """Converts between vectors on V and vectors that are stored by cell.

    Attributes:
        offsets: Where each own cell starts in a vector that is stored by cell.
        dofs: The global fine dof of each entry of such a vector.
        multiplicity: The number of coarse cells that share this dof.
        fixed: Whether this dof has a Dirichlet condition.
        owned_fixed: Which owned dofs of V have a Dirichlet condition.
        positions: For each own cell that has several pieces, where the pieces' dofs belong in it.
    """

    def __init__(self, partition: Partition, fixed: np.ndarray, schedule: Schedule) -> None:
        comm = partition.comm
        self._comm = comm
        self.owned_fixed = fixed
        cell_dofs, self.positions = _dofs_of_own_cells(partition, schedule)
        self.offsets = ragged.offsets([len(dofs) for dofs in cell_dofs])
        self.dofs = ragged.join(cell_dofs, INDEX)
        self._all = Gather(comm, len(fixed), self.dofs)
        counts = self.by_cell(self.on_fine(np.ones(len(self.dofs))))
        self.multiplicity = counts.real.astype(np.int16)
        self.fixed = self.by_cell(fixed) != 0
        self._shared_entries = np.flatnonzero(self.multiplicity > 1)
        self._shared = Gather(comm, len(fixed), self.dofs[self._shared_entries])

    @property
    def size(self) -> int:
        """The length of a vector that is stored by cell."""
        return len(self.dofs)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return a view of each cell's part of a vector."""
        bounds = self.offsets.tolist()
        return [vector[start:end] for start, end in pairwise(bounds)]

    def repeat(self, values: np.ndarray) -> np.ndarray:
        """Return the vector that has one given value throughout each own cell."""
        return np.repeat(values, np.diff(self.offsets))

    def sum_per_cell(self, vector: np.ndarray) -> np.ndarray:
        """Add up the entries of a vector within each cell."""
        return np.add.reduceat(vector, self.offsets[:-1])

    def by_cell(self, owned: np.ndarray) -> np.ndarray:
        """Copy the values at the owned dofs of V to the cells."""
        return self._all.take(owned)

    def on_fine(self, vector: np.ndarray) -> np.ndarray:
        """Add up the entries of each dof, and return the sums at the owned dofs of V."""
        return self._all.add_back(vector)

    def sum(self, vector: np.ndarray) -> np.ndarray:
        """Replace each entry by the sum of all entries of its dof."""
        result = vector.astype(SCALAR)
        shared = self._shared_entries
        result[shared] = self._shared.take(self._shared.add_back(result[shared]))
        return result

    def collect(self, table: sp.coo_array) -> sp.csr_array:
        """Do as `sum` for a real sparse matrix, which has a row for each entry."""
        is_shared = self.multiplicity[table.row] > 1
        shared = select_entries(table, is_shared)
        comm = self._comm
        shape = comm.allreduce(len(self.owned_fixed)), table.shape[1]
        part = sp.coo_array((shared.data, (self.dofs[shared.row], shared.col)), shape=shape)
        num_columns = np.diff(even_shares(table.shape[1], comm.size))[comm.rank]
        summed = sum_matrices(comm, part, len(self.owned_fixed), num_columns)
        fetched = fetch_rows(summed, self.dofs[self._shared_entries]).real.tocoo()
        summed.destroy()
        alone = select_entries(table, ~is_shared)
        values = np.concatenate([alone.data, fetched.data])
        rows = np.concatenate([alone.row, self._shared_entries[fetched.row]])
        columns = np.concatenate([alone.col, fetched.col])
        return ragged.added_up((values, (rows, columns)), table.shape)

    def load_by_cell(self, owned: np.ndarray) -> np.ndarray:
        """Split a load on V evenly among the cells of each dof."""
        return self.by_cell(owned) / self.multiplicity

    def function_on_fine(self, vector: np.ndarray) -> np.ndarray:
        """Return the values of a continuous function at the owned dofs of V."""
        return self.on_fine(vector / self.multiplicity)


def _dofs_of_own_cells(
    partition: Partition, schedule: Schedule
) -> tuple[list[np.ndarray], dict[int, np.ndarray]]:
    """Return the global dofs of each own cell in sweep order, and `Layout.positions`."""
    pieces = _receive_pieces(partition, schedule)
    cell_dofs = []
    positions = {}
    for cell in partition.own_cells.tolist():
        dofs, _ = pieces[cell][0]
        if len(pieces[cell]) > 1:
            dofs, keys = map(np.concatenate, zip(*pieces[cell], strict=True))
            dofs, first, inverse = np.unique(dofs, return_index=True, return_inverse=True)
            order = np.argsort(keys[first], kind="stable")
            dofs = dofs[order]
            positions[cell] = np.argsort(order)[inverse]
        cell_dofs.append(dofs)
    return cell_dofs, positions


def _receive_pieces(
    partition: Partition, schedule: Schedule
) -> dict[int, list[tuple[np.ndarray, np.ndarray]]]:
    """Return the global dofs and the sweep keys of each piece of each own cell. Collective."""
    global_dofs = geometry.global_dofs(partition.fine.V).astype(INDEX)
    sweep_keys = partition.sweep_keys
    outbox = []
    for cells, offsets, local_dofs, _ in schedule.rounds:
        dofs = global_dofs[local_dofs]
        keys = sweep_keys[local_dofs]
        for cell, start, end in zip(cells.tolist(), offsets, offsets[1:], strict=False):
            outbox.append((partition.owner[cell], (cell, dofs[start:end], keys[start:end])))
    pieces: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for cell, dofs, keys in exchange(partition.comm, outbox):
        pieces.setdefault(cell, []).append((dofs, keys))
    return pieces
