"""Choosing the moments of each aggregate, and building their lift.

Each coarse dof is a moment of one part S of an aggregate, as defined in `aggregate`. Each part
around a fine dof i "offers" it the value of a polynomial, and the lift averages these offers:

    (P y)_i = Σ_S w_{S,i} Σ_j y_{S,j} q_{S,j}(x_i) / Σ_S w_{S,i}.

Here q_{S,j} is the polynomial of the moment j of S, and for a side w_{S,i} = ∫_S |σ| φ_i². P is 0
at the Dirichlet dofs. It reproduces constants, so the localization error does not grow as H falls.

A thin sliver of a side, or a tiny aggregate, has no moments and makes no offer. Its dofs are called
"orphans", unless they lie on Γ and get an offer from a side of similar or larger |σ|. An orphan is
lifted by the aggregate that owns it. On Γ that uses the moments of the trace, and elsewhere further
moments of the orphans' values.

An "entry" is a position in a vector that is stored by cell, so a dof has one in each aggregate
around it.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import ragged, total
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.loops import once_per_key, select_entries, sparse_from_blocks
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints import aggregate
from dolfinx_signlod.lod.constraints.aggregate import MomentSet
from dolfinx_signlod.lod.constraints.extra import extra_moments

#: A dof is an orphan if less than this fraction of the |σ|-weighted mass around it makes an offer.
_LEAST_OFFERED = 0.2137


def cell_moments(matrices: CellMatrices, degree: int) -> list[MomentSet]:
    """Return the moments of each own cell, computed once for identical ones."""
    layout = matrices.layout
    dim = matrices.fine.dim
    interface = layout.by_cell(matrices.sigma.interface_dofs[: matrices.fine.num_owned]) != 0
    on_interface = layout.split(interface)

    def of_sides(cell: Cell, on_interface: np.ndarray) -> MomentSet:
        parts = aggregate.side_moments(cell, on_interface, dim, degree)
        return aggregate.join_parts(parts, cell.size)

    pairs = zip(matrices.cells, on_interface, strict=True)
    keys = [(cell.label, mask.tobytes()) for cell, mask in pairs]
    sides = once_per_key(of_sides, keys, matrices.cells, on_interface)
    orphans = _find_orphans(matrices, interface, sides)

    # The groups of dofs with nodal moments: the trace, and the other orphans in Ω₊ and in Ω₋.
    negative = ragged.join([cell.diagonals[:, 1] > 0 for cell in matrices.cells], bool)
    loose = orphans & ~interface
    owned = _first_entries(matrices) & ~layout.fixed
    groups = np.column_stack([interface, loose & ~negative, loose & negative]) & owned[:, None]

    masks = layout.split(np.column_stack([interface, orphans, groups]))
    keys = [(cell.label, own.tobytes()) for cell, own in zip(matrices.cells, masks, strict=True)]
    complete = partial(_with_further_moments, dim=dim, degree=degree)
    return once_per_key(complete, keys, matrices.cells, sides, masks)


def _with_further_moments(
    cell: Cell, sides: MomentSet, masks: np.ndarray, dim: int, degree: int
) -> MomentSet:
    """Add the nodal moments of the three groups of dofs, and then the extra moments."""
    on_interface, orphans, *groups = masks.T
    parts = [sides._replace(offers=sides.offers * ~orphans[:, None])]
    for dofs, own_degree in zip(groups, [degree + 1, degree, degree], strict=True):
        if dofs.any():
            parts.append(aggregate.nodal_moments(cell, dofs, orphans, dim, own_degree))
    weighted = aggregate.join_parts(parts, cell.size)
    extra = extra_moments(cell, weighted, on_interface, dim, degree)
    return aggregate.join_parts([weighted, *extra], cell.size)


def _find_orphans(
    matrices: CellMatrices, interface: np.ndarray, sides: list[MomentSet]
) -> np.ndarray:
    """Mark the entries whose dof is an orphan."""
    layout = matrices.layout
    offered = ragged.join([own.offers @ own.is_mean for own in sides], float)
    present = ragged.join([cell.diagonals.sum(axis=1) for cell in matrices.cells], float)
    hardly_offered = layout.sum(offered - _LEAST_OFFERED * present).real < 0
    in_a_sliver = layout.sum(offered == 0) != 0
    return hardly_offered | (in_a_sliver & ~interface)


def _first_entries(matrices: CellMatrices) -> np.ndarray:
    """Mark the entries whose aggregate owns their dof, by having the lowest number around it."""
    layout = matrices.layout
    partition = matrices.partition
    aggregates = layout.repeat(partition.own_cells)
    shared = np.flatnonzero(layout.multiplicity > 1)
    entries = np.ones(len(shared)), (shared, aggregates[shared])
    sharing = layout.collect(sp.coo_array(entries, shape=(layout.size, partition.num_cells)))
    first = np.ones(layout.size, dtype=bool)
    first[shared] = sharing.indices[sharing.indptr[shared]] == aggregates[shared]
    return first


def average_offers(
    matrices: CellMatrices, moments: list[MomentSet], rows: sp.csr_array
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return P on each own cell, and the coarse dofs of its columns, among them all its moments."""
    layout = matrices.layout
    own_cells = matrices.partition.own_cells

    # Each entry collects the offers to its dof. The offers of the means add up to Σ w.
    offers = layout.collect(_own_offers(matrices, moments, rows))
    is_mean = np.zeros(rows.shape[1])
    is_mean[rows[own_cells].indices] = ragged.join([own.is_mean for own in moments], float)
    sums_of_weights = offers @ total(matrices.comm, is_mean)
    entries = np.repeat(np.arange(layout.size), np.diff(offers.indptr))
    values = offers.data / sums_of_weights[entries]

    known: dict[bytes, np.ndarray] = {}
    blocks = []
    columns = []
    for cell, (start, end) in zip(own_cells, pairwise(layout.offsets), strict=True):
        span = slice(offers.indptr[start], offers.indptr[end])
        coarse_dofs = np.union1d(offers.indices[span], ragged.row(rows, cell))
        shape = np.array([end - start, len(coarse_dofs)])
        i = entries[span] - start
        j = coarse_dofs.searchsorted(offers.indices[span])
        key = ragged.digest(shape, i * shape[1] + j, values[span])
        if key not in known:
            known[key] = np.zeros(shape)
            known[key][i, j] = values[span]
        blocks.append(known[key])
        columns.append(coarse_dofs)
    return blocks, columns


def _own_offers(
    matrices: CellMatrices, moments: list[MomentSet], rows: sp.csr_array
) -> sp.coo_array:
    """Return what the own cells offer, by (entry, coarse dof). Dirichlet dofs get nothing."""
    layout = matrices.layout
    entries = layout.split(np.arange(layout.size))
    coarse_dofs = [ragged.row(rows, cell) for cell in matrices.partition.own_cells]
    blocks = zip([own.offers for own in moments], entries, coarse_dofs, strict=True)
    offers = sparse_from_blocks(blocks, (layout.size, rows.shape[1]))
    return select_entries(offers, ~layout.fixed[offers.row])
