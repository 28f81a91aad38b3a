"""The partition into aggregates: the connected pieces of the fine cells in a box or a coarse cell.

Aggregates take the place of the paper's coarse cells if there is no nested coarse mesh. They must
be connected, since a moment over two separate pieces would not bound a function on either.
"""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from dolfinx_signlod.base import SignLODError, on_all_ranks, total
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.parts import connected_pieces
from dolfinx_signlod.lod.partition.boxes import Boxes
from dolfinx_signlod.lod.partition.partition import Partition
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh
from dolfinx_signlod.meshes.location import locate

#: Midpoints are moved by this fraction of their cell's size in an oblique direction. Otherwise
#: round-off would decide the coarse cell of a midpoint that lies on a coarse facet.
_NUDGE = 1e-4
_OBLIQUE = np.sqrt([2, 0.3, 0.05])
#: A fine cell outside the coarse mesh may be this many radii from the nearest coarse midpoint.
_REACH = 1.3


def aggregate(fine: DiffusionSpace, cut_by: Boxes | CoarseMesh) -> Partition:
    """Group the fine cells by boxes or by the cells of a coarse mesh. Rank 0 owns the result."""
    comm = fine.comm
    group = cut_by.locate(fine) if isinstance(cut_by, Boxes) else _coarse_cells(fine, cut_by)
    pieces = connected_pieces(fine, group)
    count = len(pieces.groups)
    children = total(comm, np.bincount(pieces.of_cells, minlength=count))
    lower, upper = _bounding_boxes(fine, pieces.of_cells, count)
    fine.forget_cell_boxes()
    midpoints = (lower + upper) / 2

    # Number them by group and then by position, which does not depend on the ranks.
    order = np.lexsort((children, midpoints @ geometry.SWEEP, pieces.groups))
    return Partition(
        fine=fine,
        parent=np.argsort(order).astype(np.int32)[pieces.of_cells],
        children=children[order],
        midpoints=midpoints[order],
        sizes=(upper - lower).max(axis=1)[order],
        neighbours=pieces.neighbours[order][:, order].sorted_indices(),
        owner=np.zeros(count, dtype=np.int32),
        nested=False,
        coarse=cut_by if isinstance(cut_by, CoarseMesh) else None,
        mesh_cells=pieces.groups[order],
        boxes=cut_by if isinstance(cut_by, Boxes) else None,
    )


def _bounding_boxes(fine: DiffusionSpace, piece: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return the lower and the upper corner of the box around each piece. Collective."""
    lower = np.full((count, 3), np.inf)
    upper = np.full((count, 3), -np.inf)
    for axis in range(3):
        np.minimum.at(lower[:, axis], piece, fine.cell_boxes[:, 0, axis])
        np.maximum.at(upper[:, axis], piece, fine.cell_boxes[:, 1, axis])
    fine.comm.Allreduce(MPI.IN_PLACE, lower, MPI.MIN)
    fine.comm.Allreduce(MPI.IN_PLACE, upper, MPI.MAX)
    return lower, upper


def _coarse_cells(fine: DiffusionSpace, coarse: CoarseMesh) -> np.ndarray:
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
