"""The fine linear system A x = b on the free dofs, with the energy matrix that preconditions it.

A is indefinite where σ changes sign, and multigrid fails on it. It works on the energy matrix

    E = ∫ |σ| ∇u·∇v + diag |A 1|,

whose second term stands for the reaction and Robin terms. Apart from waves, the eigenvalues of
E⁻¹A lie in a few clusters, at a distance from 0 that depends on the contrast and not on the mesh.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base.petsc import SCALAR, equals_transpose, multiply
from dolfinx_signlod.equation.fine_space import FineSpace

#: A row counts as a penalty if its diagonal entry is this many times that of the diffusion.
PENALTY = 4
#: A row that is scaled down by more than this would dominate the norm that MINRES minimizes.
_STRONG_PENALTY_WEIGHT = 1e-3
#: An asymmetry below this share of the diagonal of E is round-off.
_ROUND_OFF = 1e-12


@dataclass(frozen=True, eq=False)
class FineSystem:
    """A and E, with the identity in the rows and columns of the Dirichlet dofs."""

    fine: FineSpace
    A: PETSc.Mat
    E: PETSc.Mat
    row_weights: np.ndarray  # S, which scales a penalty's row down to the size of its diffusion

    def norm(self, residual: np.ndarray) -> float:
        """Return ‖S r‖₂ for values at the owned dofs. Collective."""
        square = np.linalg.norm(self.row_weights * residual) ** 2
        return float(self.fine.comm.allreduce(square)) ** 0.5

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return A x. Collective."""
        return multiply(self.A, x)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A equals its transpose, without conjugation. First use is collective."""
        transposed = partial(multiply, self.A, transpose=True)
        diagonal = self.E.getDiagonal()
        round_off = _ROUND_OFF * diagonal.array_r.real
        return self._on_all_ranks(
            equals_transpose(self.apply, transposed, self._probe(), round_off)
        )

    @cached_property
    def is_real(self) -> bool:
        """Whether A has no imaginary part. First use is collective."""
        if SCALAR.kind != "c":
            return True
        return self._on_all_ranks(not self.apply(self._probe()).imag.any())

    @cached_property
    def has_penalties(self) -> bool:
        """Whether some row is far larger than its diffusion. First use is collective."""
        return not self._on_all_ranks(bool((self.row_weights > _STRONG_PENALTY_WEIGHT).all()))

    def _probe(self) -> np.ndarray:
        """Return random real values at the owned dofs, the same in each run."""
        return np.random.default_rng(0).uniform(-1, 1, self.fine.num_owned)

    def _on_all_ranks(self, holds_here: bool) -> bool:
        return not self.fine.comm.allreduce(int(not holds_here))


def fine_system(
    fine: FineSpace,
    A: PETSc.Mat,
    diffusion: PETSc.Mat,
    constant_load: np.ndarray,
    anchors: np.ndarray | None,
) -> FineSystem:
    """Return the system of a matrix, with its E and its row weights S. Collective.

    Args:
        fine: The fine space.
        A: The matrix, with the identity for the Dirichlet dofs.
        diffusion: That of ∫ |σ| ∇u·∇v, likewise. It is changed into E.
        constant_load: A 1 at the owned dofs, from before the Dirichlet dofs were taken out.
        anchors: Owned dofs, one on each part whose constant is undetermined, if there are such.
    """
    if anchors is not None:
        _add_springs(A, diffusion, anchors)
    diagonal = diffusion.getDiagonal()
    of_diffusion = diagonal.array_r.real.copy()
    of_form = np.abs(A.getDiagonal().array_r)
    excess = np.maximum(of_form / (PENALTY * of_diffusion), 1)
    # A 1 misses a penalty at the vertices of P2, whose basis functions have the mean 0.
    diagonal.array[:] = np.maximum(of_diffusion + np.abs(constant_load), of_form * (excess > 1))
    diffusion.setDiagonal(diagonal)
    return FineSystem(fine, A, diffusion, 1 / excess)


def _add_springs(A: PETSc.Mat, diffusion: PETSc.Mat, anchors: np.ndarray) -> None:
    """Add the diffusion's diagonal entry d at each anchor p to both matrices.

    That makes A regular and keeps its solution for a compatible load b: the sum of the rows is
    d x_p = Σ b = 0.
    """
    springs = diffusion.getDiagonal()
    springs.array[:] *= np.isin(np.arange(springs.local_size), anchors)
    for matrix in (A, diffusion):
        matrix.setDiagonal(springs, PETSc.InsertMode.ADD)
