"""The connected parts of the glued mesh, and the additive constant of the solution on each.

A diffusion term vanishes for a constant. `equation/null_space.py` deals with that for the other
calls, and this module does the same for a tiling.

**Offsets.** A tiling solves for u - c, so that data around 300 K is as accurate as data around 0.
On each part, the offset c is the middle of the range of the Dirichlet data. The parts with a
reaction or a Robin term share one "ambient" offset, because c enters the loads of their kinds.

**Islands.** A part without a wall, a reaction or a Robin term is an "island". Its load must add up
to zero. One of its dofs is then held by a spring, that is, by a term on the diagonal, which carries
no force. Afterwards the solution is shifted so that ∫ u = 0 on the island, as in `solve`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_signlod.base import SCALAR, SignLODError, total, warn
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.tiling.box import LOWER, UPPER, pieces
from dolfinx_signlod.tiling.ports import Rim
from dolfinx_signlod.tiling.walls import Walls

#: The load of an island is refused if |Σ f_i| / Σ |f_i| exceeds this value, as in `solve`.
_MOST_IMBALANCE = 0.01

#: Pairs of arrays on this rank: the numbers of some connected parts, and a value for each.
type PartsAndValues = Sequence[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Parts:
    """The connected parts of a layout. It is the same on all ranks."""

    comm: MPI.Intracomm
    of_tiles: np.ndarray  # by (*index of the tile, part of its kind)
    sees_constants: np.ndarray  # whether a reaction or a Robin term acts on each part
    is_island: np.ndarray

    def at(self, tiles: np.ndarray, rim: Rim) -> np.ndarray:
        """Return the parts of some tiles of one kind, by (tile, part of the kind)."""
        return self.of_tiles[(*tiles.T, slice(rim.kind.equation.parts.count))]

    def anchors(self) -> np.ndarray:
        """Mark the first tile of each island, in an array like `of_tiles`."""
        is_anchored = np.zeros(self.of_tiles.shape, dtype=bool)
        if self.is_island.any():
            is_anchored.flat[np.unique(self.of_tiles, return_index=True)[1][self.is_island]] = True
        return is_anchored

    def sums(self, terms: PartsAndValues) -> np.ndarray:
        """Add up values over each part. Collective."""
        sums = np.zeros(len(self.is_island), SCALAR)
        for parts, values in terms:
            np.add.at(sums, parts, np.broadcast_to(values, parts.shape))
        return total(self.comm, sums)

    def ambient_value(self, on_walls: PartsAndValues) -> complex | None:
        """Return the offset of the parts with a reaction or a Robin term. Collective.

        It is the middle of the range of their Dirichlet data, or None if they have no walls.
        """
        pairs = [(self.sees_constants[parts].astype(int), values) for parts, values in on_walls]
        middle = _middles(self.comm, pairs, 2)[1]
        return None if np.isnan(middle) else middle

    def offsets(self, on_walls: PartsAndValues, ambient: complex) -> np.ndarray:
        """Return the offset of each part, given the Dirichlet data. Collective."""
        middles = np.nan_to_num(_middles(self.comm, on_walls, len(self.is_island)))
        return np.where(self.sees_constants & ~self.is_island, ambient, middles)

    def check_loads(self, sums: np.ndarray, sizes: np.ndarray, rtol: float) -> None:
        """Raise an error, or warn, if Σ f_i ≠ 0 on an island. `sizes` has Σ |f_i| by part."""
        imbalances = np.divide(
            np.abs(sums), sizes, out=np.zeros(len(sums)), where=self.is_island & (sizes != 0)
        )
        worst = imbalances.argmax()
        if imbalances[worst] <= min(rtol / 10, _MOST_IMBALANCE):
            return
        tile = self.tile_of(int(worst))
        finding = (
            f"The load is incompatible: a part of the medium in the tile {tile} "
            "is not connected to a wall, so its sources and boundary fluxes must add up to zero. "
            f"Their sum is {imbalances[worst]:.2g} of their size."
        )
        if imbalances[worst] > _MOST_IMBALANCE:
            raise SignLODError(
                f"{finding} Subtract the load's mean there, or add a Robin or a reaction term."
            )
        warn(f"{finding} One dof takes up that sum, so rtol may be missed. Subtract the mean.")

    def tile_of(self, part: int) -> tuple[int, ...]:
        """Return the first tile of a part."""
        return tuple(np.argwhere(self.of_tiles == part)[0, :-1].tolist())


def find_parts(
    comm: MPI.Intracomm, layout: np.ndarray, rims: Mapping[int, Rim], walls: Mapping[int, Walls]
) -> Parts:
    """Connect the parts of the tiles, given this rank's walls for each kind. Collective.

    Raises:
        SignLODError: If the problem is singular, and the condition ∫ u = 0 does not cure that.
    """
    most = max(rim.kind.equation.parts.count for rim in rims.values())
    nodes = np.arange(layout.size * most).reshape(*layout.shape, most)
    first, second = np.hstack([np.empty((2, 0), int), *_contacts(layout, nodes, rims)])
    graph = sp.coo_array((np.ones(len(first), bool), (first, second)), shape=(nodes.size,) * 2)
    count, labels = connected_components(graph, directed=False)
    of_tiles = labels[nodes]

    def parts_with(marks: Mapping[int, np.ndarray]) -> np.ndarray:
        """Tell which parts of the layout contain a marked part of a kind."""
        table = np.zeros((max(rims) + 1, most), dtype=bool)
        for k, of_kind in marks.items():
            table[k, : len(of_kind)] = of_kind
        return np.bincount(of_tiles[table[layout]], minlength=count) > 0

    matrices = {k: rim.kind.matrices for k, rim in rims.items()}
    exists = parts_with({k: np.ones_like(own.has_row_sums) for k, own in matrices.items()})
    has_row_sums = parts_with({k: own.has_row_sums for k, own in matrices.items()})
    has_column_sums = parts_with({k: own.has_column_sums for k, own in matrices.items()})
    walled = [
        of_tiles[tuple(own.tiles.T)][:, matrices[k].parts][own.fixed] for k, own in walls.items()
    ]
    (with_walls,) = gather_columns(comm, [np.unique(np.concatenate([labels[:0], *walled]))])
    is_island = exists & ~(has_row_sums & has_column_sums)
    is_island[with_walls] = False

    sees_constants = parts_with({k: rim.kind.sees_constants for k, rim in rims.items()})
    parts = Parts(comm, of_tiles, sees_constants, is_island)
    if (is_island == exists).all():
        raise SignLODError(
            "The problem is singular: walls marks no dof of the outer boundary, and no kind "
            "has a reaction or a Robin term. Let it mark at least one corner of the layout."
        )
    if (convects := is_island & (has_row_sums | has_column_sums)).any():
        raise SignLODError(
            f"The problem is singular: a part of the medium in the tile "
            f"{parts.tile_of(int(convects.argmax()))} is not connected to a wall, and has a "
            "convection term. Add a Robin term or a reaction term there."
        )
    return parts


def _middles(comm: MPI.Intracomm, pairs: PartsAndValues, count: int) -> np.ndarray:
    """Return the middle of the range of the values in each part, or NaN. Collective."""
    highest = np.full((4, count), -np.inf)
    for parts, g in pairs:
        for row, values in zip(highest, [g.real, -g.real, g.imag, -g.imag], strict=True):
            np.maximum.at(row, parts, values)
    comm.Allreduce(MPI.IN_PLACE, highest, MPI.MAX)
    highest[np.isinf(highest)] = np.nan
    real, imaginary = (highest[::2] - highest[1::2]) / 2
    return real + 1j * imaginary if SCALAR.kind == "c" else real


def _contacts(layout: np.ndarray, nodes: np.ndarray, rims: Mapping[int, Rim]) -> list[np.ndarray]:
    """Return the pairs of `nodes` that share a dof on a face. A node is one part of a tile."""
    contacts = []
    base = max(rims) + 1
    for axis in range(layout.ndim):
        lower, upper = (
            {k: _parts_on_face(rim, axis, side) for k, rim in rims.items()}
            for side in (LOWER, UPPER)
        )
        pairs = np.delete(layout, -1, axis) * base + np.delete(layout, 0, axis)
        before = np.delete(nodes, -1, axis)
        after = np.delete(nodes, 0, axis)
        most = nodes.shape[-1]
        for pair in np.unique(pairs).tolist():
            touching = np.unique(upper[pair // base] * most + lower[pair % base])
            is_pair = pairs == pair
            ends = before[is_pair][:, touching // most], after[is_pair][:, touching % most]
            contacts.append(np.reshape(ends, (2, -1)))
    return contacts


def _parts_on_face(rim: Rim, axis: int, side: int) -> np.ndarray:
    """Return the kind's part at each dof of a closed face, in the order of its ports."""
    on_face = np.flatnonzero(pieces(rim.points.shape[1])[:, axis] == side)
    return rim.kind.matrices.parts[np.concatenate([rim.dofs[piece] for piece in on_face])]
