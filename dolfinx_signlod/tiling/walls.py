"""The Dirichlet dofs on the outer boundary of a layout, and the data there.

A piece of a tile is "walled" if all dofs on it and on its boundary are fixed. It then has no
unknowns. Where a wall ends within a face, the fixed dofs of that face are instead "cut", which
means that they are removed from the tile's rim.
"""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base import ROUND_OFF, SCALAR, SignLODError
from dolfinx_signlod.equation.forms import check_scalar_type
from dolfinx_signlod.tiling.box import Box, closures, piece_of
from dolfinx_signlod.tiling.ports import Rim

#: A function of points that are given by (3, point), like the markers of DOLFINx.
type OfPoints = Callable[[np.ndarray], np.ndarray]


class Walls(NamedTuple):
    """The walls of some tiles of one kind."""

    tiles: np.ndarray  # by (tile, axis)
    fixed: np.ndarray  # by (tile, dof of the rim)
    walled: np.ndarray  # by (tile, piece)

    def cut(self, rim: Rim) -> np.ndarray:
        """Return the mask of the dofs that are cut, by (tile, dof of the rim)."""
        return self.fixed & ~self.walled[:, piece_of(rim.points)]


def find_walls(
    marker: OfPoints | None, tiles: np.ndarray, shape: tuple[int, ...], rim: Rim, box: Box
) -> Walls:
    """Apply the user's `walls` to the dofs of some tiles that lie on the outer boundary."""
    is_first = tiles == 0
    is_last = tiles + 1 == shape
    fixed = (is_first @ (rim.points == 0).T) | (is_last @ (rim.points == 1).T)
    if marker is not None:
        marks = _call(marker, "walls", tiles, fixed, rim, box)
        if marks.dtype != bool:
            raise SignLODError(
                "walls must return True or False for each point, as np.isclose does."
            )
        fixed[fixed.copy()] = marks
    bounds = closures(box.dim)[piece_of(rim.points)]
    return Walls(tiles, fixed, ~(~fixed @ bounds))


def wall_values(data: OfPoints, walls: Walls, rim: Rim, box: Box) -> np.ndarray:
    """Return the user's `boundary_values` at the fixed dofs of some tiles, tile by tile."""
    values = _call(data, "boundary_values", walls.tiles, walls.fixed, rim, box)
    if values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise SignLODError("boundary_values must return a finite number for each point.")
    check_scalar_type(values.dtype, "boundary_values")
    return values.astype(SCALAR)


def lifts(
    comm: MPI.Intracomm, values: np.ndarray, walls: Walls, rim: Rim
) -> tuple[np.ndarray, np.ndarray]:
    """Return functions on the rims of some tiles that have given values at the fixed dofs.

    The functions are the product of the two results: coefficients by (tile, term), and a few terms
    by (term, dof of the rim). The terms are the same on all ranks. Collective.
    """
    on_rims = np.zeros(walls.fixed.shape, SCALAR)
    on_rims[walls.fixed] = values
    lifted = rim.lift(on_rims, walls.fixed)
    terms = comm.bcast(_principal_rows(np.vstack(comm.allgather(_principal_rows(lifted)))))
    terms /= np.linalg.norm(terms, axis=1, keepdims=True)
    return lifted @ terms.conj().T, terms


def _principal_rows(rows: np.ndarray) -> np.ndarray:
    """Return the fewest orthogonal rows that span the given ones, up to round-off."""
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return (sizes[:, None] * directions)[sizes > ROUND_OFF * sizes.max(initial=0)]


def _call(
    function: OfPoints, name: str, tiles: np.ndarray, chosen: np.ndarray, rim: Rim, box: Box
) -> np.ndarray:
    """Return the values of a user's function at the dofs that a mask selects."""
    if not callable(function):
        raise SignLODError(f"{name} must be a function of x, such as lambda x: x[0] < 1.")
    rows, dofs = np.nonzero(chosen)
    if not len(rows):
        return np.zeros(0, dtype=bool if name == "walls" else float)
    values = np.asarray(function(box.from_unit(tiles[rows] + rim.points[dofs]).T))
    if values.shape not in [(), (len(rows),), (1, len(rows))]:
        raise SignLODError(
            f"{name} must return one value for each point of an array by (3, point). For "
            f"{len(rows)} points it returned the shape {values.shape}."
        )
    return np.broadcast_to(values.ravel(), len(rows))
