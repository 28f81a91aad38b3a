"""Numbering the pieces of coarse cells that a rank holds, a bounded number at a time.

DOLFINx deals out the fine cells without regard to the coarse ones. A "piece" is what one rank holds
of one coarse cell. Each piece gets dofs of its own, so one assembly gives the matrices of many
pieces as diagonal blocks. A "round" is one such assembly.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.kernels.numbering import number_pieces
from dolfinx_signlod.meshes.partition import Partition
from dolfinx_signlod.support import ragged

#: A rank takes in about this many fine cells at a time, so that a round's arrays stay in the cache.
ROUND_SIZE = 25_000
#: On several ranks a round is this many times larger. A small one may lie on one rank alone, and
#: leave the others waiting.
_LARGER_IN_PARALLEL = 8
#: A larger mesh gets larger rounds and not more, since each has a cost that grows with the mesh.
_MOST_ROUNDS = 50


class Round(NamedTuple):
    """The pieces that this rank assembles in one go, each with its own dofs in sweep order."""

    cells: np.ndarray  # the coarse cell of each piece
    offsets: np.ndarray  # where each piece starts in `dofs`
    dofs: np.ndarray  # local dofs of V
    fine_cells: np.ndarray


class Schedule(NamedTuple):
    """The rounds, which all ranks go through together."""

    rounds: list[Round]
    dofmap: np.ndarray  # for each local fine cell, its dofs' positions in `Round.dofs`


def schedule_rounds(partition: Partition, wanted: np.ndarray) -> Schedule:
    """Schedule the assembly of the coarse cells that a mask selects. Owners get theirs in order."""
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
