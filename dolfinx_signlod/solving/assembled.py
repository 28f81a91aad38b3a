"""The fine system of `solve`, assembled as a whole, and its solution for one load.

No coarse cell is made. The constant of the solution is treated as in a space, by `solving.offset`
and `solving.mean_zero`, but on vectors over the owned dofs.
"""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_signlod.cells import forms
from dolfinx_signlod.cells.coefficient import Coefficient, energy_form
from dolfinx_signlod.cells.parts import Parts, significant
from dolfinx_signlod.cells.piecewise import PiecewiseForm
from dolfinx_signlod.meshes.aggregates import connected_parts
from dolfinx_signlod.meshes.fine import FineSpace
from dolfinx_signlod.solving.fine_solver import FineSolver
from dolfinx_signlod.solving.fine_system import FineSystem, fine_system, multiply
from dolfinx_signlod.solving.mean_zero import MeanZero
from dolfinx_signlod.solving.offset import ConstantLoad, take_out_constant
from dolfinx_signlod.solving.whole_matrix import MatrixAssembler
from dolfinx_signlod.support.petsc import INDEX, SCALAR


class WholeMatrices(NamedTuple):
    """The matrices of a and of ∫ |σ| ∇u·∇v, before any Dirichlet condition is applied."""

    fine: FineSpace
    A: PETSc.Mat
    diffusion: PETSc.Mat

    def constant_load(self, transpose: bool = False) -> ConstantLoad:
        """Return A 1, or Aᵀ 1. Collective."""
        diagonal = np.abs(self.A.getDiagonal().array_r)
        row_sizes = diagonal + 2 * self.diffusion.getDiagonal().array_r.real  # about Σ_j |a_ij|
        A1 = significant(multiply(self.A, np.ones(len(diagonal)), transpose), row_sizes)
        return ConstantLoad(A1, row_sizes * (A1 != 0))

    def mean_zero(self, parts: Parts, fixed: np.ndarray) -> MeanZero | None:
        """Return the parts whose constant is undetermined, if there are any. Collective."""
        A1 = self.constant_load().values
        AT1 = self.constant_load(transpose=True).values
        undetermined = parts.undetermined(fixed, A1, AT1)
        if not undetermined.any():
            return None
        v = ufl.TestFunction(self.fine.user_space)
        masses = forms.assemble_load(fem.form(ufl.conj(v) * ufl.dx), self.fine).real
        return MeanZero(self.fine, parts, undetermined, masses)

    def into_system(self, fixed: np.ndarray, mean_zero: MeanZero | None) -> FineSystem:
        """Return the system for the free dofs. It changes both matrices. Collective."""
        A1 = self.constant_load().values
        rows = (np.flatnonzero(fixed) + self.A.owner_range[0]).astype(INDEX)
        self.A.zeroRowsColumns(rows)
        self.diffusion.zeroRowsColumns(rows)
        anchors = mean_zero.parts.first_entries(mean_zero.undetermined) if mean_zero else None
        return fine_system(self.fine, self.A, self.diffusion, A1, anchors)


def assemble_matrices(a: PiecewiseForm, sigma: Coefficient) -> WholeMatrices:
    """Assemble the form and its |σ|-energy on one pattern. Collective."""
    fine = sigma.fine
    energy = energy_form(sigma, SCALAR).everywhere(fine.V)
    assembler = MatrixAssembler(fine, energy)
    A = assembler.matrix(assembler.entries(a.everywhere(fine.V)))
    return WholeMatrices(fine, A, assembler.matrix(assembler.entries(energy)))


def dof_parts(fine: FineSpace) -> Parts:
    """Return the connected part of the domain of each owned dof. Collective."""
    return Parts(fine.comm, *connected_parts(fine))


def solve_once(
    matrices: WholeMatrices, fixed: np.ndarray, f: np.ndarray, g: np.ndarray | None, rtol: float
) -> np.ndarray:
    """Return the solution for a load f and Dirichlet data g at the `fixed` dofs. Collective.

    All arrays are over the owned dofs. With the constant c of `solving.offset`, the solution is
    g at the Dirichlet dofs, and elsewhere c + x with

        A x = f - c A1 - A (g - c).
    """
    parts = dof_parts(matrices.fine)
    mean_zero = matrices.mean_zero(parts, fixed)
    if mean_zero is not None:
        f = mean_zero.compatible(f)
    g = np.zeros_like(f) if g is None else g
    shifted = take_out_constant(parts, matrices.constant_load(), fixed, f, g)
    b = (shifted.f - multiply(matrices.A, shifted.g)) * ~fixed

    solver = FineSolver(matrices.into_system(fixed, mean_zero))
    x, _ = solver.solve(b, np.zeros_like(b), rtol)
    u = np.where(fixed, g, shifted.c[parts.of_entries]) + x
    return u if mean_zero is None else u - mean_zero.means(u)[parts.of_entries]
