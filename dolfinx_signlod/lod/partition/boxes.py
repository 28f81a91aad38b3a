"""Cutting the bounding box of the fine mesh into boxes that are a few fine cells wide.

The boxes start from a regular grid, so that equal pieces of a regular mesh give equal boxes. They
are joined where the mesh is too coarse for that grid, and halved where it is too fine. Every
decision depends on the number of cells in a box, which is the same on any number of ranks.

Widths are given in dof spacings, which is the typical distance between neighbouring dofs.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base import SignLODError, total
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.geometry import SWEEP

#: The default width of an aggregate, for each dimension.
_WIDTH = {1: 32, 2: 16, 3: 6}
#: A mesh is graded if its widest cell is this many times as wide as a typical one.
_GRADED = 3
#: A graded 2D mesh mostly gets moments of degree 1, for which this width is faster and more
#: accurate.
_WIDTH_IF_GRADED = 24
#: With more coarse dofs in 2D, the coarse factorization is so slow that twice the width is faster.
_MOST_COARSE_DOFS = 50_000
#: A small mesh or a short wavelength makes the aggregates narrower, but not narrower than this.
_LEAST_WIDTH = 4
#: The default number of aggregates along the longest side of a small mesh.
_FEWEST = 8
#: The default width times the wave number is at most this.
_WAVE_WIDTH = 1.8
#: Each cut is shifted by this fraction of a box, so that round-off never decides the box of a cell.
_SHIFT = 1e-6 * np.pi
#: A side is halved if it is this many times the wanted width. From √2 on, the half is nearer to
#: that width, and a little more avoids the ties on a regular mesh.
_WORTH_HALVING = np.sqrt(2.1)
#: The number of boxes along an axis may change by these factors, so that it divides the number of
#: cells.
_FEWER = 0.8
_MORE = 1.3


class Boxes(NamedTuple):
    """A tree of boxes, whose root is node 0. The leaves hold the cells."""

    cuts: np.ndarray  # (node, axis): where a node is cut; infinite along an axis that is not
    first_child: np.ndarray  # the others follow it; a leaf is its own first child
    number: np.ndarray  # the place of each node in sweep order

    def equals(self, other: "Boxes") -> bool:
        """Tell whether two trees have the same boxes."""
        return all(map(np.array_equal, self, other))

    def locate(self, fine: DiffusionSpace) -> np.ndarray:
        """Return the number of the leaf that holds each owned cell."""
        points = _cell_centres(fine)
        node = np.zeros(points.shape[1], dtype=np.int64)
        while not np.array_equal(node, child := _child(self.cuts, self.first_child, node, points)):
            node = child
        return self.number[node]


def cut_boxes(sigma: Coefficient, H: float | None) -> Boxes:
    """Return the boxes for a medium. Collective.

    H is the largest width of a box, in the units of the mesh. If it is None, the boxes follow the
    mesh size. A short wavelength then narrows them, and a very long interface widens them.
    """
    fine = sigma.fine
    extent = fine.bounds[1, : fine.dim] - fine.bounds[0, : fine.dim]
    if H is not None:
        return _grow_tree(fine, _given_grid(fine, extent, H), None, np.zeros(len(fine.volumes)))
    on_interface = fine.comm.allreduce(np.count_nonzero(sigma.interface_dofs[: fine.num_owned]))
    width, counts = _default_grid(
        fine, extent, sigma.wave_numbers, _usual_width(fine, on_interface)
    )
    return _grow_tree(fine, counts, width, sigma.wave_numbers)


def _grow_tree(
    fine: DiffusionSpace, counts: np.ndarray, width: float | None, wave_numbers: np.ndarray
) -> Boxes:
    """Halve the bounding box level by level, along the lines of a grid while there are any.

    `counts` has the number of grid cells along each axis, and `wave_numbers` has k for each owned
    cell. The boxes aim for the given `width`. If it is None, they are the cells of the grid.
    """
    dim = fine.dim
    origin = fine.bounds[0, :dim]
    spacing = (fine.bounds[1, :dim] - origin) / counts
    has_waves = wave_numbers.any()

    # Lengths are in units of the grid. `corners` has the nodes of the present level, by (node,
    # lower or upper, axis), and `node` tells which of them holds each point that is not yet in a
    # leaf.
    points = (_cell_centres(fine) - origin[:, None]) / spacing[:, None]
    node = np.zeros(len(wave_numbers), dtype=np.int64)
    corners = np.array([[np.zeros(dim), counts]])
    levels = []
    next_number = 1
    while len(corners):
        # Decide along which axes each node is cut.
        sides = corners[:, 1] - corners[:, 0]
        cells = total(fine.comm, np.bincount(node, minlength=len(corners)))
        if width is None:
            too_long = (sides > 1) & (cells > 0)[:, None]
        else:
            k = np.zeros(len(corners))
            if has_waves:
                np.maximum.at(k, node, wave_numbers)
            fine.comm.Allreduce(MPI.IN_PLACE, k, MPI.MAX)
            too_long = _too_long(fine, sides * spacing, cells, k, width)
        halves = np.where(sides > 1, sides // 2, sides / 2)
        cuts = np.where(too_long, corners[:, 0] + halves, np.inf)
        split = too_long.any(axis=1)

        # Record the level.
        first_child = (np.cumsum(split) - 1) * 2**dim
        own_numbers = np.arange(next_number - len(corners), next_number)
        shifted_cuts = cuts + _SHIFT * np.minimum(sides, 1)
        links = np.where(split, next_number + first_child, own_numbers)
        levels.append((shifted_cuts, links, corners.mean(axis=1)))

        # Go down to the children, with the points of the nodes that were cut.
        if not split.all():
            going_on = np.flatnonzero(split[node])
            points = points.take(going_on, axis=1)
            wave_numbers = wave_numbers[going_on]
            node = node[going_on]
        node = _child(shifted_cuts, first_child, node, points)
        corners = _children(corners[split], cuts[split])
        next_number += len(corners)

    cuts, links, centres = map(np.concatenate, zip(*levels, strict=True))
    order = np.argsort(centres * spacing @ SWEEP[:dim], kind="stable")
    return Boxes(origin + cuts * spacing, links, np.argsort(order))


def _cell_centres(fine: DiffusionSpace) -> np.ndarray:
    """Return the centres of the cells' bounding boxes, by (axis, cell).

    Unlike the midpoints, they are the same for all simplices of a cube.
    """
    boxes = fine.cell_boxes
    return np.array([boxes[:, 0, axis] + boxes[:, 1, axis] for axis in range(fine.dim)]) / 2


def _child(
    cuts: np.ndarray, first_child: np.ndarray, node: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the child of its node that holds each point."""
    child = first_child.take(node)
    for axis, coordinates in enumerate(points):
        is_upper = coordinates > cuts[:, axis].take(node)
        child += is_upper * np.int8(2**axis)
    return child


def _children(corners: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Return the corners of the 2^d children of each node. Those beyond a missing cut are empty."""
    dim = cuts.shape[1]
    is_upper = (np.arange(2**dim)[:, None] >> np.arange(dim)) % 2 == 1
    middle = np.minimum(cuts, corners[:, 1])[:, None]
    lower = np.where(is_upper, middle, corners[:, None, 0])
    upper = np.where(is_upper, corners[:, None, 1], middle)
    return np.stack([lower, upper], axis=2).reshape(-1, 2, dim)


def _typical(fine: DiffusionSpace, values: np.ndarray) -> float:
    """Return the geometric mean of a positive value over all cells."""
    logarithms, count = total(fine.comm, np.array([np.log(values).sum(), len(values)]))
    return float(np.exp(logarithms / count))


def _dof_spacing(fine: DiffusionSpace) -> float:
    """Return the typical distance between neighbouring dofs."""
    return (_typical(fine, fine.volumes) * fine.cells_per_dof) ** (1 / fine.dim)


def _given_grid(fine: DiffusionSpace, extent: np.ndarray, H: float) -> np.ndarray:
    """Return the number of boxes along each axis for the user's H."""
    mesh_size = _dof_spacing(fine) * fine.degree
    if 0.99 * mesh_size > H:
        raise SignLODError(
            f"H = {H:g} is below the fine mesh size, which is about {mesh_size:.3g}. Give an H of "
            "several fine cells, in the units of the mesh, or leave it out."
        )
    return np.maximum(1, np.ceil(extent / H * (1 - 1e-9)))


def _usual_width(fine: DiffusionSpace, interface_dofs: int) -> int:
    """Return the width of a box, if neither a wave nor a small mesh narrows it.

    In 2D a box has one coarse dof, and about four more if the interface crosses it.
    """
    width = _WIDTH[fine.dim]
    if fine.dim != 2:
        return width
    largest_cell = fine.comm.allreduce(fine.volumes.max(initial=0), MPI.MAX)
    if largest_cell > _GRADED**2 * _typical(fine, fine.volumes):
        width = _WIDTH_IF_GRADED
    boxes = fine.size / width**2
    crossed = min(boxes, interface_dofs / width)
    return 2 * width if boxes + 4 * crossed > _MOST_COARSE_DOFS else width


def _default_grid(
    fine: DiffusionSpace, extent: np.ndarray, wave_numbers: np.ndarray, usual_width: int
) -> tuple[float, np.ndarray]:
    """Return the width of a box, and the number of boxes along each axis.

    On a regular mesh, a nearby number that divides the number of cells is preferred.
    """
    spacing = _dof_spacing(fine)
    widest = min(usual_width * spacing, extent.max() / _FEWEST)
    typical_k = _typical(fine, np.maximum(wave_numbers, _WAVE_WIDTH / widest))
    width = max(_WAVE_WIDTH / typical_k / spacing, _LEAST_WIDTH)

    counts = []
    for axis, length in enumerate(extent):
        wanted = max(1, length / (width * spacing)) * (1 + _SHIFT)
        cell_sides = fine.cell_boxes[:, 1, axis] - fine.cell_boxes[:, 0, axis]
        cells = length / fine.comm.allreduce(cell_sides.max(initial=0), MPI.MAX)
        candidates = np.arange(np.ceil(_FEWER * wanted), _MORE * wanted)
        divisors = candidates[abs(cells / candidates - np.rint(cells / candidates)) < 1e-6]
        counts.append(min(divisors, key=lambda n: abs(np.log(n / wanted)), default=round(wanted)))
    return width, np.array(counts, dtype=float)


def _too_long(
    fine: DiffusionSpace, sides: np.ndarray, cells: np.ndarray, k: np.ndarray, width: float
) -> np.ndarray:
    """Tell, by (box, axis), whether half a side is nearer to the width that the box should have.

    Each box is given by its `sides`, its number of `cells`, and its largest wave number `k`.
    """
    spacing = (sides.prod(axis=1) * fine.cells_per_dof / np.maximum(cells, 1)) ** (1 / fine.dim)
    # The smaller of the widths for the mesh and for the wave, where either divisor may be zero.
    wanted = 1 / np.maximum(1 / (width * spacing + 1e-300), k / _WAVE_WIDTH)
    wanted = np.maximum(wanted, _LEAST_WIDTH * spacing)
    longest = sides.max(axis=1, keepdims=True)
    is_crowded = (cells > 2**fine.dim)[:, None]
    is_among_longest = sides > longest / _WORTH_HALVING  # which keeps the boxes near to cubes
    return is_crowded & is_among_longest & (sides > _WORTH_HALVING * wanted[:, None])
