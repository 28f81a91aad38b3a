"""Finding coarse cells that are identical up to round-off, on one rank and across ranks.

In a periodic or piecewise constant medium most cells are copies of a few, and so are their patches.
Whatever is computed from a cell is then computed once for each label.

A signature proposes candidates. Two cells are merged only after all their entries are compared.
"""

from collections.abc import Iterable, Sequence

from mpi4py import MPI

import numpy as np

from dolfinx_signlod.cells.cell import Cell
from dolfinx_signlod.kernels import comparison
from dolfinx_signlod.kernels.comparison import is_same
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.support.parallel import fetch

type Signature = tuple[int, float, float]

#: How many cells with its signature a cell is compared with, which keeps the search linear.
_CANDIDATES = 4
#: A larger relative difference never counts as round-off, however far the mesh is from the origin.
_MOST_ROUND_OFF = 1e-11


def round_off(fine: FineSpace) -> float:
    """Return the relative noise in the matrices. Collective.

    A coordinate x is known to ε |x|, so an edge of length h to ε |x| / h. This allows 8 times that.
    """
    spread = np.abs(fine.bounds).max() / _smallest_cell_size(fine)
    return float(min(8 * np.finfo(float).eps * max(spread, 8), _MOST_ROUND_OFF))


def coordinate_round_off(fine: FineSpace) -> float:
    """Return how far a vertex may move without changing the matrices beyond that. Collective."""
    return round_off(fine) * _smallest_cell_size(fine) / 2


def _smallest_cell_size(fine: FineSpace) -> float:
    smallest = fine.comm.allreduce(fine.volumes.min(initial=np.inf), op=MPI.MIN)
    return smallest ** (1 / fine.dim)


def share_identical(
    comm: MPI.Intracomm, cells: Iterable[Cell], tolerance: float, previous: Sequence[Cell] = ()
) -> list[Cell]:
    """Return the cells, with one object and one label for each set of identical ones.

    Args:
        comm: The ranks.
        cells: This rank's cells, each with a label of its own.
        tolerance: The relative difference that counts as round-off.
        previous: The same cells before a change. Those that still apply are kept.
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
    """Return, by label, the cells of other ranks that replace some of the `known` ones.

    The lowest rank that has a signature shows its cells to the others.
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
