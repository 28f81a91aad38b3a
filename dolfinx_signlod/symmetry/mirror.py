"""Which coarse cells a symmetrization adds to a patch, to make the paper's Pᵐ(K) of Section 5.1.

T v on the weaker side of Γ depends on v at the mirror points in the dominant side, which is the
one with the larger |σ|. So a patch must hold the mirror image of its dominant part, or T would
lead out of it.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.cells.coefficient import Coefficient
from dolfinx_signlod.cells.sides import Sides
from dolfinx_signlod.kernels.location import locate
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.errors import SignLODError, on_all_ranks, warn
from dolfinx_signlod.symmetry.interface import nearest_point_mirror
from dolfinx_signlod.symmetry.maps import PointMap

#: How far a sample point lies from its corner, as a share of the way to the middle of the cell.
_INSET = 0.03


def check_symmetrization(symmetrization: object) -> None:
    """Refuse what is neither a point map nor "auto"."""
    if not (
        callable(symmetrization) or (isinstance(symmetrization, str) and symmetrization == "auto")
    ):
        raise SignLODError(
            "symmetrization must be 'auto' or a point map such as Reflection(point, normal), not "
            f"{symmetrization!r}."
        )


def find_point_map(sigma: Coefficient, symmetrization: PointMap | str) -> PointMap:
    """Return the user's map, or make one for "auto". Collective."""
    return nearest_point_mirror(sigma) if isinstance(symmetrization, str) else symmetrization


def images(point_map: PointMap, x: np.ndarray, dim: int) -> np.ndarray:
    """Apply a point map, which takes the shape (3, n), to points by (point, 3).

    The coordinates of the result beyond the first `dim` are zero.
    """
    mapped = np.asarray(point_map(x.T.copy()), dtype=float)
    if mapped.shape not in ((dim, len(x)), (3, len(x))):
        raise SignLODError(
            f"A symmetrization must map points of shape (3, n) to shape (3, n) or ({dim}, n). For "
            f"n = {len(x)} it returned the shape {mapped.shape}."
        )
    return np.ascontiguousarray(np.pad(mapped[:dim], ((0, 3 - dim), (0, 0))).T)


def mirror_matrix(sides: Sides, symmetrization: PointMap | str) -> sp.csr_array:
    """Return which coarse cells each coarse cell is mirrored into. Collective.

    The entry (K, K') is True if the image of the dominant part of K overlaps the weaker part of K'.
    Aggregates in one cell of the coarse mesh all get the entries of that cell.
    """
    partition = sides.partition
    if not sides.sigma.changes_sign:
        return sp.csr_array((partition.num_cells, partition.num_cells), dtype=bool)
    count = len(partition.coarse_mesh.cells)
    in_mesh_cell = ragged.pattern(np.ones(partition.num_cells), partition.mesh_cells, count)
    has_weaker_side = in_mesh_cell.T @ sides.volumes[:, 1 - sides.dominant] > 0
    point_map = find_point_map(sides.sigma, symmetrization)
    sources, targets = _mirrored_pairs(sides, point_map, has_weaker_side)
    if len(sources) == 0:
        warn(
            "The symmetrization sends no point of the side with the larger |sigma| to the other "
            "side, so the patches are the standard ones. Check its geometry, or use 'auto'."
        )
    mirror = sp.csr_array((np.ones(len(sources), dtype=bool), (sources, targets)), (count, count))
    return sp.csr_array(in_mesh_cell @ mirror @ in_mesh_cell.T)


def _mirrored_pairs(
    sides: Sides, point_map: PointMap, is_target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map sample points of all dominant fine cells, and return the pairs of mesh cells they join.

    Only images in the cells of the mask `is_target` count. Collective.
    """
    fine = sides.sigma.fine
    partition = sides.partition
    coarse = partition.coarse_mesh
    count = np.int64(len(coarse.cells))
    is_dominant = sides.sigma.negative == sides.dominant
    corners = fine.x[fine.cell_corners[is_dominant]]
    sources = partition.mesh_cells[partition.parent[is_dominant]]

    pairs = np.empty(0, dtype=np.int64)  # each is source * count + target
    with on_all_ranks(partition.comm):
        if len(corners):
            for weights in _sample_weights(corners.shape[1]):
                targets = locate(coarse.locator, images(point_map, weights @ corners, coarse.dim))
                hit = (targets >= 0) & is_target[targets]
                pairs = np.union1d(pairs, sources[hit] * count + targets[hit])
    return np.divmod(np.unique(np.concatenate(partition.comm.allgather(pairs))), count)


def _sample_weights(corners: int) -> np.ndarray:
    """Return a point near the middle of a cell and one near each corner, by (point, corner).

    All lie strictly inside, so that cells which only touch an image do not count.
    """
    middle = np.sqrt(np.arange(7, 7 + corners))  # uneven, to stay off all lines of symmetry
    middle /= middle.sum()
    return np.vstack([middle, (1 - _INSET) * np.eye(corners) + _INSET * middle])
