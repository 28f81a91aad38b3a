"""Point maps that fix an interface and swap its two sides.

As everywhere in DOLFINx, points come as an array of shape (3, n). A point without an image is
sent to NaN.

The maps for inclusions act along the rays from a centre c. Each has a "gauge" g, which grows
linearly along a ray from 0 at c to 1 on the interface. The map sends g to 2 - g:

    x → c + (2 / g(x) - 1) (x - c),    for g(x) ≤ 2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, QhullError

from dolfinx_signlod.base import SignLODError

type PointMap = Callable[[np.ndarray], ArrayLike]

#: The mean of a polygon's corners serves as its centre if its distance from the nearest edge is at
#: least this fraction of its distance from the farthest edge.
_CENTRED = 0.2
#: The relative round-off in the tests for a star-shaped polygon and a convex polyhedron.
_ROUND_OFF = 1e-9


def _points(value: ArrayLike, name: str, ndim: int = 1) -> np.ndarray:
    """Check the user's argument `name`: a point, or with `ndim` = 2 a list of points."""
    try:
        points = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != ndim or points.shape[-1] not in (2, 3) or not np.isfinite(points).all():
        raise SignLODError(f"{name} must have two or three finite coordinates, not {value!r}.")
    return points


def _in_space(point: np.ndarray) -> np.ndarray:
    """Return a point as a column of three coordinates."""
    return np.pad(point, (0, 3 - len(point)))[:, None]


class Reflection:
    """The reflection in a flat interface, as a `symmetrization`.

    With a point p of the interface and its unit normal n, it is

        x → x - 2 (n · (x - p)) n.

    Args:
        point: A point on the line or plane, with two or three coordinates.
        normal: A normal of it, of any length and either direction.
    """

    def __init__(self, point: ArrayLike, normal: ArrayLike) -> None:
        self._point = _in_space(_points(point, "point"))
        normal = _in_space(_points(normal, "normal"))
        if not normal.any():
            raise SignLODError("The normal of a Reflection is zero. Give a direction.")
        self._normal = normal / np.linalg.norm(normal)

    def __repr__(self) -> str:
        return f"Reflection({self._point.ravel().tolist()}, {self._normal.ravel().tolist()})"

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the images of the points `x`, of shape (3, n)."""
        return x - 2 * self._normal * (self._normal.T @ (x - self._point))


class _Inclusion(ABC):
    """A mirror along the rays from a centre, on which the interface lies at the gauge 1."""

    _center: np.ndarray

    @abstractmethod
    def _gauge(self, x: np.ndarray) -> np.ndarray: ...

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the images of the points `x`, of shape (3, n)."""
        gauge = self._gauge(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._center + (x - self._center) * np.where(gauge <= 2, 2 / gauge - 1, np.nan)


def cutoff(point_map: PointMap, x: np.ndarray) -> np.ndarray:
    """Return the factor max(0, 1 - |1 - g|) at the points `x`, or 1 if the map has no gauge g.

    It is 1 on the interface, and 0 at the centre and at g = 2, where the map is not continuous. So
    the factor times v ∘ φ stays in H¹.
    """
    if isinstance(point_map, _Inclusion):
        return np.maximum(0, 1 - np.abs(1 - point_map._gauge(x)))
    return np.ones(x.shape[1])


class SphericalInclusion(_Inclusion):
    """The mirror in a circle or a sphere, as a `symmetrization`.

    It moves a point along its ray from the centre, from the distance r to

        2 R - r.

    Points farther than 2 R from the centre have no image.

    Args:
        center: The centre, with two or three coordinates.
        radius: The radius R.
    """

    def __init__(self, center: ArrayLike, radius: float) -> None:
        if not (isinstance(radius, int | float | np.number) and 0 < radius < np.inf):
            raise SignLODError(f"radius must be a positive number, not {radius!r}.")
        self._center = _in_space(_points(center, "center"))
        self._radius = radius

    def __repr__(self) -> str:
        return f"SphericalInclusion({self._center.ravel().tolist()}, {self._radius})"

    def _gauge(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x - self._center, axis=0) / self._radius


class PolygonalInclusion(_Inclusion):
    """The mirror in a polygon or polyhedron, as a `symmetrization`.

    It acts like `SphericalInclusion` along the rays from a point inside, with R the distance at
    which each ray meets the interface.

    Args:
        vertices: In 2D, the corners of a star-shaped polygon, in order. In 3D, those of a convex
            polyhedron, in any order.
    """

    def __init__(self, vertices: ArrayLike) -> None:
        corners = _points(vertices, "Each of the vertices", ndim=2)
        self._dim = 2 if corners.shape[1] == 2 or not corners[:, 2].any() else 3
        corners = corners[:, : self._dim]
        if self._dim == 2:
            is_new = (corners != np.roll(corners, 1, axis=0)).any(axis=1)
            corners = corners[is_new]
            center, normals, distances = _polygon_faces(corners)
            order, self._sector_starts = _sectors(corners - center)
            normals = normals[order]
            distances = distances[order]
        else:
            center, normals, distances = _polyhedron_faces(corners)
        self._center = _in_space(center)
        self._slopes = normals / distances[:, None]  # the gradient of the gauge, for each face
        self._corners = corners

    def __repr__(self) -> str:
        return f"PolygonalInclusion({self._corners.tolist()})"

    def _gauge(self, x: np.ndarray) -> np.ndarray:
        y = (x - self._center)[: self._dim]
        if self._dim == 3:
            return (self._slopes @ y).max(axis=0)
        edges = np.searchsorted(self._sector_starts, np.arctan2(y[1], y[0])) - 1
        return np.einsum("ij,ji->i", self._slopes[edges], y)


def _sectors(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a polygon's edges in counterclockwise order, and the angle at which each starts.

    The corners are relative to the centre. Edge i runs from corner i to corner i + 1.
    """
    angles = np.arctan2(corners[:, 1], corners[:, 0])
    is_counterclockwise = np.sin(angles[1] - angles[0]) > 0
    starts = angles if is_counterclockwise else np.roll(angles, -1)
    order = np.argsort(starts)
    return order, starts[order]


def _polygon_faces(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a point that sees all edges, their outward normals and their distances from it."""
    if len(corners) >= 3:
        center = corners.mean(axis=0)
        size = np.ptp(corners)
        edges = np.roll(corners, -1, axis=0) - corners
        turned = edges[:, ::-1] * [1, -1]  # clockwise by a right angle
        orientation = np.sign(np.vdot(turned, corners - center))
        normals = orientation * turned / np.linalg.norm(edges, axis=1)[:, None]
        distances = np.einsum("ij,ij->i", normals, corners - center)
        if distances.min() < _CENTRED * distances.max():
            # Find the shift s and the largest r with n·s + r ≤ distance for all edges.
            inequalities = np.column_stack([normals, np.ones(len(normals))])
            shift = linprog([0, 0, -1], inequalities, distances / size, bounds=(-1, 1)).x[:2] * size
            center = center + shift
            distances = distances - normals @ shift
        if distances.min() > _ROUND_OFF * size:
            return center, normals, distances
    raise SignLODError(
        "The vertices do not trace a star-shaped polygon. List the corners in order, or use "
        "symmetrization='auto'."
    )


def _polyhedron_faces(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean of the corners, the faces' outward normals and their distances from it."""
    center = corners.mean(axis=0)
    try:
        faces = ConvexHull(corners - center).equations
    except QhullError as error:
        raise SignLODError("The vertices span no polyhedron. Give all its corners.") from error
    normals = faces[:, :3]
    distances = -faces[:, 3]
    gauges = (normals / distances[:, None] @ (corners - center).T).max(axis=0)
    if (gauges < 1 - _ROUND_OFF).any():  # a corner lies inside the hull
        raise SignLODError("The polyhedron is not convex. Use symmetrization='auto'.")
    return center, normals, distances
