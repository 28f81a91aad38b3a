"""A few numbers per coarse cell that tell whether a file belongs to a problem.

A file may be opened on other ranks, with another numbering or another build of DOLFINx, all of
which change the last bits. So these are not hashes of the input, like those of `cells.changes`, but
weighted sums of the assembled matrices, which can be compared up to round-off. They are part of the
file format: a change to a formula here makes every saved file a mismatch.
"""

import numpy as np

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.cells.matrices import CellMatrices
from dolfinx_signlod.support.parallel import total

#: What differs if a column does.
MEANINGS = (*["another fine mesh"] * 2, *["another form"] * 3, "other boundary conditions")
#: A number may differ by this much for each dof of its cell.
_ROUND_OFF = 1e-10


def _weights(i: np.ndarray, j: np.ndarray | int) -> np.ndarray:
    """Return fixed pseudo-random weights in [-1, 1] for pairs of indices, from three primes."""
    return np.sin(1 + (i.astype(np.int64) * 7919 + np.asarray(j, np.int64) * 104729) % 1009)


def _of_cell(cell: Cell) -> list[float]:
    """Return the columns for the mesh and the form, in the order of `MEANINGS`."""
    rows = cell.rows()
    dofs = np.arange(cell.size)
    columns = np.arange(cell.polynomials.shape[1])
    relative_masses = cell.masses[:, None] / cell.masses.max()
    shape = np.sum(_weights(dofs[:, None], columns) * (cell.polynomials + relative_masses))

    # Rows are scaled to the size 1, so that a high contrast hides none of them.
    row_sizes = cell.row_sizes()
    entries = _weights(rows, cell.indices) @ (cell.values / row_sizes[rows])
    scales = (2 + _weights(dofs, 0)) @ np.log(row_sizes)
    return [cell.size, shape, entries.real, entries.imag, scales]


def fingerprints(matrices: CellMatrices) -> np.ndarray:
    """Return the numbers by (coarse cell, column), on all ranks."""
    layout = matrices.layout
    own = matrices.partition.own_cells
    result = np.zeros((matrices.partition.num_cells, len(MEANINGS)))
    result[own, :-1] = np.reshape(matrices.per_cell(_of_cell), (-1, len(MEANINGS) - 1))
    fixed = layout.split(layout.fixed)
    result[own, -1] = [(2 + _weights(np.flatnonzero(mask), 0)).sum() for mask in fixed]
    return total(matrices.comm, result)


def difference(matrices: CellMatrices, saved: np.ndarray) -> tuple[str, int] | None:
    """Return what differs from the saved numbers by more than round-off, and in which cell."""
    differs = ~(np.abs(fingerprints(matrices) - saved) <= _ROUND_OFF * saved[:, :1])
    for column, meaning in enumerate(MEANINGS):
        if differs[:, column].any():
            return meaning, int(differs[:, column].argmax())
    return None
