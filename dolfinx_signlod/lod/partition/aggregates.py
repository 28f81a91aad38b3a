"""The partition into aggregates: the connected pieces of the fine cells in a box or a coarse cell.

Aggregates take the place of the paper's coarse cells where no nested coarse mesh is given. They are
connected, since a moment over separate pieces would not bound a function on either.

Each rank finds the pieces among its own cells. Only the graph of the pieces is gathered.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_signlod.base.errors import SignLODError, on_all_ranks
from dolfinx_signlod.base.parallel import deliver, gather_columns
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.parts import connected_pieces
from dolfinx_signlod.lod.kernels.location import locate, merge_boxes
from dolfinx_signlod.lod.partition.boxes import Boxes
from dolfinx_signlod.lod.partition.coarse_mesh import CoarseMesh
from dolfinx_signlod.lod.partition.partition import Partition

#: Midpoints are moved by this share of their cell's size in this oblique direction, so that
#: round-off does not decide for one on the boundary of a coarse cell.
_NUDGE = 1e-4
_OBLIQUE = np.sqrt([2, 0.3, 0.05])
#: A fine cell outside the coarse mesh may be this many radii from its nearest coarse cell's
#: midpoint.
_REACH = 1.3


def aggregate(fine: FineSpace, cut_by: Boxes | CoarseMesh) -> Partition:
    """Group the fine cells by boxes or by the cells of a coarse mesh. Rank 0 owns the result."""
    if isinstance(cut_by, Boxes):
        return replace(_connected_groups(fine, cut_by.locate(fine)), boxes=cut_by)
    return replace(_connected_groups(fine, _coarse_cells(fine, cut_by)), coarse=cut_by)


def connected_parts(fine: FineSpace) -> tuple[np.ndarray, int]:
    """Return the connected part of the domain of each owned dof, and their number. Collective."""
    partition = _connected_groups(fine, np.zeros(len(fine.volumes), dtype=np.int64))
    if partition.num_cells == 1:
        return np.zeros(fine.num_owned, dtype=np.int64), 1
    # All cells around a dof lie in one part, so the mean of their numbers is that number.
    means = fine.sum_at_dofs(partition.parent) / fine.sum_at_dofs(np.ones(len(fine.volumes)))
    return np.rint(means[: fine.num_owned]).astype(np.int64), partition.num_cells


def _connected_groups(fine: FineSpace, group: np.ndarray) -> Partition:
    """Return the partition into the connected pieces of groups, given that of each owned cell."""
    comm = fine.comm

    # The pieces of all ranks, numbered rank after rank.
    order = np.argsort(group, kind="stable")
    roots, contacts = connected_pieces(fine.cell_corners, group, order, len(fine.x))
    is_root = roots == np.arange(len(roots))
    own_piece = (np.cumsum(is_root) - 1)[roots]
    own_count = int(is_root.sum())
    piece = own_piece + (comm.scan(own_count) - own_count)
    own_table = (
        group[is_root],
        np.bincount(own_piece, minlength=own_count),
        merge_boxes(fine.cell_boxes, own_piece, own_count),
    )
    fine.forget_cell_boxes()
    piece_groups, piece_cells, piece_boxes = gather_columns(comm, own_table)
    i, j = _touching(fine, contacts[:, 0], piece[contacts[:, 1]], len(piece_groups))

    # Pieces of one group that touch are one aggregate.
    same = piece_groups[i] == piece_groups[j]
    count, joined = connected_components(_graph(i[same], j[same], len(piece_groups)))
    groups = np.zeros(count, dtype=np.int64)
    groups[joined] = piece_groups
    children = np.bincount(joined, piece_cells).astype(np.int64)
    bounds = merge_boxes(piece_boxes, joined.astype(np.int64), count)
    midpoints = bounds.mean(axis=1)

    # Number them by group and then by position, which does not depend on the ranks.
    order = np.lexsort((children, midpoints @ geometry.SWEEP, groups))
    number = np.argsort(order).astype(np.int32)[joined]
    return Partition(
        fine=fine,
        parent=number[piece],
        children=children[order],
        midpoints=midpoints[order],
        sizes=np.ptp(bounds, axis=1).max(axis=1)[order],
        neighbours=_graph(number[i], number[j], count),
        owner=np.zeros(count, dtype=np.int32),
        nested=False,
        coarse=None,
        mesh_cells=groups[order],
        boxes=None,
    )


def _coarse_cells(fine: FineSpace, coarse: CoarseMesh) -> np.ndarray:
    """Return the coarse cell that holds the midpoint of each owned fine cell.

    A polygon does not cover a curved domain, so a fine cell just outside goes to the nearest one.
    """
    midpoints = fine.midpoints()
    sizes = fine.volumes ** (1 / fine.dim)
    midpoints[:, : fine.dim] += _NUDGE * sizes[:, None] * _OBLIQUE[: fine.dim]
    cells = locate(coarse.locator, midpoints)
    outside = np.flatnonzero(cells < 0)
    with on_all_ranks(fine.comm):
        if len(outside):
            distances, nearest = KDTree(coarse.midpoints).query(midpoints[outside])
            rays = coarse.x[coarse.cells[nearest]] - coarse.midpoints[nearest, None]
            too_far = distances > _REACH * np.linalg.norm(rays, axis=2).max(axis=1)
            if too_far.any():
                raise SignLODError(
                    "The coarse mesh does not cover the fine one: the fine cell at "
                    f"{fine.describe_cell(outside[too_far.argmax()])} lies outside it. Give a "
                    "coarse mesh of the same domain, or leave coarse_mesh out."
                )
            cells[outside] = nearest
    return cells.astype(np.int64)


def _touching(
    fine: FineSpace, vertices: np.ndarray, pieces: np.ndarray, count: int
) -> list[np.ndarray]:
    """Return the pairs (i, j) of pieces that share a vertex, as two arrays on all ranks.

    This rank's piece `pieces[p]` has the local dof `vertices[p]`, and there are `count` pieces on
    all ranks together. The owner of each shared vertex learns which pieces meet there.
    """
    dofs = fine.V.dofmap.index_map
    pieces_at = fine.sum_over_ranks(np.bincount(vertices, minlength=len(fine.x)))
    shared = pieces_at[vertices] > 1
    vertices = vertices[shared]
    owners = np.concatenate([np.full(dofs.size_local, fine.comm.rank), dofs.owners])
    table = geometry.global_dofs(fine.V)[vertices], pieces[shared]
    names, pieces = deliver(fine.comm, owners[vertices], table)
    entries = np.ones(len(names), dtype=bool), (names - dofs.local_range[0], pieces)
    incidence = sp.csr_array(entries, shape=(dofs.size_local, count))
    return gather_columns(fine.comm, (incidence.T @ incidence).nonzero())


def _graph(i: np.ndarray, j: np.ndarray, count: int) -> sp.csr_array:
    """Return the boolean matrix of some pairs, in which each node is paired with itself too."""
    nodes = np.arange(count)
    rows = np.concatenate([i, nodes]).astype(np.int32)
    columns = np.concatenate([j, nodes]).astype(np.int32)
    return sp.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=(count, count))
