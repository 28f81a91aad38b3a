"""Assembling a bilinear form over the whole mesh.

DOLFINx fills its own kind of matrix twice as fast as one of PETSc, so the rows are copied after.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.la import BlockMode
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, on_all_ranks
from dolfinx_signlod.base.petsc import multiply, own_rows
from dolfinx_signlod.base.ragged import as_indices
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.coefficient import Coefficient, energy_form, not_finite
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.piecewise import PiecewiseForm

#: Each step about halves the logarithm of an imbalance.
_BALANCING_STEPS = 8


class MatrixAssembler:
    """Assembles forms on one sparsity pattern. All methods are collective.

    PETSc holds the columns of the owned dofs apart from the others. The entries here are in its
    order: the "inner" ones row by row, and then the "outer" ones row by row.
    """

    def __init__(self, fine: FineSpace, pattern: fem.Form) -> None:
        """Take the pattern from a form on `fine.V`, which must cover the cells of all others."""
        self._fine = fine
        self._work = fem.create_matrix(pattern, BlockMode.expanded)
        with on_all_ranks(fine.comm):
            self._indptr = indptr = as_indices(self._work.indptr[: fine.num_owned + 1], INDEX)
        indices = self._work.indices[: indptr[-1]]

        self._is_inner = indices < fine.num_owned
        outer = np.flatnonzero(~self._is_inner)
        outer_indptr = outer.searchsorted(indptr).astype(INDEX)
        numbers = self._work.index_map(1).ghosts[indices[outer] - fine.num_owned].astype(INDEX)
        order = np.lexsort((numbers, indptr.searchsorted(outer, side="right")))
        self._outer = outer[order]
        self._outer_pattern = outer_indptr, numbers[order]
        self._inner_pattern = indptr - outer_indptr, indices[self._is_inner].astype(INDEX)

    def entries(self, form: fem.Form) -> np.ndarray:
        """Return the stored entries in the rows of the owned dofs. Refuses any that is NaN."""
        fine = self._fine
        self._work.data[:] = 0
        with on_all_ranks(fine.comm):
            fem.assemble_matrix(self._work, form)
        self._work.scatter_reverse()
        values = self._work.data[: self._indptr[-1]]
        with on_all_ranks(fine.comm):
            if not (finite := np.isfinite(values)).all():
                row = self._indptr.searchsorted(finite.argmin(), side="right") - 1
                raise not_finite(geometry.describe_point(fine.x[row], fine.dim))
        if len(self._outer) == 0:
            return values.copy()
        return np.concatenate([values[self._is_inner], values[self._outer]])

    def matrix(self, entries: np.ndarray) -> PETSc.Mat:
        """Return the PETSc matrix with these entries, whose memory it shares."""
        fine = self._fine
        sizes = ((fine.num_owned, fine.size),) * 2
        inner_entries, outer_entries = np.split(entries, [len(entries) - len(self._outer)])
        inner = *self._inner_pattern, inner_entries
        if fine.comm.size == 1:
            return PETSc.Mat().createAIJWithArrays(sizes, inner, comm=fine.comm)
        indptr, columns = self._outer_pattern
        outer = indptr, columns.copy(), outer_entries  # PETSc numbers these columns anew, in place
        return PETSc.Mat().createAIJWithArrays(sizes, (inner, outer), comm=fine.comm)


def assemble_matrices(equation: Equation) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Return the matrices of a and of its energy, without any Dirichlet condition. Collective."""
    fine = equation.fine
    form = equation.form.everywhere(fine.V)
    assembler = MatrixAssembler(fine, form)
    A = assembler.matrix(assembler.entries(form))
    if isinstance(equation, Diffusion):  # σ is nowhere 0, so the pattern of a covers all cells
        energy = energy_form(equation.sigma, SCALAR).everywhere(fine.V)
        E = assembler.matrix(assembler.entries(energy))
    else:
        E = balancing_diagonal(A)
    if fine.subspace is None:
        return A, E
    return fine.subspace.constrain(A, E), fine.subspace.constrain(E, E)


def energy_matrix(sigma: Coefficient) -> PETSc.Mat:
    """Return the matrix of ∫ |σ| ∇u·∇v, without regard to a subspace. Collective."""
    energy = energy_form(sigma, SCALAR).everywhere(sigma.fine.V)
    assembler = MatrixAssembler(sigma.fine, energy)
    return assembler.matrix(assembler.entries(energy))


def norm_matrix(fine: FineSpace) -> PETSc.Mat:
    """Return the matrix of the inner product in which errors are measured. Collective."""
    u, v = (fine.measured(w) for w in (ufl.TrialFunction(fine.V), ufl.TestFunction(fine.V)))
    product = ufl.inner(u, v) * ufl.dx(degree=2 * fine.degree)
    form = PiecewiseForm(product, fine.V.mesh).everywhere(fine.V)
    assembler = MatrixAssembler(fine, form)
    return assembler.matrix(assembler.entries(form))


def balancing_diagonal(A: PETSc.Mat) -> PETSc.Mat:
    """Return the diagonal D for which the rows of D^(-1/2) A D^(-1/2) have about the length 1.

    It stands for the energy of a problem that has no σ. The diagonal of A would not do: it is zero
    for a multiplier, and may be so for a wave. Collective. Each step is

        d_i² ← d_i Σ_j |a_ij|² / d_j.
    """
    squares = own_rows(A)
    squares.data = np.abs(squares.data).astype(SCALAR) ** 2
    sizes = (A.sizes[0],) * 2
    csr = squares.indptr, squares.indices, squares.data
    of_squares = PETSc.Mat().createAIJ(sizes, csr=csr, comm=A.comm)
    d = np.ones(A.local_size[0])
    for _ in range(_BALANCING_STEPS):
        d = np.sqrt(d * multiply(of_squares, 1 / d).real)
        d[d == 0] = 1
    of_squares.destroy()
    csr = (
        np.arange(len(d) + 1, dtype=INDEX),
        np.arange(*A.owner_range, dtype=INDEX),
        d.astype(SCALAR),
    )
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=A.comm)
