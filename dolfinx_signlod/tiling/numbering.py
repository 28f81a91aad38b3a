"""Numbering the unknowns on the vertices, edges and faces of a layout, across the ranks."""

from collections.abc import Sequence

import numpy as np

from dolfinx_signlod.base import INDEX, SCALAR, SignLODError, ragged
from dolfinx_signlod.base.petsc import Gather
from dolfinx_signlod.tiling.slab import Slab


class Numbering:
    """The unknowns of a slab, ordered by place. All methods that change a vector are collective.

    A vector has an entry for each unknown of the slab's tiles, and this rank owns a range of them.
    One more entry at the end stands for all dofs that are fixed by a wall.

    Attributes:
        starts: The first unknown of each place.
        owned: The unknowns that this rank owns.
        shift: The offset from a local number to the global one.
        size: The number of unknowns on all ranks.
        unknowns: For each group, the unknowns by (tile, unknown of the tile). -1 marks a fixed one.
    """

    def __init__(self, slab: Slab, counts: Sequence[np.ndarray]) -> None:
        """Number the unknowns, given how many each group has on each piece. Collective."""
        self._comm = comm = slab.comm
        of_places = np.zeros(len(slab.is_free), int)
        for group, of_pieces in zip(slab.groups, counts, strict=True):
            of_places[group.places] = of_pieces
        self.starts = starts = ragged.offsets(of_places * slab.is_free)
        self.owned = slice(int(starts[slab.owned.start]), int(starts[slab.owned.stop]))
        num_owned = self.owned.stop - self.owned.start
        self.shift = comm.scan(num_owned) - self.owned.stop
        self.size = comm.allreduce(num_owned)
        if self.size > np.iinfo(INDEX).max:
            raise SignLODError(
                f"The faces of the layout have {self.size:,} dofs, which is more than PETSc's "
                "indices can count. Use fewer tiles, or a PETSc with 64-bit indices."
            )
        self.unknowns = [
            _unknowns(starts[group.places], slab.is_free[group.places], of_pieces)
            for group, of_pieces in zip(slab.groups, counts, strict=True)
        ]
        self._ghosts = np.r_[: self.owned.start, self.owned.stop : starts[-1]]
        if comm.size > 1:
            self._gather = Gather(comm, num_owned, (self.shift + self._ghosts).astype(INDEX))

    def zeros(self) -> np.ndarray:
        """Return a new vector of zeros."""
        return np.zeros(self.starts[-1] + 1, SCALAR)

    def add_ghosts(self, vector: np.ndarray) -> None:
        """Add the other ranks' contributions to the owned entries of a vector."""
        if self._comm.size > 1:
            vector[self.owned] += self._gather.add_back(vector[self._ghosts])

    def update_ghosts(self, vector: np.ndarray) -> None:
        """Copy the owners' values to the ghost entries of a vector, and set the walls to 0."""
        if self._comm.size > 1:
            vector[self._ghosts] = self._gather.take(vector[self.owned])
        vector[-1] = 0

    def dot(self, first: np.ndarray, second: np.ndarray) -> complex:
        """Return the Euclidean product of two vectors, with the first conjugated. Collective."""
        return self._comm.allreduce(np.vdot(first[self.owned], second[self.owned]))


def _unknowns(starts: np.ndarray, is_free: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the unknowns of some tiles, given the first unknown by (tile, piece)."""
    within = np.arange(counts.sum()) - ragged.offsets(counts)[:-1].repeat(counts)
    first = np.where(is_free, starts, -1 - counts).astype(INDEX)
    unknowns = first.repeat(counts, axis=1)
    unknowns += within.astype(INDEX)
    return unknowns.clip(min=-1, out=unknowns)
