"""Finding the pieces of a round that are shifted copies of another, before they are assembled.

In a periodic medium nearly all pieces are, and assembling them would be a third of the work. A
piece is a copy if all that its matrices are made from is the same: its fine cells, the data of the
form on them, and up to round-off the positions of its dofs relative to each other.

This only saves time. `cells.reuse` compares the assembled matrices, and so also finds the cells
that are identical although their data differ in the last bit, or their form depends on x.
"""

from itertools import pairwise

import numpy as np
import ufl
from ufl.algorithms import extract_type

from dolfinx_signlod.cells import changes
from dolfinx_signlod.cells.coefficient import Coefficient
from dolfinx_signlod.cells.piecewise import PiecewiseForm
from dolfinx_signlod.cells.reuse import coordinate_round_off, round_off
from dolfinx_signlod.cells.rounds import Round, Schedule
from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.meshes.partition import Partition

#: The geometric quantities of UFL that a shift of the cell leaves as they are.
_SHIFT_INVARIANT = (
    ufl.CellDiameter,
    ufl.CellVolume,
    ufl.Circumradius,
    ufl.FacetArea,
    ufl.FacetNormal,
)


class CopyFinder:
    """Tells, round by round, which piece can stand for each piece of this rank."""

    def __init__(self, sigma: Coefficient, partition: Partition, schedule: Schedule) -> None:
        """Hash the fine cells and the data of all pieces. Collective."""
        fine = partition.fine
        self._x = fine.x
        self._polynomial_tolerance = round_off(fine)
        self._position_tolerance = coordinate_round_off(fine)
        if _is_shift_invariant(sigma.form):
            names = _names_within_pieces(sigma, partition, schedule)
            self._hashes = changes.input_hashes(sigma.form, partition, names)
        else:  # make each piece differ from all others
            self._hashes = np.arange(partition.num_cells, dtype=np.uint64)

    def originals(self, pieces: Round, polynomials: np.ndarray, skeleton: np.ndarray) -> list[int]:
        """Return, for each piece, the place in the round of the first one that it is a copy of.

        Args:
            pieces: The round.
            polynomials: `Cell.polynomials` at all its dofs.
            skeleton: `Cell.skeleton` at all its dofs.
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
    """Return a number for each fine cell that stands for its side and its dofs within its piece."""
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
