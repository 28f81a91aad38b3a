"""The Galerkin system for the modes of all tiles.

The field in a tile is a combination of a few "terms", which are the same for all tiles of a group:

    u = X (R y + Λ γ) + α w.

R holds the modes, Λ the lifts of the Dirichlet data, and w the responses to the loads. X, S and g
are as in `kinds.py`. The coefficients (y, γ, α) are the "state" of the tile, and only y is unknown.
The system is the sum over all tiles of Rᵀ (S (R y + Λ γ) - α g) = 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, phase
from dolfinx_signlod.base.solvers import Solver, direct
from dolfinx_signlod.tiling.data import Data
from dolfinx_signlod.tiling.numbering import Numbering
from dolfinx_signlod.tiling.ports import Rim
from dolfinx_signlod.tiling.size import REMEDY
from dolfinx_signlod.tiling.slab import Slab

#: This many entries of the tiles' matrices are passed to PETSc at a time.
_ENTRIES_AT_ONCE = 2**20
#: The approximate minimum degree ordering. In 2D it is the fastest, and the best for several ranks.
_AMD = {"mat_mumps_icntl_7": 0}


class Terms(NamedTuple):
    """The terms of a group: their values on the rim, their residuals and their Gram matrix."""

    num_modes: int
    traces: np.ndarray  # (R, Λ, 0), by (dof of the rim, term)
    residuals: np.ndarray  # (-S R, -S Λ, g)
    gram: np.ndarray  # the products ∫ ∇u·∇v of the terms

    @property
    def modes(self) -> np.ndarray:
        """The modes R."""
        return self.traces[:, : self.num_modes]


def reduce_terms(rim: Rim, data: Data) -> Terms:
    """Return the terms for the modes that the ports have now."""
    modes = rim.ordered_hierarchy @ rim.modes()
    matrices = rim.kind.matrices
    loads = data.loads
    first_load = modes.shape[1] + data.lifts.shape[1]
    traces = np.hstack([modes, data.lifts, np.zeros(loads.values.T.shape, SCALAR)])
    residuals = -(rim.schur @ traces)
    residuals[:, first_load:] = loads.values.T
    gram = traces.conj().T @ matrices.gram @ traces
    gram[:, first_load:] = traces.conj().T @ loads.products.T
    gram[first_load:] = gram[:, first_load:].conj().T
    gram[first_load:, first_load:] = loads.gram
    return Terms(modes.shape[1], traces, residuals, gram)


def residual_loads(
    slab: Slab, terms: Sequence[Terms], states: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return Rᵀ r by (tile, mode) for each group, with zero for the ghosts."""
    return [
        state @ (own.residuals.T @ own.modes) * group.is_owned[:, None]
        for group, own, state in zip(slab.groups, terms, states, strict=True)
    ]


class ReducedSystem:
    """The reduced system and its factorization. All methods are collective.

    Attributes:
        size: The number of its unknowns.
    """

    @phase("coarse")
    def __init__(self, slab: Slab, terms: Sequence[Terms]) -> None:
        """Number the unknowns place by place, assemble and factorize."""
        self._comm = slab.comm
        self._numbering = numbering = Numbering(slab, [g.rim.mode_counts() for g in slab.groups])
        self.size = numbering.size
        if not self.size:
            return

        A = self._empty_matrix()
        for group, unknowns, own in zip(slab.groups, numbering.unknowns, terms, strict=True):
            numbers = np.where(unknowns < 0, -1, unknowns + numbering.shift)[group.is_owned]
            _add_copies(A, numbers, -own.modes.T @ own.residuals[:, : own.num_modes])
        A.assemble()
        is_symmetric = all(group.rim.kind.matrices.is_symmetric for group in slab.groups)
        A.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        options = direct(is_symmetric) | (_AMD if slab.box.dim < 3 else {})
        self._factors = Solver(A, options, REMEDY)

    @phase("coarse")
    def solve(self, loads: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return y for the sum of the tiles' loads. Both are by (tile, mode) for each group.

        The loads of ghost tiles are added too. The result is NaN if the system is singular.
        """
        numbering = self._numbering
        vector = numbering.zeros()
        for unknowns, load in zip(numbering.unknowns, loads, strict=True):
            np.add.at(vector, unknowns.ravel(), load.ravel())
        numbering.add_ghosts(vector)
        if self.size:
            vector[numbering.owned] = self._factors.solve(vector[numbering.owned])
        numbering.update_ghosts(vector)
        return [vector[unknowns] for unknowns in numbering.unknowns]

    def _empty_matrix(self) -> PETSc.Mat:
        """Return a matrix in which each row has room for the unknowns of all its tiles."""
        numbering = self._numbering
        owned = range(numbering.owned.start, numbering.owned.stop)
        room = np.zeros((2, numbering.starts[-1] + 1))  # for the owned columns, and for the others
        for unknowns in numbering.unknowns:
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
        # Preallocation sets this option only on ranks with rows. If it differs, assembly hangs.
        A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
        return A


def _add_copies(A: PETSc.Mat, numbers: np.ndarray, block: np.ndarray) -> None:
    """Add a block to A at the unknowns in each row of `numbers`. PETSc skips the number -1."""
    if not (block.size and len(numbers)):
        return
    step = min(_ENTRIES_AT_ONCE // block.size + 1, len(numbers))
    copies = np.tile(block.ravel(), (step, 1))
    for some in np.split(numbers.astype(INDEX), range(step, len(numbers), step)):
        A.setValuesRCV(some, some, copies[: len(some)], PETSc.InsertMode.ADD)
