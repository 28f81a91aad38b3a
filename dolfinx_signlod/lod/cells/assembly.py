"""Assembling the form separately on each coarse cell.

The corrector problems (5.2) need the matrix of a_K for each coarse cell K. One call of DOLFINx for
each cell would be slow. So DOLFINx assembles in a space that is cut open along the coarse cells.
Its matrix is then block diagonal, with a block for each of this rank's pieces (see `layout`). A
piece that is a copy of another one is not assembled.
"""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from dolfinx_signlod.base import on_all_ranks, ragged
from dolfinx_signlod.base.internals import local_matrix, local_space
from dolfinx_signlod.base.parallel import exchange
from dolfinx_signlod.base.round_off import is_symmetric
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient, energy_form, not_finite
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.lod.cells.cell import (
    EXTRA_POWERS,
    HIGHEST_DEGREE,
    Cell,
    join_pieces,
    monomials,
)
from dolfinx_signlod.lod.cells.layout import Layout, Round, Schedule
from dolfinx_signlod.lod.cells.reuse import CopyFinder
from dolfinx_signlod.lod.partition.partition import Partition
from dolfinx_signlod.meshes.nesting import not_nested

_REAL = np.dtype(np.float64)
#: Values of |σ| within this factor count as equal. So small a variation never needs an extra
#: moment.
_SAME_MODULUS = 1.001


class CellAssembler:
    """Assembles the cells of all ranks in rounds, and delivers them to their owners.

    Attributes:
        symmetric: Whether the pieces assembled here so far equal their transposes.
    """

    def __init__(
        self, sigma: Coefficient, partition: Partition, layout: Layout, schedule: Schedule
    ) -> None:
        self.symmetric = True
        self._sigma = sigma
        self._partition = partition
        self._layout = layout
        self._rounds = schedule.rounds
        self._copies = CopyFinder(sigma, partition, schedule)
        fine = partition.fine
        mesh = fine.V.mesh
        size = max((len(pieces.dofs) for pieces in schedule.rounds), default=0)
        self._space = local_space(fine.V, mesh, schedule.dofmap, size)
        in_several_cells = layout.on_fine(np.ones(layout.size)).real > 1
        self._skeleton = fine.with_ghosts(layout.owned_fixed | in_several_cells) > 0

        u = ufl.TrialFunction(fine.V)
        v = ufl.TestFunction(fine.V)
        self._energy = energy_form(sigma, _REAL)
        self._extra_masses = []
        if partition.nested:
            self._mass = PiecewiseForm(ufl.inner(u, v) * ufl.dx, mesh, _REAL)
        else:
            self._mass = _weighted_mass(sigma, power=1)
            if varies_on_a_side(sigma):
                self._extra_masses = [_weighted_mass(sigma, power) for power in EXTRA_POWERS]
            self._integral = PiecewiseForm(ufl.conj(v) * ufl.dx, mesh, _REAL)

    def cells(self, first_label: int) -> Iterator[Cell]:
        """Yield this rank's scheduled cells, in order. Their arrays may be views of larger ones."""
        comm = self._partition.comm
        owner = self._partition.owner
        for pieces in self._rounds:
            with on_all_ranks(comm):
                assembled = self._pieces(pieces)
            outbox = ((owner[index], (index, piece)) for index, piece in assembled)
            received: dict[int, list[Cell]] = {}
            for index, piece in exchange(comm, outbox):
                received.setdefault(index, []).append(piece)
            for index, parts in sorted(received.items()):
                cell = parts[0]
                if len(parts) > 1:
                    cell = join_pieces(parts, self._layout.positions[index])
                yield cell._replace(label=first_label + index)

    def _pieces(self, pieces: Round) -> list[tuple[int, Cell]]:
        """Return the pieces of a round, each with its coarse cell. Copies share their arrays."""
        partition = self._partition
        cell_of_dofs = np.repeat(pieces.cells, np.diff(pieces.offsets))
        polynomials = self._polynomials(cell_of_dofs, pieces.dofs)
        skeleton = self._skeleton[pieces.dofs]
        if partition.nested:  # on each face of K, one of the hat functions is 0
            skeleton |= (polynomials == 0) @ np.ones(polynomials.shape[1], dtype=bool)

        originals = self._copies.originals(pieces, polynomials, skeleton)
        is_original = np.zeros(partition.num_cells, dtype=bool)
        is_original[pieces.cells[originals]] = True
        chosen = pieces.fine_cells[is_original[partition.parent[pieces.fine_cells]]]
        whole = self._assemble(pieces._replace(fine_cells=chosen), polynomials, skeleton)
        blocks = {i: _block(whole, *pieces.offsets[i : i + 2].tolist()) for i in set(originals)}
        return list(zip(pieces.cells.tolist(), [blocks[i] for i in originals], strict=True))

    def _assemble(self, pieces: Round, polynomials: np.ndarray, skeleton: np.ndarray) -> Cell:
        """Assemble the fine cells of a round into a single `Cell` that is block diagonal."""
        fine = self._partition.fine
        size = len(pieces.dofs)
        chosen = pieces.fine_cells
        energy = self._energy.on(chosen, self._space)
        pattern = _Pattern(energy, size)
        A = pattern.assemble(self._sigma.form.on(chosen, self._space))
        if not (finite := np.isfinite(A.data)).all():
            where = fine.x[pieces.dofs[A.indices[finite.argmin()]]]
            raise not_finite(geometry.describe_point(where, fine.dim))
        self.symmetric &= is_symmetric(A)

        moments, diagonals = self._moments(self._mass, pattern, chosen, polynomials)
        extra_moments = np.empty((size, 2, len(self._extra_masses), polynomials.shape[1]))
        for i, mass in enumerate(self._extra_masses):
            extra_moments[:, :, i], _ = self._moments(mass, pattern, chosen, polynomials)
        if self._partition.nested:  # the hat functions add up to 1
            masses = np.einsum("ijk->i", moments)
        else:
            masses = fem.assemble_vector(self._integral.on(chosen, self._space)).array[:size]
        return Cell(
            indptr=pattern.indptr,
            indices=pattern.indices,
            values=A.data,
            energy=pattern.assemble(energy).data,
            polynomials=polynomials,
            moments=moments,
            extra_moments=extra_moments,
            masses=masses,
            diagonals=diagonals,
            skeleton=skeleton,
            label=0,
        )

    def _moments(
        self,
        mass: PiecewiseForm,
        pattern: "_Pattern",
        fine_cells: np.ndarray,
        polynomials: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `Cell.moments` and `Cell.diagonals`, from the mass matrix of each side."""
        nested = self._partition.nested
        size, num_polynomials = polynomials.shape
        moments = np.zeros((size, 2, num_polynomials))
        diagonals = np.zeros((size, 0 if nested else 2))
        for side in (0, 1):
            on_side = fine_cells[self._sigma.negative[fine_cells] == side]
            if len(on_side):
                M = pattern.assemble(mass.on(on_side, self._space))
                moments[:, side] = M @ polynomials
                if not nested:
                    diagonals[:, side] = M.diagonal()
        return moments, diagonals

    def _polynomials(self, cells: np.ndarray, dofs: np.ndarray) -> np.ndarray:
        """Return the polynomials of the coarse cell `cells[p]` at the local dof `dofs[p]`."""
        partition = self._partition
        dim = partition.fine.dim
        if not partition.nested:
            rays = partition.fine.rays(partition.midpoints[cells], dofs)
            return monomials(rays[:, :dim] / partition.sizes[cells, None], HIGHEST_DEGREE)
        x = partition.fine.x.take(dofs, axis=0)
        hats = partition.coarse_mesh.hats(cells, x)
        if (outside := np.isnan(hats[:, 0])).any():
            what = "a fine cell reaches across the boundary of a coarse cell"
            raise not_nested(what, x[outside.argmax()], dim)
        return hats


class _Pattern:
    """The sparsity pattern of a round, on which all its forms are assembled."""

    def __init__(self, real_form: fem.Form, size: int) -> None:
        self._real_matrix = local_matrix(real_form)
        self._shape = size, size
        self.indptr = ragged.as_indices(self._real_matrix.indptr[: size + 1].copy())
        self.indices = self._real_matrix.indices.copy()

    def assemble(self, form: fem.Form) -> sp.csr_array:
        matrix = self._real_matrix if form.dtype == _REAL else local_matrix(form)
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, form)
        return sp.csr_array((matrix.data.copy(), self.indices, self.indptr), shape=self._shape)


def _weighted_mass(sigma: Coefficient, power: int) -> PiecewiseForm:
    """Return the form ∫ |σ|^power u v."""
    fine = sigma.fine
    weight = fine.cellwise_function(sigma.moduli**power, _REAL)
    mass = weight * ufl.inner(ufl.TrialFunction(fine.V), ufl.TestFunction(fine.V)) * ufl.dx
    return PiecewiseForm(mass, fine.V.mesh, _REAL)


def varies_on_a_side(sigma: Coefficient) -> bool:
    """Tell whether |σ| has more than one value in Ω₊ or in Ω₋. Collective."""
    comm = sigma.fine.comm
    for on_side in (~sigma.negative, sigma.negative):
        highest = comm.allreduce(sigma.moduli.max(where=on_side, initial=0), op=MPI.MAX)
        lowest = comm.allreduce(sigma.moduli.min(where=on_side, initial=np.inf), op=MPI.MIN)
        if highest > _SAME_MODULUS * lowest:
            return True
    return False


def _block(whole: Cell, start: int, end: int) -> Cell:
    """Return the diagonal block of the dofs from `start` up to `end`."""
    rows = slice(start, end)
    entries = slice(whole.indptr[start], whole.indptr[end])
    return Cell(
        indptr=whole.indptr[start : end + 1] - entries.start,
        indices=whole.indices[entries] - start,
        values=whole.values[entries],
        energy=whole.energy[entries],
        polynomials=whole.polynomials[rows],
        moments=whole.moments[rows],
        extra_moments=whole.extra_moments[rows],
        masses=whole.masses[rows],
        diagonals=whole.diagonals[rows],
        skeleton=whole.skeleton[rows],
        label=0,
    )
