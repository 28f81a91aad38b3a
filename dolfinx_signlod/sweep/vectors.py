"""Blocks of distributed vectors. A block is an array by (vector, entry of this rank).

The result of a sweep: the fields of all values, as combinations of a few vectors.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base.parallel import total
from dolfinx_signlod.base.petsc import SCALAR, multiply_into
from dolfinx_signlod.equation.fine_space import FineSpace


def inner_products(comm: MPI.Intracomm, many: np.ndarray, few: np.ndarray) -> np.ndarray:
    """Return vᴴw by (v in `many`, w in `few`). Only the second block is copied. Collective."""
    return total(comm, many @ few.conj().T).conj()


def norms(comm: MPI.Intracomm, block: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each vector. Collective."""
    return np.sqrt(total(comm, np.array([np.vdot(v, v).real for v in block])))


def products(A: PETSc.Mat, block: np.ndarray) -> np.ndarray:
    """Return A v for each vector. Collective."""
    result = np.empty(block.shape, SCALAR)
    for row, v in zip(result, block, strict=True):
        multiply_into(row, A, v)
    return result


class Fields(NamedTuple):
    """The field for the i-th value is `coefficients[i] @ vectors`, at the owned dofs."""

    vectors: np.ndarray
    coefficients: np.ndarray

    def of(self, indices: np.ndarray | int) -> np.ndarray:
        """Return the field for a value, or the fields for several."""
        return self.coefficients[indices] @ self.vectors

    def conjugate(self) -> "Fields":
        """Return the complex conjugates of the fields."""
        return Fields(self.vectors.conj(), self.coefficients.conj())

    def unfolded(self, fine: FineSpace) -> "Fields":
        """Return the fields at the owned dofs of the user's space. Collective."""
        if fine.periodicity is None:
            return self
        return Fields(np.array([fine.unfold(vector) for vector in self.vectors]), self.coefficients)

    def replacing(self, fields: dict[int, np.ndarray]) -> "Fields":
        """Return these fields with others for some values."""
        if not fields:
            return self
        coefficients = np.pad(self.coefficients, [(0, 0), (0, len(fields))])
        coefficients[list(fields)] = 0
        coefficients[list(fields), len(self.vectors) + np.arange(len(fields))] = 1
        return Fields(np.vstack([self.vectors, *fields.values()]), coefficients)
