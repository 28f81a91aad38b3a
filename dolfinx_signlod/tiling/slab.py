"""The tiles of this rank, and the vertices, edges and faces that they share.

The layout is cut into slabs across its longest axis. Each rank also has the layer of tiles before
its own as ghosts, and so sees all tiles around the pieces that it owns.

The piece with the sides s of the tile i has the place 2 i + s on a "grid" that is twice as fine as
the layout. Tiles that share a piece give it the same place. The long axis runs slowest in that
grid, so the places of a rank are consecutive.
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
from dolfinx_signlod.tiling.ports import Port, Rim, Rims
from dolfinx_signlod.tiling.walls import OfPoints, Walls, find_walls


class Group(NamedTuple):
    """The tiles of this rank that have the same rim. Those on the outer boundary come first."""

    rim: Rim
    tiles: np.ndarray  # by (tile, axis)
    is_owned: np.ndarray
    places: np.ndarray  # by (tile, piece)
    walls: Walls  # of the first tiles


class Side(NamedTuple):
    """One piece of some tiles of a group."""

    group: int
    piece: int
    rows: np.ndarray


class Junctions(NamedTuple):
    """Edges or faces of the layout around which the same groups meet in the same way."""

    port: Port
    sides: list[Side]


@dataclass(frozen=True, eq=False)
class Slab:
    """This rank's part of a layout. All ranks have the same groups, which may be empty."""

    comm: MPI.Intracomm
    box: Box
    layout: np.ndarray
    groups: list[Group]
    owned: slice  # of the places
    is_free: np.ndarray  # whether each place is not walled
    num_dofs: int  # of the glued mesh

    @cached_property
    def junctions(self) -> list[Junctions]:
        """The edges and faces that this rank owns and that are not walled."""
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
        order = np.lexsort(numbers.T)
        changes = np.flatnonzero(np.diff(numbers[order], axis=0, prepend=-2).any(axis=1))
        for members in np.split(order, changes)[1:]:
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
    with on_all_ranks(comm):
        own = dict(_sorted_by_rim(tiles, layout, marker, rims.whole, box))

    grid = 2 * extent + 1
    slowest_first = np.argsort(np.arange(box.dim) != axis, kind="stable")
    strides = (grid.prod() // grid[slowest_first].cumprod())[slowest_first.argsort()]
    is_free = np.ones(grid.prod(), dtype=bool)
    groups = []
    for kind, cut in sorted(set(itertools.chain(*comm.allgather(list(own))))):
        no_walls = find_walls(None, tiles[:0], layout.shape, rims.whole[kind], box)
        members, walls = own.get((kind, cut), (tiles[:0], no_walls))
        places = (2 * (members - first) @ strides)[:, None] + pieces(box.dim) @ strides
        is_free[places[: len(walls.tiles)][walls.walled]] = False
        groups.append(
            Group(rims.without(kind, cut), members, members[:, axis] >= start, places, walls)
        )

    is_last = comm.rank == comm.size - 1
    planes = 2 * (np.array([start, end]) - first[axis]) + [0, is_last]
    owned = slice(*planes * strides[axis])
    return Slab(
        comm, box, layout, groups, owned, is_free, _count_dofs(comm, groups, owned, is_free, rims)
    )


def _count_dofs(
    comm: MPI.Intracomm, groups: list[Group], owned: slice, is_free: np.ndarray, rims: Rims
) -> int:
    """Return the number of dofs of the glued mesh. Collective."""
    counts = np.zeros(len(is_free), int)
    for group in groups:
        kind = group.rim.kind
        by_piece = np.array([len(dofs) for dofs in rims.whole[kind.number].dofs])
        by_piece[len(by_piece) // 2] += kind.equation.fine.size - by_piece.sum()  # the interior
        counts[group.places] = by_piece
    return comm.allreduce(int(counts[owned].sum()))


def _sorted_by_rim(
    tiles: np.ndarray,
    layout: np.ndarray,
    marker: OfPoints | None,
    rims: Mapping[int, Rim],
    box: Box,
) -> Iterator[tuple[tuple[int, bytes], tuple[np.ndarray, Walls]]]:
    """Yield each kind and mask of cut dofs, with its tiles and the walls of the first of them."""
    kinds = layout[tuple(tiles.T)]
    is_outer = ((tiles == 0) | (tiles + 1 == layout.shape)).any(axis=1)
    for kind in np.unique(kinds).tolist():
        rim = rims[kind]
        walls = find_walls(marker, tiles[(kinds == kind) & is_outer], layout.shape, rim, box)
        uncut = bytes(len(rim.points))
        cuts = [cut.tobytes() for cut in walls.cut(rim)]
        for cut in {uncut, *cuts}:
            is_member = np.array([other == cut for other in cuts], dtype=bool)
            own_walls = Walls._make(array[is_member] for array in walls)
            inner = tiles[(kinds == kind) & ~is_outer & (cut == uncut)]
            yield (kind, cut), (np.vstack([own_walls.tiles, inner]), own_walls)
