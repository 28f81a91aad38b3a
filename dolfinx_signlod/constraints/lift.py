"""The lift P, which takes coarse values y to a continuous fine function and keeps constants.

The basis before its correction consists of the columns of P. In the paper they are the hat
functions of V_H, which `hat_lift` gives. `constraints.moments` makes the lift for moments.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.cells.matrices import CellMatrices
from dolfinx_signlod.kernels.products import DenseBlocks
from dolfinx_signlod.meshes.nesting import not_nested
from dolfinx_signlod.support.errors import on_all_ranks
from dolfinx_signlod.support.parallel import total

#: A hat function may jump by this many times the tolerance with which points are located.
_JUMP_TOLERANCE = 100


def place_blocks(
    matrices: CellMatrices, blocks: list[np.ndarray], coarse_dofs: sp.csr_array
) -> DenseBlocks:
    """Return the matrix from coarse values to a vector by cell that has a block for each own cell.

    `coarse_dofs` lists, for every coarse cell, the coarse dofs of the columns of its block.
    """
    size = matrices.layout.size
    rows = np.arange(size, dtype=np.int32)
    columns = coarse_dofs[matrices.partition.own_cells].indices
    return DenseBlocks(blocks, rows, columns, (size, coarse_dofs.shape[1]))


@dataclass(frozen=True, eq=False)
class Lift:
    """P, cell by cell. Vectors of coarse values are whole on every rank."""

    matrices: CellMatrices
    blocks: list[np.ndarray]  # P on each own cell, by (fine dof, column)
    columns: sp.csr_array  # for every coarse cell, the coarse dofs of those columns
    keys: list[bytes]  # for each own cell; identical cells with equal keys have the same P
    in_use: np.ndarray | bool = True  # a mask of the coarse dofs; the others are not free

    @cached_property
    def free(self) -> np.ndarray:
        """Which coarse dofs have a lift that is zero at all Dirichlet dofs. Collective."""
        return (self.restrict(self.matrices.layout.fixed * 1.0) == 0) & self.in_use

    def extend(self, y: np.ndarray) -> np.ndarray:
        """Return P y by cell."""
        return self._matrix.apply(y)

    def restrict(self, f: np.ndarray) -> np.ndarray:
        """Return Pᵀ f for a load by cell. Collective."""
        return total(self.matrices.comm, self._matrix.apply(f, transpose=True))

    @cached_property
    def _matrix(self) -> DenseBlocks:
        return place_blocks(self.matrices, self.blocks, self.columns)


def hat_lift(matrices: CellMatrices) -> Lift:
    """Return the embedding of V_H, whose coarse dofs are the vertices of a nested coarse mesh."""
    blocks = [cell.polynomials for cell in matrices.cells]
    keys = [b""] * len(blocks)  # identical cells have the same hat functions
    lift = Lift(matrices, blocks, matrices.partition.coarse_mesh.incidence, keys)
    if matrices.generation == 0:  # an update does not change the meshes
        _check_continuity(lift)
    return lift


def _check_continuity(lift: Lift) -> None:
    """Refuse a coarse mesh with a slit or a hanging node where the fine mesh has none.

    There a random coarse function differs from its mean over the coarse cells around a fine dof.
    """
    layout = lift.matrices.layout
    partition = lift.matrices.partition
    v = lift.extend(np.random.default_rng(0).random(lift.columns.shape[1]))
    tolerance = _JUMP_TOLERANCE * partition.coarse_mesh.locator.tolerance
    jumps = np.abs(layout.sum(v) / layout.multiplicity - v) > tolerance
    with on_all_ranks(partition.comm):
        if jumps.any():
            position = np.searchsorted(layout.offsets, jumps.argmax(), side="right") - 1
            where = partition.midpoints[partition.own_cells[position]]
            what = "fine cells are connected where the coarse cells are not"
            raise not_nested(what, where, partition.fine.dim)
