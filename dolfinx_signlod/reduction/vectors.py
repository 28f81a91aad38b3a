"""Blocks of distributed vectors. A block is an array by (vector, entry of this rank)."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.solving.fine_system import multiply
from dolfinx_signlod.support.parallel import total


def inner_products(comm: MPI.Intracomm, many: np.ndarray, few: np.ndarray) -> np.ndarray:
    """Return vᴴw by (v in `many`, w in `few`). Only the second block is copied. Collective."""
    return total(comm, many @ few.conj().T).conj()


def norms(comm: MPI.Intracomm, block: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each vector. Collective."""
    return np.sqrt(total(comm, np.array([np.vdot(v, v).real for v in block])))


def products(A: PETSc.Mat, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """Return A v, or Aᴴ v, for each vector. Collective."""
    result = np.empty_like(block)
    for row, v in zip(result, block, strict=True):
        row[:] = multiply(A, v.conj(), transpose=True).conj() if adjoint else multiply(A, v)
    return result
