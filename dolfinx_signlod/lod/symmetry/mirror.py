"""The coarse cells that a symmetrization adds to a patch, to make the Pᵐ(K) of Section 5.1.

The "dominant" side of Γ is the side with the larger |σ|, and the other is the "weaker" side. On the
weaker side, the paper's T v depends on v at the mirror points in the dominant side. So a patch must
contain the mirror image of its dominant part, or T v would not be supported in it.

`symmetrization="auto"` mirrors each point through the nearest point of the discrete Γ. For a flat
interface this is the reflection, and for a round one it is close to the radial mirror.
"""

import basix
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from dolfinx_signlod.base import SignLODError, on_all_ranks, ragged, warn
from dolfinx_signlod.base.parallel import gather_columns, without_size_limit
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.lod.cells.matrices import Sides
from dolfinx_signlod.lod.symmetry.maps import PointMap
from dolfinx_signlod.meshes.location import locate

#: A sample point lies this fraction of the way from its corner to the middle of the cell.
_INSET = 0.03


def check_symmetrization(symmetrization: object) -> None:
    """Refuse what is neither a point map nor "auto"."""
    is_auto = isinstance(symmetrization, str) and symmetrization == "auto"
    if not (is_auto or callable(symmetrization)):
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
    entries = np.ones(len(sources), dtype=bool), (sources, targets)
    mirror = ragged.added_up(entries, (count, count))
    return sp.csr_array(in_mesh_cell @ mirror @ in_mesh_cell.T)


def _mirrored_pairs(
    sides: Sides, point_map: PointMap, is_target: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map sample points of all dominant fine cells, and return the coarse cells before and after.

    Only images in the coarse cells of the mask `is_target` count. Collective.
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
    of_all_ranks = without_size_limit(partition.comm).allgather(pairs)
    return np.divmod(np.unique(np.concatenate(of_all_ranks)), count)


def _sample_weights(corners: int) -> np.ndarray:
    """Return a point near the middle of a cell and one near each corner, by (point, corner).

    All lie strictly inside, so that cells which only touch an image do not count.
    """
    middle = np.sqrt(np.arange(7, 7 + corners))  # uneven, to stay off all lines of symmetry
    middle /= middle.sum()
    return np.vstack([middle, (1 - _INSET) * np.eye(corners) + _INSET * middle])


def interface_simplices(sigma: Coefficient) -> np.ndarray:
    """Return all of Γ as points, segments or triangles, by (simplex, corner, 3). Collective."""
    V = sigma.fine.V
    on_interface = sigma.interface_dofs

    # The candidates are the facets whose corners all touch both signs.
    near = on_interface[sigma.fine.cell_corners].any(axis=1)
    reference_facets = basix.topology(V.mesh.basix_cell())[sigma.fine.dim - 1]
    all_facets = sigma.fine.cell_corners[near][:, reference_facets]
    cell, local = np.nonzero(on_interface[all_facets].all(axis=2))
    facets = all_facets[cell, local]
    own = (
        np.sort(geometry.global_dofs(V)[facets]),
        sigma.fine.x[facets],
        sigma.negative[near][cell],
    )
    global_corners, x, negative = gather_columns(V.mesh.comm, own)

    # A facet lies in Γ if both a negative and a positive cell list it.
    facet = np.unique(global_corners, axis=0, return_inverse=True)[1].ravel()
    x = x[negative & np.isin(facet, facet[~negative])]
    if x.shape[1] == 4:  # cut each quadrilateral into two triangles
        return np.concatenate([x[:, :3], x[:, 1:]])
    return x


def _closest(x: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Return the point of `simplices[i]` that is closest to `x[i]`."""
    origin = simplices[:, 0]
    corners = simplices.shape[1]
    if corners == 1:
        return origin

    # Project onto the line or plane of the simplex.
    edges = simplices[:, 1:] - origin[:, None]
    weights = np.linalg.solve(edges @ edges.mT, edges @ (x - origin)[..., None])[..., 0]
    if corners == 2:
        return origin + weights.clip(0, 1) * edges[:, 0]
    best = origin + np.einsum("ij,ijk->ik", weights, edges)

    # Where that misses the triangle, the closest point lies on one of its edges.
    outside = (weights < 0).any(axis=1) | (weights.sum(axis=1) > 1)
    missed = simplices[outside]
    on_edges = [_closest(x[outside], missed[:, ends]) for ends in ([0, 1], [0, 2], [1, 2])]
    best[outside] = _nearest_of(x[outside], np.array(on_edges))
    return best


def _nearest_of(x: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return for each point the nearest of its candidates, which are by (candidate, point, 3)."""
    return candidates[((candidates - x) ** 2).sum(axis=2).argmin(axis=0), np.arange(len(x))]


def nearest_point_mirror(sigma: Coefficient) -> PointMap:
    """Return the map x → 2 p - x, where p is the point of Γ that is nearest to x. Collective."""
    simplices = interface_simplices(sigma)
    if len(simplices) == 0:
        return lambda x: np.full_like(x, np.nan)
    # Only the few simplices with the nearest midpoints are searched.
    tree = KDTree(simplices.mean(axis=1))
    count = min(len(simplices), 2 * simplices.shape[1])

    def mirror(x: np.ndarray) -> np.ndarray:
        points = x.T
        _, nearby = tree.query(points, np.arange(1, count + 1))
        candidates = np.array([_closest(points, simplices[i]) for i in nearby.T])
        return 2 * _nearest_of(points, candidates).T - x

    return mirror
