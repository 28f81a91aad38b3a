"""Which moments each aggregate has, and their lift.

Each coarse dof is a moment of one aggregate; `constraints.aggregate` defines them. The lift gives a
fine dof i the average of the polynomials that the parts S around it "offer":

    (P y)_i = Σ_S w_{S,i} Σ_j y_{S,j} q_{S,j}(x_i) / Σ_S w_{S,i}.

Here q_{S,j} is the polynomial of the moment j of S, and for a side w_{S,i} = ∫_S |σ| φ_i². P is 0
at the Dirichlet dofs. It keeps constants, so the error of localization does not grow as H falls.

A sliver of a side, or a tiny aggregate, has no moments and makes no offer. Its dofs are "orphans",
except for those on Γ that get an offer from a side of similar or larger |σ|. An orphan is lifted by
the aggregate that owns it: with the moments of its trace if it lies on Γ, and otherwise with
further moments of the orphans' values.

An "entry" is a place in a vector by cell, so a dof has one in each aggregate around it.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import ragged, total
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints import aggregate
from dolfinx_signlod.lod.constraints.aggregate import MomentSet
from dolfinx_signlod.lod.constraints.extra import extra_moments

#: A dof is an orphan if less than this share of the |σ|-weighted mass around it makes an offer.
_LEAST_OFFERED = 0.2137


def cell_moments(matrices: CellMatrices, degree: int) -> list[MomentSet]:
    """Return the moments of each own cell, computed once for identical ones."""
    layout = matrices.layout
    dim = matrices.fine.dim
    interface = layout.by_cell(matrices.sigma.interface_dofs[: matrices.fine.num_owned]) != 0
    sides = _moments_of_sides(matrices, interface, degree)
    orphans = _find_orphans(matrices, interface, sides)

    # The groups of dofs with nodal moments: the trace, and the other orphans in Ω₊ and in Ω₋.
    negative = ragged.join([cell.diagonals[:, 1] > 0 for cell in matrices.cells], bool)
    loose = orphans & ~interface
    owned = _first_entries(matrices) & ~layout.fixed
    groups = np.column_stack([interface, loose & ~negative, loose & negative]) & owned[:, None]
    degrees = [degree + 1, degree, degree]

    known: dict[tuple[int, bytes], MomentSet] = {}
    moments = []
    masks = map(layout.split, (groups, orphans, interface))
    cells = zip(matrices.cells, sides, *masks, strict=True)
    for cell, own_sides, own_groups, own_orphans, on_interface in cells:
        key = id(own_sides), own_groups.tobytes() + own_orphans.tobytes()
        if key not in known:
            parts = [own_sides._replace(offers=own_sides.offers * ~own_orphans[:, None])]
            for dofs, own_degree in zip(own_groups.T, degrees, strict=True):
                if dofs.any():
                    parts.append(aggregate.nodal_moments(cell, dofs, own_orphans, dim, own_degree))
            weighted = aggregate.join_parts(parts, cell.size)
            extra = extra_moments(cell, weighted, on_interface, dim, degree)
            known[key] = aggregate.join_parts([weighted, *extra], cell.size)
        moments.append(known[key])
    return moments


def _moments_of_sides(
    matrices: CellMatrices, interface: np.ndarray, degree: int
) -> list[MomentSet]:
    """Return the moments over the two sides of each own cell, given the entries that lie on Γ."""
    known: dict[tuple[int, bytes], MomentSet] = {}
    sides = []
    for cell, on_interface in zip(matrices.cells, matrices.layout.split(interface), strict=True):
        key = cell.label, on_interface.tobytes()
        if key not in known:
            parts = aggregate.side_moments(cell, on_interface, matrices.fine.dim, degree)
            known[key] = aggregate.join_parts(parts, cell.size)
        sides.append(known[key])
    return sides


def _find_orphans(
    matrices: CellMatrices, interface: np.ndarray, sides: list[MomentSet]
) -> np.ndarray:
    """Mark the entries by cell whose dof is an orphan."""
    layout = matrices.layout
    offered = ragged.join([own.offers @ own.is_mean for own in sides], float)
    present = ragged.join([cell.diagonals.sum(axis=1) for cell in matrices.cells], float)
    hardly_offered = layout.sum(offered - _LEAST_OFFERED * present).real < 0
    in_a_sliver = layout.sum(offered == 0) != 0
    return hardly_offered | (in_a_sliver & ~interface)


def _first_entries(matrices: CellMatrices) -> np.ndarray:
    """Mark the entries whose aggregate owns their dof: it has the lowest number of those around."""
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
    """Return P on each own cell, and the coarse dofs of its columns, which include all its own."""
    layout = matrices.layout
    own_cells = matrices.partition.own_cells

    # Each entry collects the offers to its dof, and divides them by the sum of those of the means.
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
    values = []
    entries = []
    coarse_dofs = []
    cells = zip(layout.offsets[:-1], matrices.partition.own_cells, moments, strict=True)
    for start, cell, own in cells:
        i, j = np.nonzero(own.offers)
        values.append(own.offers[i, j])
        entries.append(start + i)
        coarse_dofs.append(rows.indptr[cell] + j)
    entry = ragged.join(entries, np.int64)
    free = ~layout.fixed[entry]
    indices = entry[free], ragged.join(coarse_dofs, np.int64)[free]
    return sp.coo_array((ragged.join(values, float)[free], indices), (layout.size, rows.shape[1]))
