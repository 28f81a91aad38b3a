"""The fine-scale matrices of one coarse cell.

A `Cell` is all that the later stages know of the fine mesh and the form. Its dofs are sorted along
the direction `geometry.SWEEP`, so a translated copy of a cell has the same arrays.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.base import ragged

#: The highest degree of the moments. An aggregate stores all monomials up to this degree.
HIGHEST_DEGREE = 2
#: The powers of |σ| that weight the extra moments of an aggregate. `constraints.extra` says why.
EXTRA_POWERS = (0, -1)


class Cell(NamedTuple):
    """The matrices of a coarse cell K, or of one rank's piece of it, on its fine dofs.

    On an aggregate, the mass matrices in `moments` have the weight |σ|. `extra_moments` is empty on
    a nested mesh, and if |σ| is constant on each side.
    """

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray  # of a_K, with a row for each test function
    energy: np.ndarray  # of the |σ|-energy product, on the same pattern
    polynomials: np.ndarray  # (dof, polynomial): hat functions, or monomials on an aggregate
    moments: np.ndarray  # (dof, side, polynomial): the mass matrix of K ∩ side times `polynomials`
    extra_moments: np.ndarray  # (dof, side, power, polynomial): the same for `EXTRA_POWERS`
    masses: np.ndarray  # the integral of each fine basis function φ
    diagonals: np.ndarray  # (dof, side): ∫ |σ| φ² over K ∩ side; on an aggregate only
    skeleton: np.ndarray  # whether a dof is on the boundary of K or has a Dirichlet condition
    label: int  # equal for identical cells, on all ranks

    @property
    def size(self) -> int:
        """The number of dofs."""
        return len(self.skeleton)

    @property
    def csr(self) -> tuple[np.ndarray, ...]:
        """The arrays (indptr, indices, values) of a_K."""
        return self.indptr, self.indices, self.values

    def matrix(self, values: np.ndarray | None = None) -> sp.csr_array:
        """Return a_K, or other values on its pattern, as a SciPy matrix."""
        csr = self.values if values is None else values, self.indices, self.indptr
        return sp.csr_array(csr, shape=(self.size, self.size))

    def rows(self) -> np.ndarray:
        """Return the row of each stored entry."""
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.indptr))

    def row_sizes(self) -> np.ndarray:
        """Return Σ_j |a_ij| for each row i of a_K."""
        return np.add.reduceat(np.abs(self.values), self.indptr[:-1])

    def copy(self) -> "Cell":
        """Return a copy, which does not keep alive the larger arrays that this cell may view."""
        return Cell._make([*(array.copy() for array in self[:-1]), self.label])


def join_pieces(pieces: Sequence[Cell], positions: np.ndarray) -> Cell:
    """Add up the pieces of a coarse cell that several ranks have assembled.

    `positions` lists the dofs of one piece after the other, by their numbers in the whole cell.
    """
    size = positions.max() + 1
    places = np.split(positions, np.cumsum([piece.size for piece in pieces])[:-1])
    pairs = list(zip(pieces, places, strict=True))
    # An entry (i, j) of the whole cell has the number i * size + j.
    entries = np.concatenate([at[piece.rows()] * size + at[piece.indices] for piece, at in pairs])
    entries, slots = np.unique(entries, return_inverse=True)

    def added(name: str, where: np.ndarray) -> np.ndarray:
        parts = np.concatenate([getattr(piece, name) for piece in pieces])
        result = np.zeros((where.max() + 1, *parts.shape[1:]), parts.dtype)
        np.add.at(result, where, parts)
        return result

    first = np.unique(positions, return_index=True)[1]
    return Cell(
        indptr=ragged.as_indices(np.searchsorted(entries, np.arange(size + 1) * size)),
        indices=(entries % size).astype(np.int32),
        values=added("values", slots),
        energy=added("energy", slots),
        polynomials=np.concatenate([piece.polynomials for piece in pieces])[first],
        moments=added("moments", positions),
        extra_moments=added("extra_moments", positions),
        masses=added("masses", positions),
        diagonals=added("diagonals", positions),
        skeleton=added("skeleton", positions),
        label=pieces[0].label,
    )


@cache
def monomial_axes(dim: int, degree: int) -> list[tuple[int, ...]]:
    """Return, for each monomial up to a degree, the axes whose coordinates it multiplies.

    The order is 1, x, y, x², xy, y², ..., so one assembly serves the moments of every degree.
    """
    return [
        axes
        for total_degree in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(dim), total_degree)
    ]


def monomials(x: np.ndarray, degree: int) -> np.ndarray:
    """Evaluate the monomials up to a degree at x, by (point, axis). Returns (point, monomial)."""
    terms = monomial_axes(x.shape[1], degree)
    values = np.ones((len(x), len(terms)))
    for column, axes in enumerate(terms[1:], start=1):
        values[:, column] = values[:, terms.index(axes[:-1])] * x[:, axes[-1]]
    return values
