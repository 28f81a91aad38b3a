"""A few numbers per coarse cell that tell whether a file belongs to a problem.

They are part of the file format, and do not depend on numbering or partition.
"""

import numpy as np

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.cells.matrices import CellMatrices
from dolfinx_signlod.support.parallel import total

#: What differs if a column does.
MEANINGS = (*["another fine mesh"] * 2, *["another form"] * 3, "other boundary conditions")


def _weights(i: np.ndarray, j: np.ndarray | int) -> np.ndarray:
    return np.sin(1 + (i.astype(np.int64) * 7919 + np.asarray(j, np.int64) * 104729) % 1009)


def _of_cell(cell: Cell) -> list[float]:
    rows = cell.rows()
    dofs = np.arange(cell.size)
    corners = np.arange(cell.polynomials.shape[1])
    sizes = cell.row_sizes()
    entries = _weights(rows, cell.indices) @ (cell.values / sizes[rows])
    masses = cell.masses
    shape = np.sum(
        _weights(dofs[:, None], corners) * (cell.polynomials + masses[:, None] / masses.max())
    )
    return [
        len(sizes),
        shape,
        entries.real,
        entries.imag,
        (2 + _weights(dofs, 0)) @ np.log(sizes),
    ]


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
    differs = ~(np.abs(fingerprints(matrices) - saved) <= 1e-10 * saved[:, :1])
    for column, meaning in enumerate(MEANINGS):
        if differs[:, column].any():
            return meaning, int(differs[:, column].argmax())
    return None
