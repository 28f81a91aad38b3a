"""The fine linear system A x = b on the free dofs, with the energy matrix that preconditions it.

A is indefinite where σ changes sign, and multigrid fails on it. It works on the energy matrix

    E = ∫ |σ| ∇u·∇v + diag |A1|,

whose second term stands for the reaction and Robin terms. Apart from waves, the eigenvalues of
E⁻¹A lie in a few clusters, at a distance from 0 that depends on the contrast and not on the mesh.

A problem without a σ has a diagonal E, which only gives the size of each row.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_signlod.base import INDEX, SCALAR, kernel, significant, total
from dolfinx_signlod.base.petsc import Gather, multiply, own_rows, replace_by_identity
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.null_space import NullSpace

#: A row counts as a penalty if its diagonal entry is this many times the diffusion's entry.
PENALTY = 4
#: A row that is larger again by this factor would dominate the norm that MINRES minimizes.
_STRONG_PENALTY = 1000

#: Returns the ratio of a residual to the largest residual that the tolerance allows.
type Excess = Callable[[np.ndarray], float]


class FineSystem:
    """The matrices with their conditions. Vectors are over the owned dofs.

    All methods are collective, as is the first use of a property.

    Attributes:
        fine: The fine space.
        null_space: The constants of the problem.
        sigma: Its coefficient, if that is known. It tells which route should be the fastest.
        A: The matrix, with the identity in the rows and columns of the Dirichlet dofs.
        E: The energy matrix, likewise.
        row_sizes: The diagonal of E.
        has_penalties: Whether some row is larger than its diffusion by orders of magnitude.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        diffusion: PETSc.Mat,
        null_space: NullSpace,
        sigma: Coefficient | None = None,
    ) -> None:
        """Take over the matrices of a and of ∫ |σ| ∇u·∇v, and apply the conditions to them."""
        fixed = null_space.fixed
        self.fine = null_space.fine
        self.null_space = null_space
        self.sigma = sigma
        self.A = A
        self.E = diffusion
        A1 = null_space.A1 if self.fine.is_diffusion else multiply(A, np.ones(len(fixed)))
        self._row_sums = np.where(fixed, 1, A1 - multiply(A, fixed))
        for matrix in (A, diffusion):
            replace_by_identity(matrix, fixed)
        if null_space.loose.any():
            self._anchor()

        diagonal = diffusion.getDiagonal()
        of_diffusion = diagonal.array_r.real.copy()
        of_form = np.abs(A.getDiagonal().array_r)
        penalties = np.maximum(of_form / (PENALTY * of_diffusion), 1)
        # A1 misses a penalty at the vertices of P2, whose basis functions have the mean 0.
        self.row_sizes = np.maximum(of_diffusion + abs(null_space.A1), of_form * (penalties > 1))
        diagonal.array[:] = self.row_sizes
        diffusion.setDiagonal(diagonal)
        self._weights = np.array([1 / penalties, 1 / self.row_sizes])
        if not self.fine.is_diffusion:
            self._weights = self.row_sizes[None] ** -0.5
        self.has_penalties = not self._on_all_ranks(penalties < _STRONG_PENALTY)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return A x."""
        return multiply(self.A, x)

    def apply_precisely(self, x: np.ndarray) -> np.ndarray:
        """Return A x as Σ_j a_ij (x_j - x_i) + x_i Σ_j a_ij, with the exact row sums.

        In a good conductor x is nearly constant. There the plain product is the round-off of large
        terms, and so is each row sum of the assembled matrix. This product has neither.
        """
        rows, others = self._local_rows
        product = (self._row_sums * x).astype(SCALAR)
        _add_differences(
            rows.indptr, rows.indices, rows.data, np.append(x, others.take(x)), product
        )
        return product

    def flux_sizes(self, x: np.ndarray) -> np.ndarray:
        """Return Σ_j |a_ij (x_j - x_i)|, the size of the terms of `apply_precisely`."""
        rows, others = self._local_rows
        i = np.repeat(np.arange(len(x)), np.diff(rows.indptr))
        differences = np.append(x, others.take(x))[rows.indices] - x[i]
        return np.bincount(i, np.abs(rows.data * differences), len(x))

    def excess_over(self, b: np.ndarray, rtol: float) -> Excess:
        """Return the test of a residual r for a load b. It is passed if r ≤ rtol b in two norms.

        One is the Euclidean norm, with the rows of a penalty scaled down to their diffusion. The
        other divides each row by its diagonal, so that a large σ does not hide where σ is small.

        The rows of a problem without a σ may have different units, as for a velocity and a
        pressure. It has one norm, which divides each row by the root of its size and so has none.
        """
        limits = rtol * self._norms(b)
        return lambda r: float(np.max(self._norms(r) / limits))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether A equals its transpose, without conjugation.

        One random vector shows any asymmetry almost surely, and Aᵀ need not be formed.
        """
        asymmetry = self.apply(self._probe) - multiply(self.A, self._probe, transpose=True)
        term_sizes = 10 * self.row_sizes  # about Σ_j |a_ij|, up to a high degree
        return self._on_all_ranks(significant(asymmetry, term_sizes) == 0)

    @cached_property
    def is_real(self) -> bool:
        """Whether A has no imaginary part."""
        return SCALAR.kind != "c" or self._on_all_ranks(self.apply(self._probe).imag == 0)

    def _anchor(self) -> None:
        """Put a spring, with the diffusion's diagonal entry d, at one dof p of each loose part.

        That makes A regular. Where the constant is undetermined it keeps the solution for a
        compatible load b, since the sum of the rows is d x_p = Σ b = 0.
        """
        anchors = self.null_space.parts.first_dofs(self.null_space.loose)
        springs = self.E.getDiagonal()
        springs.array[:] *= np.isin(np.arange(springs.local_size), anchors)
        self._row_sums = self._row_sums + springs.array_r
        for matrix in (self.A, self.E):
            matrix.setDiagonal(springs, PETSc.InsertMode.ADD)

    def _norms(self, r: np.ndarray) -> np.ndarray:
        squares = np.array([np.linalg.norm(weights * r) ** 2 for weights in self._weights])
        return np.sqrt(total(self.fine.comm, squares))

    @cached_property
    def _local_rows(self) -> tuple[sp.csr_array, Gather]:
        """This rank's rows, in which the owned dofs come first, and the way to get the others."""
        rows = own_rows(self.A)
        start, end = self.A.owner_range
        is_other = (rows.indices < start) | (rows.indices >= end)
        others, places = np.unique(rows.indices[is_other], return_inverse=True)
        rows.indices -= start
        rows.indices[is_other] = end - start + places
        return rows, Gather(self.fine.comm, end - start, others.astype(INDEX))

    @property
    def _probe(self) -> np.ndarray:
        """Random real values, the same in each run."""
        return np.random.default_rng(0).uniform(-1, 1, self.fine.num_owned)

    def _on_all_ranks(self, holds: np.ndarray) -> bool:
        return not self.fine.comm.allreduce(int(not holds.all()))


@partial(kernel, reorder=False)
def _add_differences(
    indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, product: np.ndarray
) -> None:
    """Add Σ_j a_ij (x_j - x_i) to each entry i of the product."""
    for i in range(len(product)):
        for k in range(indptr[i], indptr[i + 1]):
            product[i] += values[k] * (x[indices[k]] - x[i])
