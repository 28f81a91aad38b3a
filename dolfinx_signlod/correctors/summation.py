"""Adding up the element correctors to the corrected basis,

    (1 - Q_m) P = P - Σ_K Q_{K,m} P.

The sum is formed on each coarse cell, in the rows of its block, over the patches that hold the
cell. In a periodic medium most cells get the same sum. These "twins" share one array.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.constraints.constraints import Constraints
from dolfinx_signlod.correctors.basis import CorrectedBasis, Correctors
from dolfinx_signlod.correctors.blocks import Block, Blocks
from dolfinx_signlod.correctors.engines import Plan
from dolfinx_signlod.kernels.summation import reaching, subtract_correctors
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.petsc import SCALAR
from dolfinx_signlod.support.timing import phase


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

    Args:
        constraints: C and P.
        plan: Gives the patches.
        blocks: The blocks of the own cells.
        correctors: The element correctors.
        previous: A basis that is kept on the cells which no touched patch reaches.
        touched: With `previous`, the mask of the coarse cells whose corrector may have changed.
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

    Twins have the same block and lift. The same correctors reach them, each from the same place in
    its patch, and go to the same columns.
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
