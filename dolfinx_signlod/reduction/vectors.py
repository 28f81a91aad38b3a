"""Blocks of distributed vectors. A block is an array by (vector, entry of this rank)."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg import get_blas_funcs

from dolfinx_signlod.support.parallel import total
from dolfinx_signlod.support.petsc import SCALAR


def inner_products(comm: MPI.Intracomm, many: np.ndarray, few: np.ndarray) -> np.ndarray:
    """Return vᴴw by (v in `many`, w in `few`). Only the second block is copied. Collective."""
    return total(comm, many @ few.conj().T).conj()


def norms(comm: MPI.Intracomm, block: np.ndarray) -> np.ndarray:
    """Return the Euclidean norm of each vector. Collective."""
    return np.sqrt(total(comm, np.array([np.vdot(v, v).real for v in block])))


def products(A: PETSc.Mat, block: np.ndarray, adjoint: bool = False) -> np.ndarray:
    """Return A v, or Aᴴ v, for each vector. Collective."""
    result = np.empty(block.shape, SCALAR)
    given, product = A.createVecs()
    for row, v in zip(result, block, strict=True):
        given.array[:] = v
        (A.multHermitian if adjoint else A.mult)(given, product)
        row[:] = product.array_r
    given.destroy()
    product.destroy()
    return result


def subtract_product(block: np.ndarray, coefficients: np.ndarray, vectors: np.ndarray) -> None:
    """Subtract `coefficients @ vectors` from a block in place, without a copy of its size."""
    if block.size and len(vectors):
        gemm = get_blas_funcs("gemm", [block])
        gemm(-1, vectors.T, coefficients.T, beta=1, c=block.T, overwrite_c=True)
