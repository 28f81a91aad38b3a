"""The partition of the fine cells by a coarse mesh in which the fine one is nested.

The paper's method needs V_H ⊂ V_h. The two meshes may come from anywhere, so the parent of each
fine cell is found from its midpoint. This module checks that the volumes add up. The assembly
later finds a fine cell that reaches across a coarse facet, and `constraints.lift` a slit that
only one mesh has.
"""

import numpy as np

from dolfinx_signlod.kernels.location import locate
from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.meshes.coarse import CoarseMesh
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.meshes.partition import Partition
from dolfinx_signlod.support.errors import SignLODError, on_all_ranks
from dolfinx_signlod.support.parallel import total

#: The volumes may differ by this many times the tolerance with which points are located.
_VOLUME_TOLERANCE = 10


class NotNested(SignLODError):
    """The paper's operators do not apply to this pair of meshes. Moments do."""


def not_nested(what: str, x: np.ndarray, dim: int) -> NotNested:
    """Return the error for meshes that do not fit at the point `x`."""
    return NotNested(
        f"The meshes are not nested: near {geometry.describe_point(x, dim)}, {what}. Each coarse "
        "cell must be a union of fine cells; make the fine mesh with refine(coarse, levels), or "
        "use interpolation='moments'."
    )


def nested_partition(fine: FineSpace, coarse: CoarseMesh) -> Partition:
    """Return the partition into the cells of `coarse`, which rank 0 owns for now. Collective.

    Raises:
        NotNested: If the fine cells do not fill the coarse ones, or V_h is not P1 or Q1.
    """
    mesh = fine.V.mesh
    if fine.degree > 1 or geometry.is_curved(mesh):
        raise NotNested(
            "Only interpolation='moments' takes curved cells and elements beyond P1 or Q1."
        )
    if geometry.num_corners(mesh) != coarse.cells.shape[1]:
        raise NotNested(
            "The meshes are not nested: their cells are of different types. Make the fine mesh "
            "with refine(coarse, levels), or use interpolation='moments'."
        )

    midpoints = fine.midpoints()
    parent = locate(coarse.locator, midpoints)
    with on_all_ranks(fine.comm):
        if (parent < 0).any():
            what = "a fine cell lies outside the coarse mesh"
            raise not_nested(what, midpoints[parent.argmin()], coarse.dim)

    count = len(coarse.cells)
    partition = Partition(
        fine=fine,
        parent=parent,
        children=total(fine.comm, np.bincount(parent, minlength=count)),
        midpoints=coarse.midpoints,
        sizes=coarse.relative_mesh_size * (count * coarse.volumes) ** (1 / coarse.dim),
        neighbours=coarse.neighbours,
        owner=np.zeros(count, dtype=np.int32),
        nested=True,
        coarse=coarse,
        mesh_cells=np.arange(count),
        boxes=None,
    )
    gap = np.abs(partition.sum_by_parent(fine.volumes) / coarse.volumes - 1)
    if not gap.max() < _VOLUME_TOLERANCE * coarse.locator.tolerance:
        what = "the fine cells do not fill a coarse cell exactly"
        raise not_nested(what, coarse.midpoints[gap.argmax()], coarse.dim)
    return partition
