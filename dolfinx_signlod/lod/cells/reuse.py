"""Finding coarse cells that are identical up to round-off, on one rank and across ranks.

In a periodic or piecewise constant medium, most cells are copies of a few, and so are their
patches. Identical cells get the same label, and later work is done once for each label.

`share_identical` compares the assembled matrices entry by entry, after a signature has proposed
candidates. Assembling all the copies would be a third of the work for a space. So `CopyFinder`
recognizes most of them beforehand from their input: the same fine cells and data, with dofs that
are translated copies up to round-off.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import ufl
from ufl.algorithms import extract_type

from dolfinx_signlod.base.parallel import fetch
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.equation.piecewise import PiecewiseForm
from dolfinx_signlod.lod.cells import changes
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.layout import Round, Schedule
from dolfinx_signlod.lod.kernels import comparison
from dolfinx_signlod.lod.kernels.comparison import is_same
from dolfinx_signlod.lod.partition.partition import Partition

type Signature = tuple[int, float, float]

#: A cell is compared with at most this many cells of its signature, which keeps the search linear.
_CANDIDATES = 4
#: A larger relative difference never counts as round-off, however far the mesh is from the origin.
_MOST_ROUND_OFF = 1e-11

#: The geometric quantities of UFL that do not change when a cell is translated.
_SHIFT_INVARIANT = (
    ufl.CellDiameter,
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.FacetArea,
    ufl.FacetNormal,
)


def round_off(fine: DiffusionSpace) -> float:
    """Return the relative round-off in the cell matrices. Collective.

    A coordinate x has an error of ε |x|, so an edge of length h has a relative error of ε |x| / h.
    The result allows for 8 times that.
    """
    spread = np.abs(fine.bounds).max() / _smallest_cell_size(fine)
    return float(min(8 * np.finfo(float).eps * max(spread, 8), _MOST_ROUND_OFF))


def _smallest_cell_size(fine: DiffusionSpace) -> float:
    smallest = fine.comm.allreduce(fine.volumes.min(initial=np.inf), op=MPI.MIN)
    return smallest ** (1 / fine.dim)


def share_identical(
    comm: MPI.Intracomm, cells: Iterable[Cell], tolerance: float, previous: Sequence[Cell] = ()
) -> list[Cell]:
    """Return the cells, with one object and one label for each set of identical cells.

    The given `cells` all have different labels. They count as identical up to the relative
    `tolerance`. In an update, `previous` holds the same cells as they were, and the unchanged ones
    are kept.
    """
    known: dict[Signature, list[Cell]] = {}
    result = []
    for i, cell in enumerate(cells):
        if previous and is_same(cell, previous[i], tolerance):
            result.append(previous[i])
            continue
        candidates = known.setdefault(comparison.signature(cell), [])
        twin = _find_twin(cell, candidates[-_CANDIDATES:], tolerance)
        if twin is None:
            twin = cell.copy()
            candidates.append(twin)
        result.append(twin)
    twins = _twins_on_lower_ranks(comm, known, tolerance)
    return [twins.get(cell.label, cell) for cell in result]


def _find_twin(cell: Cell, candidates: list[Cell], tolerance: float) -> Cell | None:
    return next((other for other in candidates if is_same(cell, other, tolerance)), None)


def _twins_on_lower_ranks(
    comm: MPI.Intracomm, known: dict[Signature, list[Cell]], tolerance: float
) -> dict[int, Cell]:
    """Return the cells of other ranks that replace some `known` cells, by the replaced label.

    The lowest rank that has a signature sends its cells to the others for comparison.
    """
    first: dict[Signature, int] = {}
    for rank, signatures in enumerate(comm.allgather(list(known))[: comm.rank]):
        for signature in known.keys() & signatures:
            first.setdefault(signature, rank)
    twins = {}
    for signature, candidates in fetch(comm, first, lambda s: known[s][:_CANDIDATES]).items():
        for cell in known[signature]:
            if (twin := _find_twin(cell, candidates, tolerance)) is not None:
                twins[cell.label] = twin
    return twins


class CopyFinder:
    """Finds the pieces of a round that are copies of another piece, before they are assembled."""

    def __init__(self, sigma: Coefficient, partition: Partition, schedule: Schedule) -> None:
        """Hash the fine cells and the data of all pieces. Collective."""
        fine = partition.fine
        self._x = fine.x
        self._polynomial_tolerance = round_off(fine)
        self._position_tolerance = round_off(fine) * _smallest_cell_size(fine) / 2
        if _is_shift_invariant(sigma.form):
            names = _names_within_pieces(sigma, partition, schedule)
            self._hashes = changes.input_hashes(sigma.form, partition, names)
        else:  # make each piece differ from all others
            self._hashes = np.arange(partition.num_cells, dtype=np.uint64)

    def originals(self, pieces: Round, polynomials: np.ndarray, skeleton: np.ndarray) -> list[int]:
        """Return, for each piece of a round, the position of the first piece that it equals.

        `polynomials` and `skeleton` are the fields of `Cell`, at all dofs of the round.
        """
        spans = [slice(*bounds) for bounds in pairwise(pieces.offsets.tolist())]
        x = self._x.take(pieces.dofs, axis=0)

        def is_shifted(own: slice, other: slice) -> bool:
            shifts = x[own] - x[other]
            return bool(
                np.abs(shifts - shifts[0]).max() <= self._position_tolerance
                and np.abs(polynomials[own] - polynomials[other]).max()
                <= self._polynomial_tolerance
            )

        first: dict[tuple[int, bytes], int] = {}
        originals = []
        for i, hashed in enumerate(self._hashes[pieces.cells].tolist()):
            key = hashed, skeleton[spans[i]].tobytes()
            candidate = first.get(key)
            if candidate is None or not is_shifted(spans[i], spans[candidate]):
                first[key] = i
            originals.append(first[key])
        return originals


def _is_shift_invariant(a: PiecewiseForm) -> bool:
    """Tell whether the vertices and the dof values of a cell decide its matrix, wherever it lies.

    That fails for a form with x in it, for curved cells, and for a coefficient whose basis
    functions depend on the orientation of the edges.
    """
    if geometry.is_curved(a.mesh):
        return False
    if any(c.function_space.element.needs_dof_transformations for c in a.form.coefficients()):
        return False
    quantities = extract_type(a.form, ufl.classes.GeometricQuantity)
    return all(isinstance(quantity, _SHIFT_INVARIANT) for quantity in quantities)


def _names_within_pieces(
    sigma: Coefficient, partition: Partition, schedule: Schedule
) -> np.ndarray:
    """Return a hash for each fine cell, of its side and of its dofs' numbers within its piece."""
    starts = np.zeros(partition.num_cells, np.int32)
    for pieces in schedule.rounds:
        starts[pieces.cells] = pieces.offsets[:-1]
    own_starts = starts[partition.parent]
    dofmap = schedule.dofmap[: len(own_starts)]
    factors = np.random.default_rng(0).integers(2**63, size=dofmap.shape[1], dtype=np.int64)
    names = np.einsum("ij,j->i", dofmap, factors)  # the products wrap around
    names -= own_starts * factors.sum()
    names += sigma.negative
    return names.view(np.uint64)
