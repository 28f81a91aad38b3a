"""The linear algebra of the analysis: solves on the kernel of constraints, and eigenvalues.

Each rank holds the whole matrices, and does all the work itself.
"""

from collections.abc import Callable
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu
from slepc4py import SLEPc

from dolfinx_signlod.base import SCALAR, SignLODError

type Operator = Callable[[np.ndarray], np.ndarray]

#: The largest Krylov space, since the eigenvalues that are sought come in clusters.
_KRYLOV_SIZE = 60
#: Enough for the six digits of a constant that are worth quoting.
_TOLERANCE = 1e-7
_MOST_RESTARTS = 2000


def constrained_inverse(A: sp.csr_array, C: sp.csr_array) -> Callable[..., np.ndarray]:
    """Factorize A on the kernel of C, with Lagrange multipliers.

    Returns:
        A function `solve(b, adjoint="N")`. It gives the x with C x = 0 for which A x - b is
        orthogonal to that kernel. With `adjoint="H"`, the conjugate transpose of A stands for A.

    Raises:
        RuntimeError: If A is singular on the kernel.
    """
    C = C * abs(A).max()  # for the sake of the pivoting
    factors = splu(sp.block_array([[A, C.T], [C, None]], format="csc", dtype=SCALAR))

    def solve(b: np.ndarray, adjoint: str = "N") -> np.ndarray:
        padded = np.concatenate([b, np.zeros((C.shape[0], *b.shape[1:]), SCALAR)])
        return factors.solve(padded, adjoint)[: len(b)]

    return solve


def largest_eigenvalue(operator: Operator, size: int) -> float:
    """Return the largest eigenvalue of an operator whose spectrum is real and not negative."""
    solver = SLEPc.EPS().create(MPI.COMM_SELF)
    shell = SimpleNamespace(mult=lambda _, x, y: y.setArray(operator(x.array_r)))
    solver.setOperators(PETSc.Mat().createPython((size, size), shell, MPI.COMM_SELF))
    solver.setDimensions(1, min(size, _KRYLOV_SIZE))
    solver.setTolerances(_TOLERANCE, _MOST_RESTARTS)
    solver.solve()
    if solver.getConvergedReason() < 0:
        raise SignLODError("SLEPc did not converge. Try a coarser fine mesh.")
    return float(solver.getEigenvalue(0).real)
