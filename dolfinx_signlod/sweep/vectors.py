"""Blocks of distributed vectors, and arrays that are combinations of a few of them.

A block is an array by (vector, entry of this rank).
"""

from collections.abc import Iterator
from numbers import Integral
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_signlod.base import (
    SCALAR,
    SignLODError,
    on_all_ranks,
    require_same,
    significant,
    total,
)
from dolfinx_signlod.base.petsc import multiply_into
from dolfinx_signlod.equation.fine_space import FineSpace

#: This many values go through BLAS together, which reads their terms only once.
BATCH = 8
#: This many entries of all values fit in the cache together.
_STRETCH = 256


def inner_products(comm: MPI.Intracomm, many: np.ndarray, few: np.ndarray) -> np.ndarray:
    """Return vᴴw by (v in `many`, w in `few`). Only the second block is copied. Collective."""
    return total(comm, many @ few.conj().T).conj()


def norms(comm: MPI.Intracomm, block: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each vector. Collective."""
    return np.sqrt(total(comm, squared_norms(block)))


def relative_sizes(sizes: np.ndarray, references: np.ndarray) -> np.ndarray:
    """Return ratios such as ‖r‖ / ‖b‖. For b = 0 the ratio is 0 if r is zero too, and else 1."""
    return np.divide(sizes, references, out=np.sign(sizes), where=references > 0)


def squared_norms(block: np.ndarray) -> np.ndarray:
    """Return this rank's part of the squared norm of each vector."""
    return np.vecdot(block, block).real


def products(A: PETSc.Mat, block: np.ndarray) -> np.ndarray:
    """Return A v for each vector. Collective."""
    result = np.empty(block.shape, SCALAR)
    for row, v in zip(result, block, strict=True):
        multiply_into(row, A, v)
    return result


class Affine(NamedTuple):
    """An array for each value μ_i, such as its load or its field: `coefficients[i] @ terms`."""

    coefficients: np.ndarray  # (value, term)
    terms: np.ndarray  # (term, entry of this rank)

    def of(self, indices: np.ndarray | int) -> np.ndarray:
        """Return the array for a value, or the arrays for several."""
        return self.coefficients[indices] @ self.terms

    def function(self, fine: FineSpace, i: int) -> fem.Function:
        """Return the field for the user's index of a value, as a new function. Collective."""
        count = len(self.coefficients)
        with on_all_ranks(fine.comm):
            if not isinstance(i, Integral) or not -count <= i < count:
                raise SignLODError(f"i must be the index of a value, 0 to {count - 1}, not {i!r}.")
        require_same(fine.comm, i % count, "i")
        return fine.function(self.of(int(i)))

    def stretches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some entries of the arrays of all values at a time, with their place."""
        for start in range(0, self.terms.shape[1], _STRETCH):
            entries = slice(start, start + _STRETCH)
            yield entries, self.coefficients @ self.terms[:, entries]

    def without_noise(self, comm: MPI.Intracomm) -> "Affine":
        """Return the sums with an exact zero where the terms cancel up to round-off. Collective."""
        if len(self.terms) == 1:
            return self
        squares = sum(
            (squared_norms(block) for _, block in self.stretches()),
            np.zeros(len(self.coefficients)),
        )
        term_sizes = np.abs(self.coefficients) @ norms(comm, self.terms)
        has_data = significant(np.sqrt(total(comm, squares)), term_sizes) != 0
        return Affine(self.coefficients * has_data[:, None], self.terms)

    def plus(self, other: "Affine") -> "Affine":
        """Return the sum with other arrays, value by value."""
        if not len(other.terms):
            return self
        coefficients = np.hstack([self.coefficients, other.coefficients])
        return Affine(coefficients, np.vstack([self.terms, other.terms]))

    def times(self, other: "Affine") -> "Affine":
        """Return the product with other arrays, value by value and entry by entry."""
        coefficients = self.coefficients[:, :, None] * other.coefficients[:, None]
        terms = self.terms[:, None] * other.terms
        count = len(self.terms) * len(other.terms)
        return Affine(
            coefficients.reshape(len(coefficients), count), terms.reshape(count, terms.shape[2])
        )

    def replacing(self, arrays: dict[int, np.ndarray]) -> "Affine":
        """Return these arrays with others for some values."""
        if not arrays:
            return self
        is_replaced = np.equal.outer(np.arange(len(self.coefficients)), list(arrays))
        kept = self.coefficients * ~is_replaced.any(axis=1, keepdims=True)
        return Affine(kept, self.terms).plus(Affine(is_replaced, np.array(list(arrays.values()))))
