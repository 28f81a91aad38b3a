"""The load and the Dirichlet data as a space solves for them: without the solution's constant.

This applies `solving.offset` and `solving.mean_zero` to vectors by cell.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.cells.matrices import CellMatrices
from dolfinx_signlod.cells.parts import significant
from dolfinx_signlod.solving.field import Field
from dolfinx_signlod.solving.mean_zero import MeanZero
from dolfinx_signlod.solving.offset import ConstantLoad, take_out_constant
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.petsc import SCALAR


class Data(NamedTuple):
    """The data of the problem for u - c."""

    f: np.ndarray  # by cell
    g: np.ndarray | None  # on the owned dofs; None if it is zero
    offset: np.ndarray | None  # c on each coarse cell; None if it is zero


class Offsets:
    """Finds c for the loads of one problem. All methods are collective."""

    def __init__(self, matrices: CellMatrices) -> None:
        self._matrices = matrices
        self._layout = matrices.layout

    def take_out(self, f: np.ndarray, g: np.ndarray | None) -> Data:
        """Return a load by cell and Dirichlet data on the owned dofs without their constant."""
        matrices = self._matrices
        layout = self._layout
        if matrices.undetermined.any():
            f = self._mean_zero.compatible(f)
        if g is None and not matrices.floating.any():
            return Data(f, None, None)
        g_by_cell = np.zeros(layout.size, SCALAR) if g is None else layout.by_cell(g)
        shifted = take_out_constant(matrices.parts, self._constant_load, layout.fixed, f, g_by_cell)
        if not shifted.c.any():
            return Data(f, g, None)
        has_data = matrices.comm.allreduce(int(shifted.g.any()))
        shifted_g = layout.function_on_fine(shifted.g) if has_data else None
        return Data(shifted.f, shifted_g, shifted.c[matrices.partition.parts])

    def with_mean_zero(self, data: Data, field: Field) -> Data:
        """Return the data with the c that gives a field the mean zero, where c is undetermined."""
        if not self._matrices.undetermined.any():
            return data
        means = self._mean_zero.means(field.by_cell())[self._matrices.partition.parts]
        return data._replace(offset=-means if data.offset is None else data.offset - means)

    @cached_property
    def absorbs(self) -> bool:
        """Whether a reaction term κ u, with the sign of σ, has κH²/σ of about 1 or more.

        Then even a smooth load has boundary layers that are narrower than a coarse cell. κ is read
        off the matrices: at an inner dof, A1 times the diagonal of A is about κh²/(16σ) times the
        squared row size Σ_j |a_ij|.
        """
        matrices = self._matrices
        layout = self._layout
        inner = ~ragged.join([cell.skeleton for cell in matrices.cells], bool)
        products = (self._constant_load.values * matrices.A.diagonal()).real
        reaction = layout.sum_per_cell(products * inner)
        diffusion = layout.sum_per_cell(self._row_sizes**2)
        H_over_h = matrices.partition.dofs_a_side[matrices.partition.own_cells]
        strong = 16 * reaction * H_over_h**2 > diffusion
        return matrices.comm.allreduce(int(strong.any())) > 0

    @cached_property
    def _mean_zero(self) -> MeanZero:
        matrices = self._matrices
        return MeanZero(matrices.fine, matrices.parts, matrices.undetermined, matrices.unit_load)

    @cached_property
    def _row_sizes(self) -> np.ndarray:
        return ragged.join(self._matrices.per_cell(Cell.row_sizes), float)

    @cached_property
    def _constant_load(self) -> ConstantLoad:
        """A1, shared out like a load."""
        layout = self._layout
        row_sums = self._matrices.A.apply(np.ones(layout.size))
        A1 = layout.sum(significant(row_sums, self._row_sizes)) / layout.multiplicity
        return ConstantLoad(A1, layout.sum(self._row_sizes).real * (A1 != 0))
