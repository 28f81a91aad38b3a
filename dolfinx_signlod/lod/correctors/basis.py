"""The corrected basis, in which the LOD problem (5.3) is posed.

It is the lift minus the element correctors,

    (1 - Q_m) P = P - Σ_K Q_{K,m} P.

Stored on the fine mesh, it would take the memory of dozens of fine vectors. So each coarse cell
stores this sum only in the rows of its block, and the block's extension X gives the interior:

    coarse values y  →  values z in the rows of the blocks  →  a fine function, with X z inside.

In a periodic medium, most cells get the same sum. Such "twins" share one array.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SCALAR, phase, ragged, total
from dolfinx_signlod.base.parallel import fetch
from dolfinx_signlod.condensation.schur import TEST, TRIAL
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.correctors.blocks import Block, Blocks
from dolfinx_signlod.lod.correctors.engines import Plan
from dolfinx_signlod.lod.correctors.problem import Corrector
from dolfinx_signlod.lod.kernels.products import DenseBlocks
from dolfinx_signlod.lod.kernels.summation import reaching, subtract_correctors


@dataclass(frozen=True, eq=False)
class Correctors:
    """The element correctors Q_{K,m} P of all coarse cells. Each distinct one is on one rank."""

    keys: list[bytes]  # which corrector each coarse cell uses
    homes: dict[bytes, int]  # the rank that keeps it
    kept: dict[bytes, Corrector]  # the correctors that this rank keeps
    stale: np.ndarray  # the cells whose corrector is for an earlier form

    def fetch(self, comm: MPI.Intracomm, cells: list[int]) -> dict[int, Corrector]:
        """Return the correctors of some coarse cells. Collective."""
        homes = {self.keys[cell]: self.homes[self.keys[cell]] for cell in cells}
        found = fetch(comm, homes, self.kept.__getitem__)
        return {cell: found[self.keys[cell]] for cell in cells}


@dataclass(frozen=True, eq=False)
class CorrectedBasis:
    """A basis function for each coarse dof, free or not. Lists follow `partition.own_cells`."""

    constraints: Constraints
    plan: Plan
    blocks: Blocks
    correctors: Correctors
    columns: sp.csr_array  # for each own cell, the coarse dofs whose function reaches it
    values: list[np.ndarray]  # those functions, by (role, row of the block, column)

    @property
    def matrices(self) -> CellMatrices:
        """The cell matrices of the fine problem."""
        return self.constraints.matrices

    def extend(self, y: np.ndarray) -> np.ndarray:
        """Return (1 - Q_m) P y for the values y of all coarse dofs, stored by cell."""
        return self.extend_rows(self._to_rows[TRIAL].apply(y))

    def extend_rows(self, z: np.ndarray) -> np.ndarray:
        """Return the function that has the values `z` in the rows of the blocks, stored by cell."""
        u = self._to_inner_dofs[TRIAL].apply(z)
        u[self._kept_dofs] = z[self._kept_rows]
        return u

    def restrict(self, f: np.ndarray) -> np.ndarray:
        """Return f((1 - Q_m) P e_i) for each coarse dof i. Collective.

        This is the right-hand side of (5.3), for a load that is stored by cell. It uses the test
        basis.
        """
        z = self._to_inner_dofs[TEST].apply(f, transpose=True)
        z[self._kept_rows] += f[self._kept_dofs]
        return total(self.matrices.comm, self._to_rows[TEST].apply(z, transpose=True))

    def fine_values(self, role: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield, for each own cell, the coarse dofs and their functions by (fine dof, column)."""
        for i, block in enumerate(self.blocks.of_cells):
            yield ragged.row(self.columns, i), block.extend(self.values[i][role], role)

    @cached_property
    def _row_offsets(self) -> np.ndarray:
        """Where the block of each own cell starts among the rows of all blocks."""
        return ragged.offsets([block.num_rows for block in self.blocks.of_cells])

    @cached_property
    def _kept_counts(self) -> np.ndarray:
        return np.array([len(block.kept) for block in self.blocks.of_cells], dtype=np.int64)

    @cached_property
    def _kept_dofs(self) -> np.ndarray:
        """The positions of the kept dofs in a vector that is stored by cell."""
        within_cell = ragged.join([block.kept for block in self.blocks.of_cells], np.int64)
        return within_cell + np.repeat(self.matrices.layout.offsets[:-1], self._kept_counts)

    @cached_property
    def _kept_rows(self) -> np.ndarray:
        """The positions of the kept dofs among the rows of all blocks."""
        return ragged.runs(self._row_offsets[:-1], self._kept_counts)

    @cached_property
    def _to_rows(self) -> list[DenseBlocks]:
        """For each role, the matrix from the coarse dofs to the rows of all blocks."""
        rows = np.arange(self._row_offsets[-1], dtype=np.int32)
        shape = len(rows), self.constraints.size
        return [
            DenseBlocks([values[role] for values in self.values], rows, self.columns.indices, shape)
            for role in range(self.matrices.roles)
        ]

    @cached_property
    def _to_inner_dofs(self) -> list[DenseBlocks]:
        """For each role, the matrix X from the rows of all blocks to the inner dofs."""
        size = self.matrices.layout.size
        rows = np.arange(self._row_offsets[-1], dtype=np.int32)
        inner = np.delete(np.arange(size, dtype=np.int32), self._kept_dofs)
        blocks = self.blocks.of_cells
        return [
            DenseBlocks([block.extension[role] for block in blocks], inner, rows, (size, len(rows)))
            for role in range(self.matrices.roles)
        ]


@phase("basis")
def sum_correctors(
    constraints: Constraints,
    plan: Plan,
    blocks: Blocks,
    correctors: Correctors,
    previous: CorrectedBasis | None = None,
    touched: np.ndarray | None = None,
) -> CorrectedBasis:
    """Form the basis on each own cell. Collective.

    With a `previous` basis, `touched` marks the coarse cells whose corrector may have changed. The
    previous values are kept on all cells that lie in no patch of a touched cell.
    """
    own_cells = constraints.matrices.partition.own_cells
    lift = constraints.lift
    reach = reaching(plan.patches, own_cells)

    # The coarse dofs whose basis function reaches each own cell.
    if (
        previous is not None
        and previous.plan.patches is plan.patches
        and previous.constraints.lift.columns is lift.columns
    ):
        columns = previous.columns
    else:
        columns = sp.csr_array(reach.astype(bool) @ lift.columns).sorted_indices()

    if previous is None:
        outdated = np.arange(len(own_cells))
        values = [np.empty(0)] * len(own_cells)
    else:
        reached = (plan.patches + previous.plan.patches).T @ touched
        outdated = np.flatnonzero(reached[own_cells])
        values = list(previous.values)

    twins = _find_twins(constraints, blocks, correctors, reach, columns, outdated)
    distinct = np.unique(twins)
    for i in distinct.tolist():
        values[i] = _lift_in_rows(constraints, i, blocks.of_cells[i], ragged.row(columns, i))
    reach = reach[distinct]
    centres = np.flatnonzero(np.bincount(reach.indices)).tolist()
    needed = correctors.fetch(constraints.matrices.comm, centres)
    sums = [values[i] for i in distinct]
    subtract_correctors(sums, reach, columns[distinct], lift.columns, needed)
    for i, twin in zip(outdated.tolist(), twins.tolist(), strict=True):
        values[i] = values[twin]
    return CorrectedBasis(constraints, plan, blocks, correctors, columns, values)


def _lift_in_rows(
    constraints: Constraints, position: int, block: Block, columns: np.ndarray
) -> np.ndarray:
    """Return P on an own cell, by (role, row of its block, coarse dof among `columns`)."""
    matrices = constraints.matrices
    lift = constraints.lift
    lifted = columns.searchsorted(ragged.row(lift.columns, matrices.partition.own_cells[position]))
    values = np.zeros((matrices.roles, block.num_rows, len(columns)), SCALAR)
    rows = block.lift_values(lift.blocks[position], constraints.targets(position))
    values[:, : len(rows), lifted] = rows
    return values


def _find_twins(
    constraints: Constraints,
    blocks: Blocks,
    correctors: Correctors,
    reach: sp.csr_array,
    columns: sp.csr_array,
    positions: np.ndarray,
) -> np.ndarray:
    """For each of the own cells at `positions`, return the position of its first twin.

    Twins have the same block and lift. They lie at the same positions in patches with the same
    correctors, and these correctors go into the same columns.
    """
    if len(correctors.homes) == len(correctors.keys):  # no corrector is used twice
        return positions
    own_cells = constraints.matrices.partition.own_cells
    numbers = {key: number for number, key in enumerate(correctors.homes)}
    corrector_of = np.array([numbers[key] for key in correctors.keys])
    lifted = ragged.padded_rows(constraints.lift.columns)
    first: dict[bytes, int] = {}
    twins = positions.copy()
    for n, i in enumerate(positions.tolist()):
        centres = ragged.row(reach, i)
        key = ragged.digest(
            blocks.keys[i],
            constraints.lift.keys[i],
            centres == own_cells[i],
            corrector_of[centres],
            reach.data[reach.indptr[i] : reach.indptr[i + 1]],
            ragged.row(columns, i).searchsorted(lifted.take(centres, axis=0)),
        )
        twins[n] = first.setdefault(key, i)
    return twins
