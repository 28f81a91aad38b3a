"""The discrete interface Γ, and the mirror through its nearest point.

This is `symmetrization="auto"`. For a flat interface it is the reflection, and for a round one
nearly the radial mirror.
"""

import basix
import numpy as np
from scipy.spatial import KDTree

from dolfinx_signlod.cells.coefficient import Coefficient
from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.support.parallel import gather_columns
from dolfinx_signlod.symmetry.maps import PointMap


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
