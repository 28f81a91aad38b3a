"""The blocks that a rank's patches need, and how their rows become the unknowns of a patch.

A patch reaches into the cells of other ranks. Their blocks are fetched once, so that each rank can
then solve its patches without communication. The choice of the unknowns defines the space W(Pᵐ(K))
of (5.2): the functions that vanish on the boundary of the patch and meet its constraints.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import SCALAR, ragged
from dolfinx_signlod.base.parallel import fetch
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.correctors.blocks import Block, Blocks
from dolfinx_signlod.lod.kernels import numbering
from dolfinx_signlod.lod.kernels.intrinsics import addresses
from dolfinx_signlod.lod.kernels.numbering import ALWAYS, NEVER, Unknowns


class Halo:
    """The blocks of all cells in the patches around some own cells, which are the "centres".

    Each row of a block has a name: its global fine dof, or -1 - coarse dof for a constraint. A fine
    dof is an unknown of a patch if it has no Dirichlet condition and all coarse cells around it are
    in the patch. The multiplier of each free coarse dof of the patch's cells is an unknown too,
    unless its block has eliminated it.

    Attributes:
        matrices: The cells of this rank.
        blocks: The blocks, without their extensions. The `members` of a patch are indices into
            them.
    """

    def __init__(
        self, constraints: Constraints, patches: sp.csr_array, own: Blocks, centres: np.ndarray
    ) -> None:
        """Fetch the blocks of the patches of the cells `centres` from their owners."""
        self.matrices = constraints.matrices
        self._patches = patches
        cells = np.flatnonzero(np.bincount(patches[centres].indices))
        received = _fetch_blocks(constraints, own, cells)
        self.blocks = [parcel.block for parcel in received]
        keys = b"".join(parcel.key for parcel in received)
        self._keys = np.frombuffer(keys, dtype=np.uint8).reshape(-1, ragged.DIGEST_SIZE)

        # The rows of all blocks, one after the other. An id is a position in the sorted names.
        self._starts = ragged.offsets([block.num_rows for block in self.blocks])
        self._scales = ragged.join([block.scale for block in self.blocks], float)
        names = ragged.join([parcel.names for parcel in received], np.int64)
        self._names, ids = np.unique(names, return_inverse=True)
        self._ids = ids.astype(np.int32)
        self._needed = np.zeros(len(self._names), np.int32)
        self._needed[ids] = ragged.join([parcel.needed for parcel in received], np.int32)
        self._work = np.zeros_like(self._needed)

        self._position = np.full(patches.shape[0], -1, dtype=np.int32)
        self._position[cells] = np.arange(len(cells))
        self._patterns: dict[bytes, Unknowns] = {}

    @cached_property
    def schur_addresses(self) -> np.ndarray:
        """The memory address of the dense matrix S of each block, for the compiled loops."""
        return addresses([block.schur for block in self.blocks], SCALAR)

    @cached_property
    def multiplier_counts(self) -> np.ndarray:
        """How many of the last rows of each of `blocks` are multipliers."""
        return np.array([len(block.multipliers) for block in self.blocks])

    def cells(self, centre: int) -> np.ndarray:
        """Return the coarse cells of a patch."""
        return ragged.row(self._patches, centre)

    def members(self, cells: np.ndarray) -> np.ndarray:
        """Return the positions of some coarse cells in `blocks`."""
        return self._position.take(cells)

    def number(self, members: np.ndarray) -> tuple[bytes, Unknowns]:
        """Number the unknowns of a patch, in the same way for all its translated copies.

        Returns a key that all patches with this numbering share, and the numbering.
        """
        fields = numbering.number_unknowns(
            members, self._starts, self._ids, self._needed, self._work
        )
        unknowns = Unknowns(*fields)
        key = ragged.digest(unknowns.of_rows, unknowns.offsets)
        return key, self._patterns.setdefault(key, unknowns)

    def key_of_blocks(self, members: np.ndarray) -> bytes:
        """Return a key that patches with the same blocks share."""
        return ragged.digest(self._keys.take(members, axis=0))

    def names(self, members: np.ndarray, unknowns: Unknowns) -> np.ndarray:
        """Return the name of each unknown of a patch."""
        rows = ragged.runs(self._starts[members], np.diff(unknowns.offsets))
        names = np.empty(unknowns.size + 1, dtype=np.int64)  # the last collects the other rows
        names[unknowns.of_rows] = self._names[self._ids[rows]]
        return names[:-1]

    def scaling(self, members: np.ndarray, unknowns: Unknowns) -> np.ndarray:
        """Return the factors for rows and columns that bring a patch's entries to about 1."""
        return numbering.patch_scaling(
            members, self._starts, self._scales, unknowns.of_rows, unknowns.size
        )


class _Parcel(NamedTuple):
    """What the owner of a coarse cell sends to the ranks whose patches hold it."""

    key: bytes  # equal for identical blocks
    block: Block
    names: np.ndarray  # of each row
    needed: np.ndarray  # for each row, as in `numbering.number_unknowns`


def _fetch_blocks(constraints: Constraints, own: Blocks, cells: np.ndarray) -> list[_Parcel]:
    """Return the parcel of each of some coarse cells. Collective."""
    partition = constraints.matrices.partition
    layout = constraints.matrices.layout
    position = {cell: i for i, cell in enumerate(partition.own_cells.tolist())}
    needed_for_dof = np.where(layout.fixed, NEVER, layout.multiplicity)
    needed_for_multiplier = np.where(constraints.free, ALWAYS, NEVER)
    without_interior: dict[bytes, Block] = {}

    def pack(cell: int) -> _Parcel:
        i = position[cell]
        block = own.of_cells[i]
        key = own.keys[i]
        if key not in without_interior:
            without_interior[key] = replace(block, extension=block.extension[:, :0])
        kept = layout.offsets[i] + block.kept
        coarse_dofs = ragged.row(constraints.rows, cell)
        needed_for_constraints = needed_for_multiplier[coarse_dofs]
        if len(block.moments):  # their rows y come first, and are 0 for every corrector
            coarse_dofs = coarse_dofs[np.concatenate([block.moments, block.multipliers])]
            needed_for_constraints[: len(block.moments)] = NEVER
        names = np.concatenate([layout.dofs[kept], -1 - coarse_dofs])
        needed = np.concatenate([needed_for_dof[kept], needed_for_constraints])
        return _Parcel(key, without_interior[key], names, needed)

    homes = dict(zip(cells.tolist(), partition.owner[cells].tolist(), strict=True))
    received = fetch(partition.comm, homes, pack)
    return [received[cell] for cell in homes]
