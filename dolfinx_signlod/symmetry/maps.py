"""Point maps that fix an interface and swap its two sides.

As everywhere in DOLFINx, points come as an array of shape (3, n). A point without an image is
sent to NaN.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, QhullError

from dolfinx_signlod.support.errors import SignLODError

type PointMap = Callable[[np.ndarray], ArrayLike]


def _points(value: ArrayLike, name: str, ndim: int = 1) -> np.ndarray:
    try:
        points = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != ndim or points.shape[-1] not in (2, 3) or not np.isfinite(points).all():
        raise SignLODError(f"{name} must have two or three finite coordinates, not {value!r}.")
    return points


def _in_space(point: np.ndarray) -> np.ndarray:
    return np.pad(point, (0, 3 - len(point)))[:, None]


def _mirror_along_rays(x: np.ndarray, center: np.ndarray, gauge: np.ndarray) -> np.ndarray:
    """Send the points at `gauge` times the way from the centre to the interface to 2 - gauge."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return center + (x - center) * np.where(gauge <= 2, (2 - gauge) / gauge, np.nan)


class Reflection:
    """The reflection in a flat interface.

    Args:
        point: A point on the line or plane.
        normal: A normal of it, of any length and either direction.
    """

    def __init__(self, point: ArrayLike, normal: ArrayLike) -> None:
        self._point = _in_space(_points(point, "point"))
        normal = _in_space(_points(normal, "normal"))
        if not normal.any():
            raise SignLODError("The normal of a Reflection is zero. Give a direction.")
        self._normal = normal / np.linalg.norm(normal)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the images of the points `x`, of shape (3, n)."""
        return x - 2 * self._normal * (self._normal.T @ (x - self._point))


class SphericalInclusion:
    """The mirror r → 2R - r in a circle or a sphere.

    Args:
        center: The centre, with two or three coordinates.
        radius: The radius R.
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        if not (isinstance(radius, int | float | np.number) and 0 < radius < np.inf):
            raise SignLODError(f"radius must be a positive number, not {radius!r}.")
        self._center, self._radius = _in_space(_points(center, "center")), radius

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the images of the points `x`, of shape (3, n)."""
        gauge = np.linalg.norm(x - self._center, axis=0) / self._radius
        return _mirror_along_rays(x, self._center, gauge)


class PolygonalInclusion:
    """The mirror in a polygon or polyhedron, along the rays from a point inside it.

    Args:
        vertices: In 2D, the corners of a star-shaped polygon, in order. In 3D, those of a convex
            polyhedron.
    """

    def __init__(self, vertices: ArrayLike) -> None:
        corners = _points(vertices, "Each of the vertices", ndim=2)
        self._dim = 2 if corners.shape[1] == 2 or not corners[:, 2].any() else 3
        corners = corners[:, : self._dim]
        if self._dim == 2:
            corners = corners[(corners != np.roll(corners, 1, axis=0)).any(axis=1)]
            center, normals, distances = _polygon_faces(corners)
            angles = np.arctan2(*(corners - center).T[::-1])
            # Each edge rules the sector between its two corners.
            counterclockwise = np.sin(angles[1] - angles[0]) > 0
            starts = angles if counterclockwise else np.roll(angles, -1)
            order = np.argsort(starts)
            self._sectors, normals, distances = starts[order], normals[order], distances[order]
        else:
            center, normals, distances = _polyhedron_faces(corners)
        self._center, self._slopes = _in_space(center), normals / distances[:, None]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the images of the points `x`, of shape (3, n)."""
        y = (x - self._center)[: self._dim]
        if self._dim == 2:
            edges = np.searchsorted(self._sectors, np.arctan2(y[1], y[0])) - 1
            gauge = np.einsum("ij,ji->i", self._slopes[edges], y)
        else:
            gauge = (self._slopes @ y).max(axis=0)
        return _mirror_along_rays(x, self._center, gauge)


def _polygon_faces(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a point that sees all edges, their outward normals and their distances from it."""
    from scipy.optimize import linprog

    if len(corners) >= 3:
        center, size = corners.mean(axis=0), np.ptp(corners)
        edges = np.roll(corners, -1, axis=0) - corners
        normals = edges[:, ::-1] * [1, -1] / np.linalg.norm(edges, axis=1)[:, None]
        normals *= np.sign(np.vdot(edges[:, ::-1] * [1, -1], corners - center))
        distances = np.einsum("ij,ij->i", normals, corners - center)
        if distances.min() < 0.2 * distances.max():  # take the point farthest from all edges
            sides = np.column_stack([normals, np.ones(len(normals))])
            best = linprog([0, 0, -1], sides, distances / size, bounds=(-1, 1)).x[:2] * size
            center, distances = center + best, distances - normals @ best
        if distances.min() > 1e-9 * size:
            return center, normals, distances
    raise SignLODError(
        "The vertices do not trace a star-shaped polygon. List the corners in order, or use "
        "symmetrization='auto'."
    )


def _polyhedron_faces(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    center = corners.mean(axis=0)
    try:
        faces = ConvexHull(corners - center).equations
    except QhullError as error:
        raise SignLODError("The vertices span no polyhedron. Give all its corners.") from error
    normals, distances = faces[:, :3], -faces[:, 3]
    if ((normals / distances[:, None] @ (corners - center).T).max(axis=0) < 1 - 1e-9).any():
        raise SignLODError("The polyhedron is not convex. Use symmetrization='auto'.")
    return center, normals, distances
