"""How the interface Γ cuts the coarse cells.

The paper's analysis assumes that the coarse mesh resolves Γ, but the method does not. A coarse cell
may have a part on each side, Ω₊ and Ω₋, and the operators I_H and the symmetric patches depend on
those parts.

The fine problem, dealt out to the ranks by coarse cell.

Each coarse cell K has its own matrix of a_K, the part of the form on K, which is the right-hand
side of the corrector problem (5.2). Their sum is a, so together they act as A on vectors "by cell",
which `cells.layout` describes. Identical cells share one set of arrays.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.fem import Function
from petsc4py import PETSc

from dolfinx_signlod.base import ragged
from dolfinx_signlod.base.petsc import SCALAR, sum_matrices
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.parts import Parts, significant
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.lod.cells import changes
from dolfinx_signlod.lod.cells.assembly import CellAssembler
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.layout import Layout, schedule_rounds
from dolfinx_signlod.lod.cells.reuse import round_off, share_identical
from dolfinx_signlod.lod.kernels.products import SparseBlocks
from dolfinx_signlod.lod.partition.partition import Partition


@dataclass(frozen=True, eq=False)
class Sides:
    """The parts K ∩ Ω₊ and K ∩ Ω₋ of all coarse cells. First use of an attribute is collective."""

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
        """Which coarse vertices have a hat function that reaches both sides."""
        return (self.partition.coarse_mesh.incidence.T @ self.volumes > 0).all(axis=1)

    @cached_property
    def at_interface(self) -> np.ndarray:
        """Which coarse cells have both sides in themselves and their neighbours together."""
        return (self.partition.neighbours @ self.volumes > 0).all(axis=1)

    @cached_property
    def contrast(self) -> float:
        """The mean of |σ| over Ω₋ by that over Ω₊, in the coarse cells at the interface."""
        near = self.at_interface
        if not near.any():
            return 1.0
        plus, minus = self.weights[near].sum(axis=0) / self.volumes[near].sum(axis=0)
        return float(minus / plus)

    @property
    def dominant(self) -> int:
        """The side with the larger |σ|: 0 for Ω₊, 1 for Ω₋."""
        return int(self.contrast >= 1)

    def equals(self, other: "Sides") -> bool:
        """Tell whether the interface and the dominant side are those of `other`. Collective."""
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

    form: PiecewiseForm
    sigma: Coefficient
    partition: Partition
    layout: Layout
    cells: list[Cell]  # in the order of partition.own_cells
    symmetric: bool  # A equals its transpose, without conjugation
    checksum: list[int]  # of the form's data, when it was assembled
    hashes: np.ndarray  # likewise, by coarse cell
    generation: int  # how many updates led here
    remembered: dict[Hashable, dict[int, Any]]  # by function and label, see `per_cell`

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the fine mesh."""
        return self.partition.comm

    @property
    def fine(self) -> FineSpace:
        """The fine space."""
        return self.partition.fine

    @property
    def roles(self) -> int:
        """The number of bases: a non-symmetric form has one to test with, beside the trial one."""
        return 1 if self.symmetric else 2

    @cached_property
    def sides(self) -> Sides:
        """How the interface cuts the coarse cells."""
        return Sides(self.sigma, self.partition)

    @cached_property
    def A(self) -> SparseBlocks:
        """The form, from a function by cell to a load by cell."""
        return SparseBlocks([cell.csr for cell in self.cells], SCALAR)

    @cached_property
    def parts(self) -> Parts:
        """The connected part of the domain of each entry by cell."""
        of_cells = self._parts_of_cells
        return replace(of_cells, of_entries=self.layout.repeat(of_cells.of_entries))

    @cached_property
    def floating(self) -> np.ndarray:
        """Which connected parts have no Dirichlet dofs. First use is collective."""
        return self._parts_of_cells.sums(self._has_dirichlet_dofs) == 0

    @cached_property
    def undetermined(self) -> np.ndarray:
        """On which connected parts a constant can be added to a solution. Collective."""
        if not self.floating.any():
            return self.floating
        has_A1, has_AT1 = np.reshape(self.per_cell(_feels_constants), (-1, 2)).T
        return self._parts_of_cells.undetermined(self._has_dirichlet_dofs, has_A1, has_AT1)

    @cached_property
    def masses(self) -> np.ndarray:
        """∫_K φ for each fine basis function φ of each own cell K, as a vector by cell."""
        return ragged.join([cell.masses for cell in self.cells], float)

    @cached_property
    def unit_load(self) -> np.ndarray:
        """The load f = 1 by cell, shared out evenly. First use is collective."""
        return self.layout.sum(self.masses).real / self.layout.multiplicity

    @property
    def _parts_of_cells(self) -> Parts:
        of_cells = self.partition.parts
        return Parts(self.comm, of_cells[self.partition.own_cells], int(of_cells.max()) + 1)

    @property
    def _has_dirichlet_dofs(self) -> np.ndarray:
        return self.layout.sum_per_cell(self.layout.fixed * 1.0) > 0

    def function(self, u: np.ndarray) -> Function:
        """Return a function by cell as a function in the fine space. Collective."""
        return self.fine.function(self.layout.function_on_fine(u))

    def per_cell[T](self, function: Callable[[Cell], T], remember: bool = False) -> list[T]:
        """Evaluate a function on each own cell, once for identical ones.

        With `remember`, the values also serve later calls and updates.
        """
        values = self.remembered.setdefault(function, {}) if remember else {}
        for cell in self.cells:
            if cell.label not in values:
                values[cell.label] = function(cell)
        return [values[cell.label] for cell in self.cells]

    def assemble(self, values: Callable[[Cell], np.ndarray]) -> PETSc.Mat:
        """Add up a matrix for each cell to a PETSc matrix on the fine space. Collective.

        `values` gives the entries of a cell, on its pattern. The rows and columns of the Dirichlet
        dofs become those of the identity.
        """
        layout = self.layout
        starts = np.repeat(layout.offsets[:-1], [len(cell.indices) for cell in self.cells])
        i = starts + ragged.join(self.per_cell(Cell.rows), np.int32)
        j = starts + ragged.join([cell.indices for cell in self.cells], np.int32)
        entries = ragged.join(self.per_cell(values), SCALAR)
        fixed = layout.fixed[i] | layout.fixed[j]
        entries[fixed] = (i == j)[fixed] / layout.multiplicity[i[fixed]]
        size = self.fine.V.dofmap.index_map.size_global
        part = sp.coo_array((entries, (layout.dofs[i], layout.dofs[j])), shape=(size, size))
        return sum_matrices(self.comm, part, self.fine.num_owned)


def assemble_cells(
    form: PiecewiseForm, sigma: Coefficient, partition: Partition, fixed: np.ndarray
) -> CellMatrices:
    """Assemble all cells, given which owned dofs have a Dirichlet condition."""
    schedule = schedule_rounds(partition, np.ones(partition.num_cells, dtype=bool))
    layout = Layout(partition, fixed, schedule)
    assembler = CellAssembler(form, sigma, partition, layout, schedule)
    cells = share_identical(partition.comm, assembler.cells(0), round_off(partition.fine))
    return CellMatrices(
        form=form,
        sigma=sigma,
        partition=partition,
        layout=layout,
        cells=cells,
        symmetric=partition.comm.allreduce(assembler.symmetric, op=MPI.LAND),
        checksum=changes.checksum(form),
        hashes=changes.cell_hashes(form, partition),
        generation=0,
        remembered={},
    )


def reassemble_cells(form: PiecewiseForm, sigma: Coefficient, old: CellMatrices) -> CellMatrices:
    """Assemble the cells in which the form has changed. Collective.

    The others stay the same objects with the same labels, which is how the later stages know what
    they can keep. New cells get labels that no earlier generation has used.
    """
    partition = old.partition
    generation = old.generation + 1
    hashes = changes.cell_hashes(form, partition)
    changed = hashes != old.hashes
    schedule = schedule_rounds(partition, changed)
    assembler = CellAssembler(form, sigma, partition, old.layout, schedule)
    assembled = assembler.cells(first_label=generation * partition.num_cells)

    cells = list(old.cells)
    positions = np.flatnonzero(changed[partition.own_cells]).tolist()
    before = [cells[i] for i in positions]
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
        form=form,
        sigma=sigma,
        partition=partition,
        layout=old.layout,
        cells=cells,
        symmetric=new_are_symmetric and (old.symmetric or bool(changed.all())),
        checksum=changes.checksum(form),
        hashes=hashes,
        generation=generation,
        remembered=remembered,
    )


def _feels_constants(cell: Cell) -> list[bool]:
    """Tell whether a_K(1, ·) and a_K(·, 1) differ from zero by more than round-off."""
    A = cell.matrix()
    return [bool(significant(A.sum(axis), abs(A).sum(axis)).any()) for axis in (1, 0)]
