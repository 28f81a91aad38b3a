"""The tiles of this rank, and the vertices, edges and faces that they share.

The layout is cut into slabs across its longest axis, one for each rank. A rank also has the layer
of tiles before its slab as ghosts, so it knows all tiles around the pieces that it owns.

Pieces are numbered on a grid that is twice as fine as the layout. The piece with the sides s of the
tile i has the "place" 2 i + s, so tiles that share a piece give it the same place. The longest axis
varies slowest in that grid, which makes the places of a rank consecutive.
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.base import on_all_ranks
from dolfinx_signlod.base.parallel import even_shares
from dolfinx_signlod.tiling.box import BETWEEN, Box, pieces
from dolfinx_signlod.tiling.parts import Parts, find_parts
from dolfinx_signlod.tiling.ports import Port, Rim, Rims
from dolfinx_signlod.tiling.walls import OfPoints, Walls, find_walls


class Group(NamedTuple):
    """The tiles of this rank that have the same rim. Those on the outer boundary come first."""

    rim: Rim
    tiles: np.ndarray  # by (tile, axis)
    is_owned: np.ndarray
    places: np.ndarray  # by (tile, piece)
    walls: Walls  # of the tiles on the outer boundary


class Side(NamedTuple):
    """One piece of some tiles of a group."""

    group: int
    piece: int
    rows: np.ndarray


class Junctions(NamedTuple):
    """Edges or faces of the layout that have the same groups around them, in the same order."""

    port: Port
    sides: list[Side]


@dataclass(frozen=True, eq=False)
class Slab:
    """This rank's part of a layout. All ranks have the same groups, which may be empty."""

    comm: MPI.Intracomm
    box: Box
    layout: np.ndarray
    groups: list[Group]
    owned: slice  # the places that this rank owns
    is_free: np.ndarray  # for each place, whether it has unknowns; see `walls`
    num_dofs: int  # of the glued mesh
    parts: Parts

    @property
    def kinds(self) -> list[int]:
        """The kinds that the layout has, on any rank."""
        return sorted({group.rim.kind.number for group in self.groups})

    @cached_property
    def junctions(self) -> list[Junctions]:
        """The edges and faces that this rank owns and that have unknowns."""
        spans = pieces(self.box.dim) == BETWEEN
        directions = [row for row in np.unique(spans, axis=0) if row.any() and not row.all()]
        around = [np.flatnonzero((spans == direction).all(axis=1)) for direction in directions]
        return [junctions for own in around for junctions in self._junctions_of(own)]

    def _junctions_of(self, parallel: np.ndarray) -> Iterator[Junctions]:
        """Yield the junctions of some parallel pieces."""
        numbers, rows = np.full((2, len(self.is_free), len(parallel)), -1, np.int32)
        for number, group in enumerate(self.groups):
            slots = group.places[:, parallel], np.arange(len(parallel))
            numbers[slots] = number
            rows[slots] = np.arange(len(group.tiles))[:, None]
        is_wanted = (self.is_free & (numbers >= 0).any(axis=1))[self.owned]
        numbers = numbers[self.owned][is_wanted]
        rows = rows[self.owned][is_wanted]
        for members in _equal_rows(numbers):
            columns = zip(numbers[members[0]], parallel, rows[members].T, strict=True)
            sides = [Side(*column) for column in columns if column[0] >= 0]
            yield Junctions(self.groups[sides[0].group].rim.ports[sides[0].piece], sides)


def create_slab(
    comm: MPI.Intracomm,
    box: Box,
    layout: np.ndarray,
    marker: OfPoints | None,
    rims: Rims,
) -> Slab:
    """Find the tiles of this rank, and their walls. `marker` is the user's `walls`. Collective."""
    axis = int(np.argmax(layout.shape))
    start, end = even_shares(layout.shape[axis], comm.size)[comm.rank : comm.rank + 2]
    first = max(start - 1, 0) * np.eye(box.dim, dtype=int)[axis]
    extent = np.where(np.arange(box.dim) == axis, end, layout.shape) - first
    tiles = first + np.argwhere(np.ones(extent, dtype=bool))
    tiles = tiles[np.argsort(tiles[:, axis] < start, kind="stable")]  # the ghosts come last
    with on_all_ranks(comm):
        all_walls = _walls_by_kind(tiles, layout, marker, rims.whole, box)
    parts = find_parts(comm, layout, rims.whole, all_walls)
    own = dict(_sorted_by_rim(tiles, layout, all_walls, parts.anchors(), rims.whole))

    grid = 2 * extent + 1
    slowest_first = np.argsort(np.arange(box.dim) != axis, kind="stable")
    strides = (grid.prod() // grid[slowest_first].cumprod())[slowest_first.argsort()]
    is_free = np.ones(grid.prod(), dtype=bool)
    groups = []
    for kind, cut, anchors in sorted(set(itertools.chain(*comm.allgather(list(own))))):
        no_walls = find_walls(None, tiles[:0], layout.shape, rims.whole[kind], box)
        members, walls = own.get((kind, cut, anchors), (tiles[:0], no_walls))
        places = (2 * (members - first) @ strides)[:, None] + pieces(box.dim) @ strides
        is_free[places[: len(walls.tiles)][walls.walled]] = False
        rim = rims.variant(kind, cut, anchors)
        groups.append(Group(rim, members, members[:, axis] >= start, places, walls))

    is_last = comm.rank == comm.size - 1
    planes = 2 * (np.array([start, end]) - first[axis]) + [0, is_last]
    owned = slice(*planes * strides[axis])
    num_dofs = _count_dofs(comm, groups, owned, is_free, rims)
    return Slab(comm, box, layout, groups, owned, is_free, num_dofs, parts)


def _count_dofs(
    comm: MPI.Intracomm, groups: list[Group], owned: slice, is_free: np.ndarray, rims: Rims
) -> int:
    """Return the number of dofs of the glued mesh. Collective."""
    counts = np.zeros(len(is_free), int)
    for group in groups:
        kind = group.rim.kind
        by_piece = rims.whole[kind.number].dof_counts()
        by_piece[len(by_piece) // 2] += kind.equation.fine.size - by_piece.sum()  # the interior
        counts[group.places] = by_piece
    return comm.allreduce(int(counts[owned].sum()))


def _walls_by_kind(
    tiles: np.ndarray,
    layout: np.ndarray,
    marker: OfPoints | None,
    rims: Mapping[int, Rim],
    box: Box,
) -> dict[int, Walls]:
    """Return, for each kind among some tiles, the walls of its tiles on the outer boundary."""
    kinds = layout[tuple(tiles.T)]
    is_outer = _is_outer(tiles, layout.shape)
    return {
        kind: find_walls(marker, tiles[(kinds == kind) & is_outer], layout.shape, rims[kind], box)
        for kind in np.unique(kinds).tolist()
    }


def _sorted_by_rim(
    tiles: np.ndarray,
    layout: np.ndarray,
    all_walls: Mapping[int, Walls],
    is_anchored: np.ndarray,
    rims: Mapping[int, Rim],
) -> Iterator[tuple[tuple[int, bytes, tuple[int, ...]], tuple[np.ndarray, Walls]]]:
    """Yield the arguments of `Rims.variant` for each group, with its tiles and their walls."""
    inner_tiles = tiles[~_is_outer(tiles, layout.shape)]
    inner_kinds = layout[tuple(inner_tiles.T)]
    for kind, walls in all_walls.items():
        rim = rims[kind]
        members = np.vstack([walls.tiles, inner_tiles[inner_kinds == kind]])
        cuts = {bytes(len(rim.points)): 0}
        cut_numbers = np.zeros(len(members), int)
        cut_numbers[: len(walls.tiles)] = [
            cuts.setdefault(cut.tobytes(), len(cuts)) for cut in walls.cut(rim)
        ]
        rows = np.column_stack([cut_numbers, is_anchored[tuple(members.T)]])
        for same in _equal_rows(rows):
            cut_number, *anchors = rows[same[0]]
            key = kind, list(cuts)[cut_number], tuple(np.flatnonzero(anchors).tolist())
            outer = same[same < len(walls.tiles)]
            yield key, (members[same], Walls._make(array[outer] for array in walls))


def _is_outer(tiles: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return ((tiles == 0) | (tiles + 1 == shape)).any(axis=1)


def _equal_rows(rows: np.ndarray) -> list[np.ndarray]:
    """Return the ascending indices of each distinct row of a table whose entries are ≥ -1."""
    order = np.lexsort(rows.T)
    changes = np.flatnonzero(np.diff(rows[order], axis=0, prepend=-2).any(axis=1))
    return np.split(order, changes)[1:]
