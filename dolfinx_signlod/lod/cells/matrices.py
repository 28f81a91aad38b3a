"""The fine problem, distributed among the ranks by coarse cell.

Each coarse cell K has its own matrix of a_K, the part of the form on K. It gives the right-hand
side of the corrector problem (5.2). The sum of the a_K is a, so together these matrices act as A on
vectors that are stored by cell. Identical cells share one set of arrays.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function
from petsc4py import PETSc

from dolfinx_signlod.base import SCALAR, ragged
from dolfinx_signlod.base.petsc import sum_matrices
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.lod.cells import changes
from dolfinx_signlod.lod.cells.assembly import CellAssembler
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.layout import Layout, schedule_rounds
from dolfinx_signlod.lod.cells.loops import with_bar
from dolfinx_signlod.lod.cells.reuse import round_off, share_identical
from dolfinx_signlod.lod.kernels.products import SparseBlocks
from dolfinx_signlod.lod.partition.partition import Partition


@dataclass(frozen=True, eq=False)
class Sides:
    """The parts K ∩ Ω₊ and K ∩ Ω₋ of all coarse cells. First use of an attribute is collective.

    The paper's analysis assumes that the coarse mesh resolves Γ, but the method does not. The
    operators I_H and the symmetric patches depend on how Γ cuts the cells.
    """

    sigma: Coefficient
    partition: Partition

    @cached_property
    def volumes(self) -> np.ndarray:
        """The measure of K ∩ Ω₊ and K ∩ Ω₋, by (coarse cell, side)."""
        return self._sum_by_side(self.sigma.fine.volumes)

    @cached_property
    def weights(self) -> np.ndarray:
        """The integral of |σ| over them, by (coarse cell, side)."""
        return self._sum_by_side(self.sigma.fine.volumes * self.sigma.moduli)

    @cached_property
    def interface_vertices(self) -> np.ndarray:
        """Which coarse vertices have a hat function whose support meets both sides."""
        return (self.partition.coarse_mesh.incidence.T @ self.volumes > 0).all(axis=1)

    @cached_property
    def dominant(self) -> int:
        """The side with the larger mean |σ| near the interface: 0 for Ω₊, and 1 for Ω₋."""
        near = (self.partition.neighbours @ self.volumes > 0).all(axis=1)
        if not near.any():
            return 1
        plus, minus = self.weights[near].sum(axis=0) / self.volumes[near].sum(axis=0)
        return int(minus >= plus)

    def equals(self, other: "Sides") -> bool:
        """Tell whether `other` has the same interface and the same dominant side. Collective."""
        moved_here = (self.sigma.negative != other.sigma.negative).any()
        moved = self.partition.comm.allreduce(int(moved_here))
        return not moved and self.dominant == other.dominant

    def _sum_by_side(self, values: np.ndarray) -> np.ndarray:
        plus = self.partition.sum_by_parent(values * ~self.sigma.negative)
        minus = self.partition.sum_by_parent(values * self.sigma.negative)
        return np.column_stack([plus, minus])


@dataclass(frozen=True, eq=False)
class CellMatrices:
    """The matrices of this rank's coarse cells, and the operators that they add up to."""

    equation: Diffusion
    partition: Partition
    layout: Layout
    cells: list[Cell]  # in the order of partition.own_cells
    symmetric: bool  # A equals its transpose, without conjugation
    hashes: np.ndarray  # of the form's data on each coarse cell, when it was assembled
    generation: int  # the number of updates so far
    remembered: dict[Hashable, dict[int, Any]]  # by function and label, see `per_cell`

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the fine mesh."""
        return self.partition.comm

    @property
    def fine(self) -> DiffusionSpace:
        """The fine space."""
        return self.partition.fine

    @property
    def sigma(self) -> Coefficient:
        """The diffusion coefficient."""
        return self.equation.sigma

    @property
    def roles(self) -> int:
        """The number of bases: a non-symmetric form has a test basis beside its trial basis."""
        return 1 if self.symmetric else 2

    @cached_property
    def sides(self) -> Sides:
        """How the interface cuts the coarse cells."""
        return Sides(self.sigma, self.partition)

    @cached_property
    def A(self) -> SparseBlocks:
        """The matrix of the form. It takes a function to a load, both stored by cell."""
        return SparseBlocks([cell.csr for cell in self.cells], SCALAR)

    @cached_property
    def parts(self) -> np.ndarray:
        """The connected part of the domain in which each coarse cell lies. Collective."""
        parts = self.equation.parts
        if parts.count == 1:
            return np.zeros(self.partition.num_cells, dtype=int)
        means = self.partition.sum_by_parent(parts.of_cells) / self.partition.children
        return np.rint(means).astype(int)

    @cached_property
    def least_moduli(self) -> np.ndarray:
        """The least |σ| in each coarse cell. First use is collective."""
        least = np.full(self.partition.num_cells, np.inf)
        np.minimum.at(least, self.partition.parent, self.sigma.moduli)
        self.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        return least

    @cached_property
    def masses(self) -> np.ndarray:
        """∫_K φ for each fine basis function φ of each own cell K, stored by cell."""
        return ragged.join([cell.masses for cell in self.cells], float)

    @cached_property
    def unit_load(self) -> np.ndarray:
        """The load f = 1, split evenly among the cells of each dof. First use is collective."""
        return self.layout.sum(self.masses).real / self.layout.multiplicity

    def spread(self, constants: np.ndarray) -> np.ndarray:
        """Return the function that has a given constant on each connected part, stored by cell."""
        return self.layout.repeat(constants[self.parts[self.partition.own_cells]])

    def function(self, u: np.ndarray) -> Function:
        """Turn values that are stored by cell into a function in the user's space. Collective."""
        return self.fine.function(self.layout.function_on_fine(u))

    def per_cell[T](self, function: Callable[[Cell], T], remember: bool = False) -> list[T]:
        """Evaluate a function on each own cell, and only once for identical cells.

        With `remember`, the values are kept for later calls and updates.
        """
        values = self.remembered.setdefault(function, {}) if remember else {}
        for cell in self.cells:
            if cell.label not in values:
                values[cell.label] = function(cell)
        return [values[cell.label] for cell in self.cells]

    def assemble(self, values: Callable[[Cell], np.ndarray]) -> PETSc.Mat:
        """Assemble a PETSc matrix on the fine space from a matrix for each cell. Collective.

        `values` gives the entries of a cell, on its pattern. No Dirichlet condition is applied.
        """
        layout = self.layout
        starts = np.repeat(layout.offsets[:-1], [len(cell.indices) for cell in self.cells])
        i = starts + ragged.join(self.per_cell(Cell.rows), np.int32)
        j = starts + ragged.join([cell.indices for cell in self.cells], np.int32)
        entries = ragged.join(self.per_cell(values), SCALAR)
        size = self.fine.size
        part = sp.coo_array((entries, (layout.dofs[i], layout.dofs[j])), shape=(size, size))
        return sum_matrices(self.comm, part, self.fine.num_owned)


def assemble_cells(
    equation: Diffusion, partition: Partition, progress: bool | None
) -> CellMatrices:
    """Assemble all cells. Collective."""
    schedule = schedule_rounds(partition, np.ones(partition.num_cells, dtype=bool))
    layout = Layout(partition, equation.fixed, schedule)
    assembler = CellAssembler(equation.sigma, partition, layout, schedule)
    count = len(partition.own_cells)
    assembled = with_bar(partition.comm, progress, "assembly", assembler.cells(0), count)
    cells = share_identical(partition.comm, assembled, round_off(partition.fine))
    return CellMatrices(
        equation=equation,
        partition=partition,
        layout=layout,
        cells=cells,
        symmetric=partition.comm.allreduce(assembler.symmetric, op=MPI.LAND),
        hashes=changes.cell_hashes(equation.form, partition),
        generation=0,
        remembered={},
    )


def reassemble_cells(equation: Diffusion, old: CellMatrices, progress: bool | None) -> CellMatrices:
    """Assemble the cells in which the form has changed. Collective.

    The other cells keep their arrays and their labels, which tells the later stages what they can
    reuse. New cells get labels that no earlier generation has used.
    """
    partition = old.partition
    generation = old.generation + 1
    hashes = changes.cell_hashes(equation.form, partition)
    changed = hashes != old.hashes
    schedule = schedule_rounds(partition, changed)
    assembler = CellAssembler(equation.sigma, partition, old.layout, schedule)
    assembled = assembler.cells(first_label=generation * partition.num_cells)

    cells = list(old.cells)
    positions = np.flatnonzero(changed[partition.own_cells]).tolist()
    before = [cells[i] for i in positions]
    assembled = with_bar(old.comm, progress, "assembly", assembled, len(positions))
    new = share_identical(old.comm, assembled, round_off(old.fine), before)
    for i, cell in zip(positions, new, strict=True):
        cells[i] = cell

    labels = {cell.label for cell in cells}
    remembered = {
        function: {label: values[label] for label in labels & values.keys()}
        for function, values in old.remembered.items()
    }
    new_are_symmetric = old.comm.allreduce(assembler.symmetric, op=MPI.LAND)
    return CellMatrices(
        equation=equation,
        partition=partition,
        layout=old.layout,
        cells=cells,
        symmetric=new_are_symmetric and (old.symmetric or bool(changed.all())),
        hashes=hashes,
        generation=generation,
        remembered=remembered,
    )
