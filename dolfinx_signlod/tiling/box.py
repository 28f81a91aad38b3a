"""The box that all kinds fill, and the dofs of a kind on its boundary.

"Unit coordinates" run from 0 to 1 across the box. Along each axis, a point has a "side", which is 0
on the lower face, 2 on the upper face, and 1 in between. The points with the same sides make up a
"piece" of the box: a vertex, an edge, a face or the interior.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from dolfinx_signlod.base import SignLODError
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.equation.periodic import SAME_POINT

LOWER = 0
BETWEEN = 1
UPPER = 2


def pieces(dim: int) -> np.ndarray:
    """Return the sides of the 3^dim pieces, by (piece, axis)."""
    return np.array(list(np.ndindex((3,) * dim)))


def sides_of(points: np.ndarray) -> np.ndarray:
    """Return the sides of points in unit coordinates, as `Box.to_unit` returns them."""
    return BETWEEN + (points == 1).astype(int) - (points == 0)


def piece_of(points: np.ndarray) -> np.ndarray:
    """Return the piece of each point in unit coordinates, as `Box.to_unit` returns them."""
    return np.ravel_multi_index(tuple(sides_of(points).T), (3,) * points.shape[1])


def closures(dim: int) -> np.ndarray:
    """Tell, by (p, q), whether the piece p is q or a part of its boundary."""
    sides = pieces(dim)
    return ((sides[:, None] == sides) | (sides == BETWEEN)).all(axis=2)


@dataclass(frozen=True, eq=False)
class Box:
    """The box of the tile with the index 0. The tile i is shifted by `i * size`."""

    lower: np.ndarray
    size: np.ndarray
    tolerance: float  # in unit coordinates, the distance below which two points are the same

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.size)

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        """Return the unit coordinates of points. Those on a face are exactly 0 or 1."""
        points = (x[:, : self.dim] - self.lower) / self.size
        nearest = np.rint(points)
        return np.where(np.abs(points - nearest) < self.tolerance, nearest + 0.0, points)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Return the points with some unit coordinates, by (point, 3)."""
        return np.pad(self.lower + points * self.size, [(0, 0), (0, 3 - self.dim)])

    def describe(self, point: np.ndarray) -> str:
        """Format a point in unit coordinates for a message, in the user's coordinates."""
        return describe_point(self.from_unit(point[None])[0], self.dim)


class Boundary(NamedTuple):
    """The boundary of the mesh of a kind, on all ranks."""

    dofs: np.ndarray  # their global numbers
    x: np.ndarray  # their points
    facets: np.ndarray  # the midpoints of the boundary facets
    bounds: np.ndarray  # the lower and the upper corner


def read_boundary(fine: DiffusionSpace) -> Boundary:
    """Gather the boundary of a mesh. Collective."""
    mesh = fine.V.mesh
    owned = np.flatnonzero(fine.on_boundary()[: fine.num_owned])
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    midpoints = dolfinx.mesh.compute_midpoints(mesh, fine.dim - 1, facets)
    table = owned + fine.V.dofmap.index_map.local_range[0], fine.x[owned], midpoints
    dofs, x, midpoints = gather_columns(fine.comm, table)
    return Boundary(dofs, x, midpoints, fine.bounds[:, : fine.dim])


def common_box(boundaries: Mapping[int, Boundary]) -> Box:
    """Return the box of all kinds, or refuse a kind that does not fill it."""
    first, (_, _, _, (lower, upper)) = next(iter(boundaries.items()))
    size = upper - lower
    spacing = min(_least_spacing(boundary) for boundary in boundaries.values())
    box = Box(lower, size, SAME_POINT * spacing)
    for kind, boundary in boundaries.items():
        bounds = boundary.bounds
        if bounds.shape[1] != box.dim or (box.to_unit(bounds) != [[0], [1]]).any():
            raise SignLODError(
                f"The kinds are on different boxes: the mesh of the kind {kind} reaches "
                f"{_extent(boundary)}, and that of the kind {first} {_extent(boundaries[first])}. "
                "Mesh every kind on the same box. The layout shifts it into place."
            )
        if (sides_of(box.to_unit(boundary.facets)) == BETWEEN).all():
            raise SignLODError(
                f"The mesh of the kind {kind} is no box: none of its facets lies on a face of its "
                "bounding box. Mesh a rectangle or a cuboid whose edges run along the axes."
            )
    return box


def _least_spacing(boundary: Boundary) -> float:
    """Return the smallest distance between two boundary dofs, in unit coordinates."""
    lower, upper = boundary.bounds
    points = np.unique(boundary.x[:, : len(lower)], axis=0) / (upper - lower)
    return float(KDTree(points).query(points, k=[2])[0].min())


def _extent(boundary: Boundary) -> str:
    lower, upper = (", ".join(f"{x:.10g}" for x in corner) for corner in boundary.bounds)
    return f"from ({lower}) to ({upper})"
