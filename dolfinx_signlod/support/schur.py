"""The Schur complement that MUMPS can leave instead of eliminating some unknowns.

PETSc offers it, but petsc4py does not. So its C functions are called with ctypes.
"""

import ctypes
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.support.errors import FactorizationError
from dolfinx_signlod.support.petsc import INDEX, SCALAR


@cache
def _library() -> ctypes.CDLL:
    """Return petsc4py's extension module, through which the PETSc that it uses is found."""
    return ctypes.CDLL(PETSc.__file__)


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_library(), name)(*arguments):
        raise FactorizationError(f"PETSc's {name} failed with the code {code}.")


def keep_unknowns(ksp: PETSc.KSP, kept: np.ndarray) -> None:
    """Have a serial solver, which is not set up yet, leave some unknowns out of its factors."""
    pc = ksp.getPC()
    pc.setFactorSetUpSolverType()
    indices = PETSc.IS().createGeneral(kept.astype(INDEX), comm=MPI.COMM_SELF)
    factors = ctypes.c_void_p(pc.getFactorMatrix().handle)
    _call("MatFactorSetSchurIS", factors, ctypes.c_void_p(indices.handle))


def complement(ksp: PETSc.KSP, size: int) -> np.ndarray:
    """Return the Schur complement on the `size` kept unknowns of a solver that is set up."""
    factors = ctypes.c_void_p(ksp.getPC().getFactorMatrix().handle)
    dense = ctypes.c_void_p()
    entries = ctypes.c_void_p()
    S = np.empty((size, size), SCALAR, order="F")
    _call("MatFactorCreateSchurComplement", factors, ctypes.byref(dense), None)
    _call("MatDenseGetArrayRead", dense, ctypes.byref(entries))
    ctypes.memmove(S.ctypes.data, entries, S.nbytes)
    _call("MatDenseRestoreArrayRead", dense, ctypes.byref(entries))
    _call("MatDestroy", ctypes.byref(dense))
    return S
