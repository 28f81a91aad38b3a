"""Finding points in the coarse mesh, and evaluating its hat functions there.

Every fine cell and every fine dof is looked up, so these loops are compiled. For 10⁵ points or
more, DOLFINx's `bb_tree` with `compute_colliding_cells` takes 25 to 95 times as long as `locate`.
Its `pull_back` with Basix's `tabulate` is as fast as `hat_values` on triangles, but takes 9 times
as long on quadrilaterals and 16 times as long on hexahedra.

Points have three coordinates in any dimension. The kernels hold them as tuples, which stay in the
processor's registers.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_signlod.base import kernel, subroutine

#: How far outside a cell a point may lie, in reference coordinates, beyond round-off.
_TOLERANCE = 1e-8
#: The round-off that coordinates may carry, relative to their size.
_ROUND_OFF = 64 * np.finfo(float).eps
#: Newton's method takes a few steps for a point inside a cell, and may never end for one outside.
_MOST_NEWTON_STEPS = 20

type _Vector = tuple[float, float, float]


class Locator(NamedTuple):
    """Coarse cells, sorted into a regular grid that has about as many bins as there are cells."""

    corners: np.ndarray  # (cell, corner, 3), in the order of the reference cell
    boxes: np.ndarray  # (cell, lower or upper, 3), widened by the tolerance
    dim: int
    tolerance: float  # in reference coordinates
    origin: np.ndarray  # the lower corner of the grid
    spacing: np.ndarray  # the sides of a bin
    shape: np.ndarray  # the number of bins along each axis
    bin_offsets: np.ndarray  # where each bin starts in `bin_cells`
    bin_cells: np.ndarray  # the cells whose box meets each bin


def create_locator(corners: np.ndarray, dim: int) -> Locator:
    """Return the locator for cells of dimension `dim`, with corners by (cell, corner, 3)."""
    lower = corners.min(axis=1)
    upper = corners.max(axis=1)
    sizes = (upper - lower).max(axis=1)
    tolerance = _TOLERANCE + _ROUND_OFF * np.abs(corners).max() / sizes.min()
    margins = tolerance * sizes[:, None]
    boxes = np.stack([lower - margins, upper + margins], axis=1)

    origin = boxes[:, 0].min(axis=0)
    extent = boxes[:, 1].max(axis=0) - origin
    bin_width = (np.prod(extent[:dim]) / len(corners)) ** (1 / dim)
    shape = np.clip(np.round(extent / bin_width), 1, len(corners)).astype(np.int64)
    spacing = extent / shape
    reached = np.minimum(((boxes - origin) / spacing).astype(np.int64), shape - 1)
    bin_offsets, bin_cells = _fill_bins(reached[:, 0], reached[:, 1], shape)
    return Locator(corners, boxes, dim, tolerance, origin, spacing, shape, bin_offsets, bin_cells)


def _fill_bins(
    first: np.ndarray, last: np.ndarray, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `bin_offsets` and `bin_cells`, given the range of bins of each cell by (cell, 3)."""
    spans = last - first + 1
    counts = spans.prod(axis=1)
    cells = np.repeat(np.arange(len(first)), counts)
    # Count through the bins of each cell, and split that count into a step along each axis.
    rest = np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    bins = np.zeros_like(cells)
    for axis in range(3):
        rest, step = np.divmod(rest, spans[cells, axis])
        bins = bins * shape[axis] + first[cells, axis] + step
    order = np.argsort(bins, kind="stable")
    return np.searchsorted(bins[order], np.arange(shape.prod() + 1)), cells[order]


@subroutine
def _plus(u: _Vector, factor: float, v: _Vector) -> _Vector:
    """Return u + factor v."""
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@subroutine
def _determinant(a: _Vector, b: _Vector, c: _Vector) -> float:
    return (
        a[0] * (b[1] * c[2] - b[2] * c[1])
        + a[1] * (b[2] * c[0] - b[0] * c[2])
        + a[2] * (b[0] * c[1] - b[1] * c[0])
    )


@subroutine
def _solve(a: _Vector, b: _Vector, c: _Vector, x: _Vector, dim: int) -> _Vector:
    """Solve [a b c] y = x by Cramer's rule, in the first `dim` rows and columns."""
    if dim < 3:
        c = (0.0, 0.0, 1.0)
        x = (x[0], x[1], 0.0)
    if dim < 2:
        b = (0.0, 1.0, 0.0)
        x = (x[0], 0.0, 0.0)
    scale = 1 / _determinant(a, b, c)
    return (
        scale * _determinant(x, b, c),
        scale * _determinant(a, x, c),
        scale * _determinant(a, b, x),
    )


@subroutine
def _corner(corners: np.ndarray, cell: int, j: int) -> _Vector:
    return corners[cell, j, 0], corners[cell, j, 1], corners[cell, j, 2]


@subroutine
def _pull_back(corners: np.ndarray, cell: int, dim: int, x: _Vector) -> _Vector:
    """Return the reference coordinates (r, s, t) of a point, or NaN if none are found.

    The map of a simplex is affine. That of a quadrilateral or hexahedron needs Newton's method.
    """
    count = corners.shape[1]
    origin = _corner(corners, cell, 0)
    x = _plus(x, -1.0, origin)
    if count == dim + 1:
        a = _plus(_corner(corners, cell, 1), -1.0, origin)
        b = _plus(_corner(corners, cell, min(2, dim)), -1.0, origin)
        c = _plus(_corner(corners, cell, dim), -1.0, origin)
        return _solve(a, b, c, x, dim)

    r = s = t = 0.5
    for _ in range(_MOST_NEWTON_STEPS):
        residual = x
        a = b = c = (0.0, 0.0, 0.0)  # the columns of the Jacobian
        for j in range(1, count):
            # The bits of j are the reference coordinates of corner j. Its hat is fr fs ft.
            fr = r if j & 1 else 1 - r
            fs = s if j & 2 else 1 - s
            ft = t if j & 4 else 1 - t
            if dim == 2:
                ft = 1.0
            corner = _plus(_corner(corners, cell, j), -1.0, origin)
            residual = _plus(residual, -fr * fs * ft, corner)
            a = _plus(a, fs * ft if j & 1 else -fs * ft, corner)
            b = _plus(b, fr * ft if j & 2 else -fr * ft, corner)
            c = _plus(c, fr * fs if j & 4 else -fr * fs, corner)
        dr, ds, dt = _solve(a, b, c, residual, dim)
        r += dr
        s += ds
        t += dt
        if abs(dr) + abs(ds) + abs(dt) < _TOLERANCE:
            return r, s, t
    return np.nan, np.nan, np.nan


@subroutine
def _is_inside(r: float, s: float, t: float, simplex: bool, tolerance: float) -> bool:
    """Tell whether reference coordinates lie in the reference cell. NaN does not."""
    largest = r + s + t if simplex else max(r, s, t)
    return r >= -tolerance and s >= -tolerance and t >= -tolerance and largest <= 1 + tolerance


@kernel
def locate(grid: Locator, points: np.ndarray) -> np.ndarray:
    """Return a coarse cell that holds each of the points by (point, 3), or -1 if none does."""
    corners, boxes, dim, tolerance, origin, spacing, shape, bin_offsets, bin_cells = grid
    found = np.full(len(points), -1, np.int32)
    for p in range(len(points)):
        index = 0
        for axis in range(3):
            step = (points[p, axis] - origin[axis]) / spacing[axis]
            if not 0 <= step < shape[axis]:
                index = -1
                break
            index = index * shape[axis] + int(step)
        if index < 0:
            continue
        x = points[p, 0]
        y = points[p, 1]
        z = points[p, 2]
        for entry in range(bin_offsets[index], bin_offsets[index + 1]):
            cell = bin_cells[entry]
            if (
                boxes[cell, 0, 0] <= x <= boxes[cell, 1, 0]
                and boxes[cell, 0, 1] <= y <= boxes[cell, 1, 1]
                and boxes[cell, 0, 2] <= z <= boxes[cell, 1, 2]
            ):
                r, s, t = _pull_back(corners, cell, dim, (x, y, z))
                if _is_inside(r, s, t, corners.shape[1] == dim + 1, tolerance):
                    found[p] = cell
                    break
    return found


@kernel
def hat_values(grid: Locator, order: np.ndarray, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the hat functions of the cell `cells[p]` at the point `x[p]`, in row p of an array.

    Column j has the hat function of the corner `order[cells[p], j]`. The row is NaN for a point
    outside its cell. A hat function is exactly 0 on the facets opposite its corner, which is how
    the dofs on the boundary of a cell are recognized.
    """
    corners = grid.corners
    dim = grid.dim
    tolerance = grid.tolerance
    count = corners.shape[1]
    hats = np.full((len(x), count), np.nan)
    for p in range(len(x)):
        r, s, t = _pull_back(corners, cells[p], dim, (x[p, 0], x[p, 1], x[p, 2]))
        if not _is_inside(r, s, t, count == dim + 1, tolerance):
            continue
        total = 0.0
        for column in range(count):
            j = order[cells[p], column]
            if count == dim + 1:
                f0 = (1 - r - s - t, r, s, t)[j]
                f1 = 1.0
                f2 = 1.0
            else:
                f0 = r if j & 1 else 1 - r
                f1 = s if j & 2 else 1 - s
                f2 = t if j & 4 else 1 - t
            hats[p, column] = f0 * f1 * f2 if min(f0, f1, f2) > tolerance else 0.0
            total += hats[p, column]
        for column in range(count):
            hats[p, column] /= total
    return hats
