"""Handing the fine dofs of each coarse cell to the rank that owns the cell.

A vector "by cell" lists the fine dofs of this rank's coarse cells, cell after cell and in sweep
order. A dof that several coarse cells share stands once in each of them.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.meshes.nesting import Nesting
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.parallel import exchange
from dolfinx_signlod.support.petsc import INDEX

#: A rank takes in about this many fine cells at a time, which bounds the memory of assembly.
ROUND_SIZE = 200_000


class Round(NamedTuple):
    """The pieces of coarse cells that this rank assembles in one go."""

    cells: np.ndarray  # the coarse cell of each piece
    offsets: np.ndarray  # where each piece starts in `dofs`
    dofs: np.ndarray  # local dofs of V


@ragged.kernel
def _number_pieces(
    fine_cells: np.ndarray, parent: np.ndarray, dofmap: np.ndarray, key: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Number the dofs of each run of fine cells with one parent, and write that dofmap to `out`."""
    dofs = np.empty(len(fine_cells) * dofmap.shape[1], np.int32)
    starts = np.zeros(len(fine_cells) + 1, np.int64)
    number = np.full(len(key), -1, np.int32)
    first = pieces = 0
    for last in range(len(fine_cells)):
        if last + 1 < len(fine_cells) and parent[fine_cells[last + 1]] == parent[fine_cells[last]]:
            continue
        start = end = starts[pieces]
        for cell in fine_cells[first : last + 1]:
            for j in range(dofmap.shape[1]):
                if number[dofmap[cell, j]] < start:
                    number[dofmap[cell, j]], dofs[end] = end, dofmap[cell, j]
                    end += 1
        ordered = dofs[start:end][np.argsort(key[dofs[start:end]])]
        for i in range(end - start):
            number[ordered[i]], dofs[start + i] = start + i, ordered[i]
        for cell in fine_cells[first : last + 1]:
            for j in range(dofmap.shape[1]):
                out[cell, j] = number[dofmap[cell, j]]
        first, pieces = last + 1, pieces + 1
        starts[pieces] = end
    return starts[: pieces + 1].copy(), dofs[: starts[pieces]].copy()


class Layout:
    """Who owns which coarse cell, and the passage between vectors on V and vectors by cell.

    Attributes:
        owner: The rank of each coarse cell.
        cells: The coarse cells of this rank, ascending.
        offsets: Where each of them starts in a vector by cell.
        dofs: The global fine dof of each entry.
        multiplicity: In how many coarse cells that dof lies.
        fixed: Whether it has a Dirichlet condition.
        rounds: What this rank assembles, in the order in which all ranks do so.
        round_of: The round of each coarse cell.
        piece_dofmap: For each local fine cell, its dofs' positions in `Round.dofs`.
        positions: For own cells that come in several pieces, where each piece's dofs belong.
    """

    def __init__(self, nesting: Nesting, owner: np.ndarray, fixed: np.ndarray) -> None:
        self.comm, self.owner = nesting.comm, owner
        self.cells = np.flatnonzero(owner == self.comm.rank)
        self.owned_fixed = fixed
        key = nesting.x @ geometry.SWEEP
        self._plan_rounds(nesting, key)
        self._join_pieces(geometry.global_dofs(nesting.V).astype(INDEX), key)
        self._fine = PETSc.Vec().createMPI((len(fixed), None), comm=self.comm)
        self._local = PETSc.Vec().createSeq(len(self.dofs), comm=PETSc.COMM_SELF)
        indices = PETSc.IS().createGeneral(self.dofs, comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self._fine, indices, self._local, None)
        self.multiplicity = self.sum(np.ones(len(self.dofs))).real.astype(np.int16)
        self.fixed = self.by_cell(fixed) != 0

    def _plan_rounds(self, nesting: Nesting, key: np.ndarray) -> None:
        order = np.argsort(self.owner, kind="stable")
        before = ragged.offsets(nesting.children[order])[:-1]
        first_of_owner = np.searchsorted(self.owner[order], self.owner[order])
        self.round_of = np.empty(len(order), dtype=np.int32)
        self.round_of[order] = (before - before[first_of_owner]) // ROUND_SIZE
        self.round_of = np.unique(self.round_of, return_inverse=True)[1].astype(np.int32)
        dofmap = np.array(nesting.V.dofmap.list)
        self.piece_dofmap, self.rounds = np.zeros_like(dofmap), []
        fine_round = self.round_of[nesting.parent]
        for index in range(self.round_of.max() + 1):
            fine = np.flatnonzero(fine_round == index)
            fine = fine[np.argsort(nesting.parent[fine], kind="stable")]
            numbering = _number_pieces(fine, nesting.parent, dofmap, key, self.piece_dofmap)
            self.rounds.append(Round(np.unique(nesting.parent[fine]), *numbering))

    def _join_pieces(self, global_dofs: np.ndarray, key: np.ndarray) -> None:
        outbox = []
        for cells, offsets, dofs in self.rounds:
            numbers, keys = global_dofs[dofs], key[dofs]
            for cell, start, end in zip(cells.tolist(), offsets, offsets[1:], strict=False):
                outbox.append((self.owner[cell], (cell, numbers[start:end], keys[start:end])))
        pieces: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for cell, numbers, keys in exchange(self.comm, outbox):
            pieces.setdefault(cell, []).append((numbers, keys))
        self.positions: dict[int, np.ndarray] = {}
        cell_dofs = []
        for cell in self.cells.tolist():
            numbers = pieces[cell][0][0]
            if len(pieces[cell]) > 1:
                numbers, keys = map(np.concatenate, zip(*pieces[cell], strict=True))
                numbers, first, inverse = np.unique(numbers, True, True)
                order = np.argsort(keys[first], kind="stable")
                numbers, self.positions[cell] = numbers[order], np.argsort(order)[inverse]
            cell_dofs.append(numbers)
        self.offsets = ragged.offsets([len(numbers) for numbers in cell_dofs])
        self.dofs = ragged.join(cell_dofs, INDEX)

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return views of each cell's part of a vector by cell."""
        bounds = self.offsets.tolist()
        return [vector[start:end] for start, end in zip(bounds, bounds[1:], strict=False)]

    def by_cell(self, owned: np.ndarray) -> np.ndarray:
        """Copy the values at the owned dofs of V to the cells."""
        self._fine.array[:] = owned
        self._scatter.scatter(self._fine, self._local)
        return self._local.array_r.copy()

    def on_fine(self, vector: np.ndarray) -> np.ndarray:
        """Add up the entries of a vector by cell at the owned dofs of V."""
        self._local.array[:] = vector
        self._fine.zeroEntries()
        self._scatter.scatter(self._local, self._fine, addv=True, mode=PETSc.ScatterMode.REVERSE)
        return self._fine.array_r.copy()

    def sum(self, vector: np.ndarray) -> np.ndarray:
        """Give each entry of a vector by cell the sum over all entries of its dof."""
        return self.by_cell(self.on_fine(vector))

    def load_by_cell(self, owned: np.ndarray) -> np.ndarray:
        """Share out a load on V between the cells."""
        return self.by_cell(owned) / self.multiplicity

    def function_on_fine(self, vector: np.ndarray) -> np.ndarray:
        """Return the values at the owned dofs of V of a continuous function by cell."""
        return self.on_fine(vector / self.multiplicity)
