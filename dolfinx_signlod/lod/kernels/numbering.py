"""Numbering the dofs within coarse cells, and the unknowns of patch problems.

Both numberings depend on the geometry alone. A translated copy of a cell or of a patch therefore
gets the same arrays, which is how the package recognizes that it can reuse a result.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import kernel, ragged

#: Values of `needed` in `number_unknowns`, for a row that is an unknown of every patch or of none.
ALWAYS = -1
NEVER = 0


class Unknowns(NamedTuple):
    """The map from the rows of a patch's blocks to the unknowns of the patch problem."""

    of_rows: np.ndarray  # block after block; -1 where the corrector is 0
    offsets: np.ndarray  # where each block starts
    size: int  # the number of unknowns

    def of_block(self, position: int) -> np.ndarray:
        """Return the unknown of each row of one block."""
        return self.of_rows[self.offsets[position] : self.offsets[position + 1]]


def number_pieces(
    fine_cells: np.ndarray, parent: np.ndarray, dofmap: np.ndarray, key: np.ndarray, out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the fine space open along the coarse cells, so that each piece has dofs of its own.

    A piece consists of all the `fine_cells` that have the same parent.

    Args:
        fine_cells: Some fine cells, sorted by parent.
        parent: The coarse cell of every fine cell.
        dofmap: The dofs of every fine cell.
        key: A number for each dof, by which the dofs of a piece are sorted.
        out: An array like `dofmap`, whose rows `fine_cells` receive the new dofs.

    Returns:
        Where the new dofs of each piece start, and the old dof that each new one stands for.
    """
    new_run = np.diff(parent[fine_cells], prepend=-1) != 0
    starts = np.zeros(np.count_nonzero(new_run) + 1, np.int64)
    dofs = np.empty(len(fine_cells) * dofmap.shape[1], np.int32)
    number = np.full(len(key), -1, np.int32)
    _list_dofs(fine_cells, new_run, dofmap, number, starts, dofs, out)
    keys = key[dofs[: starts[-1]]]
    orders = [start + keys[start:end].argsort() for start, end in pairwise(starts.tolist())]
    order = ragged.join(orders, np.int32)
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    out[fine_cells] = place.take(out.take(fine_cells, axis=0))
    return starts, dofs[order]


@kernel
def _list_dofs(
    fine_cells: np.ndarray,
    new_run: np.ndarray,
    dofmap: np.ndarray,
    number: np.ndarray,
    starts: np.ndarray,
    dofs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Number the dofs of each piece as they first appear, and fill the last three arguments.

    `number` holds the latest new number of each old dof. A number below the start of the present
    piece is from an earlier one.
    """
    runs = 0
    end = 0
    for i in range(len(fine_cells)):
        runs += new_run[i]
        cell = fine_cells[i]
        for j in range(dofmap.shape[1]):
            if number[dofmap[cell, j]] < starts[runs - 1]:
                number[dofmap[cell, j]] = end
                dofs[end] = dofmap[cell, j]
                end += 1
            out[cell, j] = number[dofmap[cell, j]]
        starts[runs] = end


@kernel
def number_unknowns(
    cells: np.ndarray, starts: np.ndarray, ids: np.ndarray, needed: np.ndarray, work: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the fields of `Unknowns` for a patch, numbered as they first appear.

    Args:
        cells: The blocks of the patch.
        starts: Where each block, in this patch or not, starts in `ids`.
        ids: The dof or constraint that each row of each block stands for.
        needed: For each id, how many blocks of the patch must contain it to make it an unknown.
        work: A zero for each id. It is zero again on return.
    """
    # Count in `work` the blocks that have each id.
    offsets = np.zeros(len(cells) + 1, np.int64)
    for c in range(len(cells)):
        offsets[c + 1] = offsets[c] + starts[cells[c] + 1] - starts[cells[c]]
        for k in range(starts[cells[c]], starts[cells[c] + 1]):
            work[ids[k]] += 1

    # Where the count is enough, replace it by -1 - unknown.
    unknowns = np.empty(offsets[-1], np.int32)
    size = 0
    for c in range(len(cells)):
        for k in range(offsets[c + 1] - offsets[c]):
            i = ids[starts[cells[c]] + k]
            if work[i] > 0 and (work[i] == needed[i] or needed[i] == ALWAYS):
                size += 1
                work[i] = -size
            unknowns[offsets[c] + k] = -work[i] - 1 if work[i] < 0 else -1

    for c in range(len(cells)):
        for k in range(starts[cells[c]], starts[cells[c] + 1]):
            work[ids[k]] = 0
    return unknowns, offsets, size


@kernel
def patch_scaling(
    cells: np.ndarray, starts: np.ndarray, scales: np.ndarray, unknowns: np.ndarray, size: int
) -> np.ndarray:
    """Return 1/√d for each unknown of a patch, where d is the sum of the `scales` of its rows.

    `cells` and `starts` are as for `number_unknowns`; `unknowns` and `size` are from its result.
    """
    sums = np.zeros(size + 1)  # the last entry collects the rows that are not unknowns
    position = 0
    for cell in cells:
        for k in range(starts[cell], starts[cell + 1]):
            sums[unknowns[position]] += scales[k]
            position += 1
    for i in range(size):
        sums[i] = 1 / np.sqrt(sums[i]) if sums[i] > 0 else 1.0
    return sums[:-1]
