"""The coarse dofs: the constraints C that measure them, and the lift P that starts their basis.

C takes a fine function to its coarse dofs. Its kernel is the fine-scale space W, in which the
correctors lie. P takes coarse values y to a continuous fine function, and reproduces constants.

There are two kinds. For `Vertices`, as in the paper, the coarse dofs are the vertex values of I_H.
Then W = ker I_H (Section 3.3), and the columns of P are the hat functions. The other kind is
`Moments` on aggregates. The rest of the method uses only their common interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function

from dolfinx_signlod.base import total
from dolfinx_signlod.base.parallel import even_shares
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.kernels.products import DenseBlocks


def place_blocks(
    matrices: CellMatrices, blocks: list[np.ndarray], coarse_dofs: sp.csr_array
) -> DenseBlocks:
    """Return the matrix that has a given block for each own cell, and a column for each coarse dof.

    Its rows are stored by cell. Row K of `coarse_dofs` lists the columns of the block of K.
    """
    size = matrices.layout.size
    rows = np.arange(size, dtype=np.int32)
    columns = coarse_dofs[matrices.partition.own_cells].indices
    return DenseBlocks(blocks, rows, columns, (size, coarse_dofs.shape[1]))


@dataclass(frozen=True, eq=False)
class Lift:
    """The lift P, with a block for each own cell. Every rank holds all coarse values."""

    matrices: CellMatrices
    blocks: list[np.ndarray]  # P on each own cell, by (fine dof, column)
    columns: sp.csr_array  # for every coarse cell, the coarse dofs of those columns
    keys: list[bytes]  # for each own cell; identical cells with equal keys have the same P
    in_use: np.ndarray | bool = True  # a mask of the coarse dofs that may be free

    @cached_property
    def free(self) -> np.ndarray:
        """Which coarse dofs have a lift that is zero at all Dirichlet dofs. Collective."""
        return (self.restrict(self.matrices.layout.fixed * 1.0) == 0) & self.in_use

    def extend(self, y: np.ndarray) -> np.ndarray:
        """Return P y, stored by cell."""
        return self._matrix.apply(y)

    def restrict(self, f: np.ndarray) -> np.ndarray:
        """Return Pᵀ f for a load that is stored by cell. Collective."""
        return total(self.matrices.comm, self._matrix.apply(f, transpose=True))

    @cached_property
    def _matrix(self) -> DenseBlocks:
        return place_blocks(self.matrices, self.blocks, self.columns)


@dataclass(frozen=True, eq=False)
class Constraints(ABC):
    """The coarse dofs, with a row of C and a column of the lift P for each.

    C is the sum of a part C_K from each coarse cell. The lists have an item for each of
    `partition.own_cells`, and a `position` is an index into them. Identical cells share their
    arrays. Fine functions are stored by cell, and the methods that take or return one are
    collective.
    """

    name: str  # as `LODSpace.interpolation` reports it
    weights: list[np.ndarray]  # C_Kᵀ, by (fine dof, constraint)
    rows: sp.csr_array  # for every coarse cell, the coarse dofs of those constraints
    lift: Lift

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

    @property
    @abstractmethod
    def normalization(self) -> np.ndarray:
        """The divisor that turns each row of C v into a coarse value. First use is collective."""

    @property
    @abstractmethod
    def means(self) -> np.ndarray:
        """Which coarse dofs are 1 for the function 1. The others are 0. First use is collective."""

    @property
    @abstractmethod
    def expected_error(self) -> float:
        """The relative error that a smooth load has even if the patches cover the domain."""

    @abstractmethod
    def inner_constraints(self, position: int) -> np.ndarray:
        """Return the constraints of a cell that can be eliminated with its interior."""

    @abstractmethod
    def targets(self, position: int) -> np.ndarray:
        """Return the values of C_K for the corrected lift, by (constraint, column of the lift)."""

    @abstractmethod
    def corrector_values(self, v: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Return, for each own cell K, the values that C_K must give for the corrector of v.

        `y` holds the coarse values that the corrected function is to have.
        """

    @abstractmethod
    def lift_of_means(self) -> Lift:
        """Return the columns of P that add up to a constant. Collective."""

    @abstractmethod
    def resolved_data(self, g: np.ndarray) -> np.ndarray:
        """Return the coarse values whose lift approximates some Dirichlet data."""

    @abstractmethod
    def smooth_loads(self, density: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Return the loads to test a space with, for a smooth function f of points by (point, 3).

        The first load is ∫ f v. It must not depend on σ or C. Otherwise the ideal method, whose
        patches cover the domain, could be exact for it.
        """

    @abstractmethod
    def unresolved_part(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the map from a load to the part that the coarse dofs miss, in Σ w_i |f_i|²."""

    @abstractmethod
    def interpolate(self, u: np.ndarray) -> Function:
        """Return I_H u on the coarse mesh."""

    @abstractmethod
    def coarse_function(self, y: np.ndarray, u: np.ndarray, offset: np.ndarray) -> Function:
        """Return the macroscopic part u_H of a function, plus the `offset` of each connected part.

        The function is given both by its coarse values `y` and by its fine values `u`.
        """

    def user_order(self) -> tuple[np.ndarray, slice]:
        """Return the free coarse dofs in the order of `LODSpace.basis`, and this rank's range."""
        comm = self.matrices.comm
        free = np.flatnonzero(self.free)
        return free, slice(*even_shares(len(free), comm.size)[comm.rank : comm.rank + 2])

    def coarse_values(self, v: np.ndarray) -> np.ndarray:
        """Return the coarse values of a function, with 0 for the dofs that are not free."""
        sums = self._apply(v)
        return np.divide(sums, self.normalization, out=np.zeros_like(sums), where=self.free)

    def _apply(self, v: np.ndarray) -> np.ndarray:
        """Return C v, without the normalization."""
        transposed = place_blocks(self.matrices, self.weights, self.rows)
        return total(self.matrices.comm, transposed.apply(v, transpose=True))
