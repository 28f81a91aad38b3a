"""The Galerkin system for the modes of all tiles.

The field in a tile is a sum of a few "terms", which are the same for all tiles of a group:

    u = X (R y + Λ γ) + α w.

R holds the modes and Λ the lifts of the Dirichlet data. Only y is unknown, and the "state" of a
tile is the row (y, γ, α). The system is the sum of Rᵀ (S (R y + Λ γ) - α g) = 0 over the tiles.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, phase, ragged
from dolfinx_signlod.base.petsc import Gather
from dolfinx_signlod.base.solvers import create_solver, direct
from dolfinx_signlod.fine.factorization import substitute
from dolfinx_signlod.tiling.kinds import RimLoad
from dolfinx_signlod.tiling.ports import Rim
from dolfinx_signlod.tiling.size import REMEDY
from dolfinx_signlod.tiling.slab import Group, Slab

#: So many entries of the tiles' matrices go to PETSc at a time.
_ENTRIES_AT_ONCE = 2**20
#: The approximate minimum degree ordering. In 2D it is the fastest, and the best for several ranks.
_AMD = {"mat_mumps_icntl_7": 0}


class Data(NamedTuple):
    """What is given for the tiles of a group."""

    load: RimLoad
    lifts: np.ndarray  # Λ, by (dof of the rim, term)
    known: np.ndarray  # (γ, α), by (tile, term)


class Terms(NamedTuple):
    """The terms of a group, with what the equations make of them."""

    num_modes: int
    traces: np.ndarray  # (R, Λ, 0), by (dof of the rim, term)
    residuals: np.ndarray  # (-S R, -S Λ, g)
    gram: np.ndarray  # the products ∫ ∇u·∇v of the terms

    @property
    def modes(self) -> np.ndarray:
        """R."""
        return self.traces[:, : self.num_modes]


def reduce_terms(rim: Rim, data: Data) -> Terms:
    """Return the terms for the modes that the ports have now."""
    modes = rim.basis()
    matrices = rim.kind.matrices
    traces = np.hstack([modes, data.lifts, np.zeros((len(modes), 1), SCALAR)])
    residuals = -(matrices.schur @ traces)
    residuals[:, -1] = data.load.values
    gram = traces.conj().T @ matrices.gram @ traces
    gram[:, -1] = traces.conj().T @ data.load.products
    gram[-1] = gram[:, -1].conj()
    gram[-1, -1] = data.load.square
    return Terms(modes.shape[1], traces, residuals, gram)


class ReducedSystem:
    """The factorized system. All methods are collective.

    Attributes:
        size: The number of its unknowns.
    """

    @phase("coarse")
    def __init__(self, slab: Slab, terms: Sequence[Terms]) -> None:
        """Number the unknowns place by place, assemble and factorize."""
        self._comm = comm = slab.comm
        counts = np.zeros(len(slab.is_free), int)
        for group in slab.groups:
            counts[group.places] = group.rim.mode_counts()
        starts = ragged.offsets(counts * slab.is_free)
        owned = range(starts[slab.owned.start], starts[slab.owned.stop])
        shift = comm.scan(len(owned)) - owned.stop  # from local to global numbers
        self.size = comm.allreduce(len(owned))
        self._num_local = starts[-1]
        self._unknowns = [_unknowns(group, starts, slab.is_free) for group in slab.groups]
        self._gather = Gather(comm, len(owned), (shift + np.arange(starts[-1])).astype(INDEX))
        if not self.size:
            return

        A = self._empty_matrix(owned)
        for group, unknowns, own in zip(slab.groups, self._unknowns, terms, strict=True):
            numbers = np.where(unknowns < 0, -1, unknowns + shift)[group.is_owned]
            _add_copies(A, numbers, -own.modes.T @ own.residuals[:, : own.num_modes])
        A.assemble()
        is_symmetric = all(group.rim.kind.matrices.is_symmetric for group in slab.groups)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        options = direct(is_symmetric) | (_AMD if slab.box.dim < 3 else {})
        self._factors = create_solver(A, options, REMEDY)

    @phase("coarse")
    def solve(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return y for the sum of some loads, both by (tile, mode) for each group.

        The loads of the ghosts count too. The result is NaN if the system is singular.
        """
        local = np.zeros(self._num_local + 1, SCALAR)  # the last entry is for the walls
        for unknowns, load in zip(self._unknowns, loads, strict=True):
            np.add.at(local, unknowns.ravel(), load.ravel())
        if self.size:
            y = substitute(self._factors, self._gather.add_back(local[:-1]))
            local[:-1] = self._gather.take(y)
        local[-1] = 0
        return [local[unknowns] for unknowns in self._unknowns]

    def _empty_matrix(self, owned: range) -> PETSc.Mat:
        """Return a matrix in which each row has room for the unknowns of all its tiles."""
        room = np.zeros((2, self._num_local + 1))  # for the owned columns, and for the others
        for unknowns in self._unknowns:
            is_owned = (owned.start <= unknowns) & (unknowns < owned.stop)
            for row, columns in zip(room, [is_owned, ~is_owned & (unknowns >= 0)], strict=True):
                np.add.at(
                    row, unknowns.ravel(), columns.sum(axis=1, dtype=float).repeat(columns.shape[1])
                )
        room = np.minimum(
            room[:, owned.start : owned.stop], [[len(owned)], [self.size - len(owned)]]
        )
        sizes = ((len(owned), self.size),) * 2
        A = PETSc.Mat().createAIJ(sizes, nnz=tuple(room.astype(INDEX)), comm=self._comm)
        # A rank with no rows would lack this option, and then assemble in other steps, for ever.
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return A


def _unknowns(group: Group, starts: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return the local unknown of each mode of each tile, or -1 on a walled piece."""
    counts = group.rim.mode_counts()
    pieces = np.repeat(np.arange(len(counts)), counts)
    places = group.places[:, pieces]
    within = np.arange(len(pieces)) - ragged.offsets(counts)[pieces]
    return np.where(is_free[places], starts[places] + within, -1).astype(INDEX)


def _add_copies(A: PETSc.Mat, numbers: np.ndarray, block: np.ndarray) -> None:
    """Add a block to A at the unknowns in each row of `numbers`. PETSc skips the number -1."""
    if not (block.size and len(numbers)):
        return
    step = min(_ENTRIES_AT_ONCE // block.size + 1, len(numbers))
    copies = np.tile(block.ravel(), (step, 1))
    for some in np.split(numbers.astype(INDEX), range(step, len(numbers), step)):
        A.setValuesRCV(some, some, copies[: len(some)], PETSc.InsertMode.ADD)
