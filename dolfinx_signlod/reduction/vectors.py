"""Blocks of distributed vectors. A block is an array by (vector, entry of this rank)."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.support.parallel import total
from dolfinx_signlod.support.petsc import SCALAR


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


def multiply_into(result: np.ndarray, A: PETSc.Mat, v: np.ndarray, adjoint: bool = False) -> None:
    """Write A v, or Aᴴ v, into an array. New memory costs more than the product. Collective."""
    sizes = A.sizes[0]
    given = PETSc.Vec().createWithArray(v, sizes, comm=A.comm)
    product = PETSc.Vec().createWithArray(result, sizes, comm=A.comm)
    (A.multHermitian if adjoint else A.mult)(given, product)
    given.destroy()
    product.destroy()
