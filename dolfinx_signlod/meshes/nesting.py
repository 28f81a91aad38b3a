"""Finding the coarse cell of each fine cell, for meshes that are nested: V_H ⊂ V_h.

The two meshes may come from anywhere, so the parent of a fine cell is found from its midpoint, and
the volumes of the children must add up to the volume of their parent.
"""

import numpy as np

from dolfinx_signlod.base import SignLODError, on_all_ranks, total
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh
from dolfinx_signlod.meshes.location import locate

#: The volumes may differ by this many times the tolerance with which points are located.
_VOLUME_TOLERANCE = 10


class NotNested(SignLODError):
    """The meshes are not nested, so the paper's operators do not apply. Moments still do."""


def not_nested(what: str, x: np.ndarray, dim: int) -> NotNested:
    """Return the error for meshes that do not fit at the point `x`."""
    return NotNested(
        f"The meshes are not nested: near {geometry.describe_point(x, dim)}, {what}. Each coarse "
        "cell must be a union of fine cells; make the fine mesh with refine(coarse, levels), or "
        "use interpolation='moments'."
    )


def find_parents(fine: DiffusionSpace, coarse: CoarseMesh) -> np.ndarray:
    """Return the coarse cell of each owned fine cell. Collective.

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

    own_volumes = np.bincount(parent, fine.volumes, len(coarse.cells)).astype(float)
    gap = np.abs(total(fine.comm, own_volumes) / coarse.volumes - 1)
    if not gap.max() < _VOLUME_TOLERANCE * coarse.locator.tolerance:
        what = "the fine cells do not fill a coarse cell exactly"
        raise not_nested(what, coarse.midpoints[gap.argmax()], coarse.dim)
    return parent
