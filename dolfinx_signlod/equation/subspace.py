"""A subspace to solve in, given by a real projection P onto it. The solvers get

    (Pᵀ A P + (1 - P)ᵀ D (1 - P)) u = Pᵀ f,

with a positive diagonal D. Its solution has u = P u, and is the Galerkin solution among such
functions. `trace` and `seam` each make such a P.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base.petsc import multiply


@dataclass(frozen=True, eq=False)
class Subspace:
    """The projection P. All methods are collective."""

    P: PETSc.Mat

    def restrict(self, f: np.ndarray) -> np.ndarray:
        """Return Pᵀ f for a load at the owned dofs."""
        return multiply(self.P, f, transpose=True)

    def project(self, A: PETSc.Mat) -> PETSc.Mat:
        """Return Pᵀ A P."""
        return A.ptap(self.P)

    def deviation(self, energy: PETSc.Mat) -> PETSc.Mat:
        """Return (1 - P)ᵀ D (1 - P), where D is the diagonal of an energy matrix."""
        difference = self.P.copy()
        difference.shift(-1)
        weighted = difference.copy()
        weighted.diagonalScale(energy.getDiagonal())
        return difference.transposeMatMult(weighted)

    def constrain(self, A: PETSc.Mat, energy: PETSc.Mat) -> PETSc.Mat:
        """Return the matrix of the system above, with D from an energy matrix."""
        result = self.project(A)
        result.axpy(1, self.deviation(energy), PETSc.Mat.Structure.DIFFERENT)
        return result
