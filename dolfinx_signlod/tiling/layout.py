"""Checking the user's layout and amplitudes, and whether the faces that meet match."""

from collections.abc import Collection, Mapping
from typing import NoReturn

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, require_same
from dolfinx_signlod.base.ragged import digest
from dolfinx_signlod.equation.forms import check_scalar_type
from dolfinx_signlod.tiling.box import LOWER, UPPER, Box, pieces, sides_of
from dolfinx_signlod.tiling.ports import Ports, Rim


def as_layout(comm: MPI.Intracomm, layout: ArrayLike, dim: int) -> np.ndarray:
    """Return the layout as an array, without reading or copying its entries. Collective."""
    with on_all_ranks(comm):
        malformed = SignLODError(
            f"layout must be an array of integers with {dim} axes and at least one tile, which "
            "holds the kind of each tile. Make it with np.array(..., dtype=int)."
        )
        try:
            array = np.asarray(layout)
        except ValueError:
            raise malformed from None
        if array.dtype.kind not in "iub" or array.ndim != dim or not array.size:
            raise malformed
    require_same(comm, array.shape, "The shape of layout")
    return array


def checked_layout(comm: MPI.Intracomm, layout: np.ndarray, kinds: Collection[int]) -> np.ndarray:
    """Return a read-only copy of the layout. Refuse a kind that has no form. Collective."""
    layout = np.array(layout, np.int64, order="C")
    layout.setflags(write=False)
    require_same(comm, digest(layout), "layout")
    if not (is_known := np.isin(layout, list(kinds))).all():
        tile = np.argwhere(~is_known)[0]
        raise SignLODError(
            f"The layout has the kind {layout[tuple(tile)]} at the tile {_name(tile)}, and there "
            f"is no form for it. The kinds are the indices in the list of forms: {list(kinds)}."
        )
    return layout


def checked_amplitudes(
    comm: MPI.Intracomm, amplitude: ArrayLike, shape: tuple[int, ...]
) -> np.ndarray:
    """Return the amplitude of each tile. Collective."""
    with on_all_ranks(comm):
        try:
            given = np.asarray(amplitude)
            amplitudes = np.broadcast_to(given, shape)
            is_valid = given.ndim in (0, len(shape)) and np.isfinite(given).all()
        except (ValueError, TypeError):
            is_valid = False
        if not is_valid:
            raise SignLODError(
                f"amplitude must be a finite number, or an array of them with the layout's shape "
                f"{shape}."
            )
        check_scalar_type(given.dtype, "amplitude")
    require_same(comm, digest(np.array(given, SCALAR, order="C", ndmin=1)), "amplitude")
    return amplitudes.astype(SCALAR)


def face_numbers(rims: Mapping[int, Rim], box: Box) -> np.ndarray:
    """Return, by (side, axis, kind), a number that is equal for faces that match.

    Two faces match if they have the same dofs and the same facets.
    """
    numbers = np.zeros((3, box.dim, max(rims) + 1), int)
    known: dict[tuple[object, ...], int] = {}
    of_facets = Ports()
    sides = pieces(box.dim)
    for kind, rim in rims.items():
        for side, axis in ((side, axis) for side in (LOWER, UPPER) for axis in range(box.dim)):
            of_dofs = [rim.ports[piece] for piece in np.flatnonzero(sides[:, axis] == side)]
            face = np.where(np.arange(box.dim) == axis, side, 1)
            facets, _ = of_facets.find(face, _on_face(rim.kind.facets, axis, side), box.tolerance)
            numbers[side, axis, kind] = known.setdefault((facets, *of_dofs), len(known))
    return numbers


def check_faces(layout: np.ndarray, faces: np.ndarray, rims: Mapping[int, Rim], box: Box) -> None:
    """Refuse a layout in which two faces meet that do not match. `faces` has their numbers."""
    for axis in range(box.dim):
        before = np.delete(layout, -1, axis)
        after = np.delete(layout, 0, axis)
        if (differ := faces[UPPER, axis, before] != faces[LOWER, axis, after]).any():
            tile = tuple(np.argwhere(differ)[0])
            _refuse_face(np.array(tile), axis, rims[before[tile]], rims[after[tile]], box)


def _refuse_face(tile: np.ndarray, axis: int, before: Rim, after: Rim, box: Box) -> NoReturn:
    """Raise an error that names the place where the two sides of a face differ most."""
    step = np.eye(box.dim, dtype=int)[axis]
    place = (1 + step) / 2
    for first, second in [(before.kind.facets, after.kind.facets), (before.points, after.points)]:
        first = _on_face(first, axis, UPPER)
        second = _on_face(second, axis, LOWER) + step
        gaps = np.append(KDTree(second).query(first)[0], KDTree(first).query(second)[0])
        if gaps.max(initial=0) >= box.tolerance:
            place = np.vstack([first, second])[gaps.argmax()]
    raise SignLODError(
        f"The faces of the kind {before.kind.number} at the tile {_name(tile)} and of the kind "
        f"{after.kind.number} at the tile {_name(tile + step)} do not match, near "
        f"{box.describe(tile + place)}. Give faces that meet the same mesh and the same element, "
        "in gmsh with model.mesh.setTransfiniteCurve or setPeriodic."
    )


def _on_face(points: np.ndarray, axis: int, side: int) -> np.ndarray:
    return points[sides_of(points)[:, axis] == side]


def _name(tile: np.ndarray) -> str:
    return str(tuple(tile.tolist()))
