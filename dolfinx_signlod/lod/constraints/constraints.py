"""The lift P, which takes coarse values y to a continuous fine function and keeps constants.

The basis before its correction consists of the columns of P. In the paper they are the hat
functions of V_H, which `hat_lift` gives. `constraints.moments` makes the lift for moments.

The constraints C, whose kernel is the space W in which the correctors lie.

C takes a fine function to its coarse dofs. In the paper those are the vertex values of I_H, so
W = ker I_H (Section 3.3). Moments on aggregates are the other choice. The corrector problems see
only this class, and so serve both.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import ragged
from dolfinx_signlod.base.parallel import even_shares, total
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.kernels.products import DenseBlocks

MOMENTS = "moments"


def place_blocks(
    matrices: CellMatrices, blocks: list[np.ndarray], coarse_dofs: sp.csr_array
) -> DenseBlocks:
    """Return the matrix from coarse values to a vector by cell that has a block for each own cell.

    `coarse_dofs` lists, for every coarse cell, the coarse dofs of the columns of its block.
    """
    size = matrices.layout.size
    rows = np.arange(size, dtype=np.int32)
    columns = coarse_dofs[matrices.partition.own_cells].indices
    return DenseBlocks(blocks, rows, columns, (size, coarse_dofs.shape[1]))


@dataclass(frozen=True, eq=False)
class Lift:
    """P, cell by cell. Vectors of coarse values are whole on every rank."""

    matrices: CellMatrices
    blocks: list[np.ndarray]  # P on each own cell, by (fine dof, column)
    columns: sp.csr_array  # for every coarse cell, the coarse dofs of those columns
    keys: list[bytes]  # for each own cell; identical cells with equal keys have the same P
    in_use: np.ndarray | bool = True  # a mask of the coarse dofs; the others are not free

    @cached_property
    def free(self) -> np.ndarray:
        """Which coarse dofs have a lift that is zero at all Dirichlet dofs. Collective."""
        return (self.restrict(self.matrices.layout.fixed * 1.0) == 0) & self.in_use

    def extend(self, y: np.ndarray) -> np.ndarray:
        """Return P y by cell."""
        return self._matrix.apply(y)

    def restrict(self, f: np.ndarray) -> np.ndarray:
        """Return Pᵀ f for a load by cell. Collective."""
        return total(self.matrices.comm, self._matrix.apply(f, transpose=True))

    @cached_property
    def _matrix(self) -> DenseBlocks:
        return place_blocks(self.matrices, self.blocks, self.columns)


@dataclass(frozen=True, eq=False)
class Constraints:
    """The coarse dofs, with a row of C and a column of the lift P for each.

    C is the sum of the parts C_K that the coarse cells add to its rows. Lists follow
    `partition.own_cells`, and identical cells share their arrays.
    """

    name: str  # as `LODSpace.interpolation` reports it
    weights: list[np.ndarray]  # C_Kᵀ, by (fine dof, constraint)
    rows: sp.csr_array  # for every coarse cell, the coarse dofs of those constraints
    lift: Lift
    inner: list[np.ndarray] | None = None  # which can be eliminated with the interior of their cell
    degree: int | None = None  # of the moments

    @property
    def are_moments(self) -> bool:
        """Whether each constraint belongs to one cell, and not to a vertex that cells share."""
        return self.name == MOMENTS

    @property
    def matrices(self) -> CellMatrices:
        """The cells on whose fine dofs C acts."""
        return self.lift.matrices

    @property
    def size(self) -> int:
        """The number of coarse dofs, free or not."""
        return self.rows.shape[1]

    @property
    def free(self) -> np.ndarray:
        """Which coarse dofs are unknowns of the coarse problem. The others have no constraint."""
        return self.lift.free

    @cached_property
    def normalization(self) -> np.ndarray:
        """What each row of C is divided by to give a value: C 1 for I_H. Collective."""
        if self.are_moments:
            return np.ones(self.size)
        return self._apply(np.ones(self.matrices.layout.size))

    def targets(self, position: int) -> np.ndarray:
        """Return the values of C_K that each column of the lift must have once it is corrected.

        For I_H they are C_K P, since C P = 1 already. A moment must be 1 for its own column, and 0
        for the others.

        Args:
            position: The place of the cell K in `partition.own_cells`.

        Returns:
            The values by (constraint, column).
        """
        if self.are_moments:
            cell = self.matrices.partition.own_cells[position]
            own_dofs = ragged.row(self.rows, cell)
            lifted_dofs = ragged.row(self.lift.columns, cell)
            return np.equal.outer(own_dofs, lifted_dofs).astype(float)
        return self.weights[position].T @ self.lift.blocks[position]

    def coarse_values(self, v: np.ndarray) -> np.ndarray:
        """Return the coarse dofs of a function by cell; 0 where they are not free. Collective."""
        sums = self._apply(v)
        return np.divide(sums, self.normalization, out=np.zeros_like(sums), where=self.free)

    def values_of_one(self) -> np.ndarray:
        """Return the coarse values of the function 1: 1 for vertices and means, and else 0."""
        if self.are_moments:
            return self._apply(np.ones(self.matrices.layout.size))
        return np.ones(self.size)

    def lift_of_means(self) -> Lift:
        """Return the columns of P that add up to a constant: all hats, or the means. Collective."""
        lift = self.lift
        if not self.are_moments:
            return lift
        is_mean = self.values_of_one() > 0.5
        if self.degree == 0:  # most columns are means, so a copy of them would cost memory
            return replace(lift, in_use=is_mean)
        columns = sp.csr_array(lift.columns.multiply(is_mean))
        columns.eliminate_zeros()
        known: dict[bytes, np.ndarray] = {}
        own_cells = self.matrices.partition.own_cells
        for cell, block, key in zip(own_cells, lift.blocks, lift.keys, strict=True):
            if key not in known:
                known[key] = block.compress(is_mean[ragged.row(lift.columns, cell)], axis=1)
        return Lift(self.matrices, [known[key] for key in lift.keys], columns, lift.keys)

    def user_order(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the free coarse dofs in the order of `LODSpace.basis`, and this rank's share.

        Vertices follow the user's coarse space in both.
        """
        comm = self.matrices.comm
        free = np.flatnonzero(self.free)
        start, end = even_shares(len(free), comm.size)[comm.rank : comm.rank + 2]
        if not self.are_moments:
            coarse = self.matrices.partition.coarse_mesh
            free = free[np.argsort(coarse.dof_index[free])]
            space = coarse.template.function_space
            if space.mesh.comm.size == comm.size:
                start, end = coarse.dof_index[free].searchsorted(space.dofmap.index_map.local_range)
        return free, free[start:end]

    def _apply(self, v: np.ndarray) -> np.ndarray:
        """Return C v for a function by cell, without the normalization. Collective."""
        transposed = place_blocks(self.matrices, self.weights, self.rows)
        return total(self.matrices.comm, transposed.apply(v, transpose=True))
