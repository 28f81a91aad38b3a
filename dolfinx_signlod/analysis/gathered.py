"""The fine problem and its constraints as SciPy matrices on every rank, and their spectra.

The analysis needs eigenvalues of global matrices, which a space never forms. The problem is read
and assembled by the same code as for a space, so the constraints are exactly those of a space. Fine
dofs have their global indices in V throughout.
"""

from collections import ChainMap
from collections.abc import Callable, Iterable
from types import SimpleNamespace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc
from scipy.sparse.linalg import splu
from slepc4py import SLEPc

from dolfinx_signlod.base import SCALAR, SignLODError, ragged
from dolfinx_signlod.base.parallel import without_size_limit
from dolfinx_signlod.base.petsc import own_rows
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.reader import read_diffusion
from dolfinx_signlod.lod import construction
from dolfinx_signlod.lod.cells.loops import sparse_from_blocks
from dolfinx_signlod.lod.constraints.constraints import Constraints
from dolfinx_signlod.lod.request import Request

#: The largest dimension of the Krylov space. It is large because the wanted eigenvalues cluster.
_KRYLOV_SIZE = 60
#: This is enough to quote six digits of a constant.
_TOLERANCE = 1e-7
_MOST_RESTARTS = 2000


class GatheredProblem:
    """A form with its Dirichlet conditions. All methods are collective.

    Attributes:
        V: The fine space.
        sigma: The coefficient, on this rank's cells.
        free: Which fine dofs have no Dirichlet condition.
    """

    def __init__(
        self, a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None, coarse_mesh: Mesh | None
    ) -> None:
        self._equation = read_diffusion(a, bcs)
        self._coarse_mesh = coarse_mesh
        self.V = self._equation.fine.V
        self.sigma = self._equation.sigma
        self.free = ~self.whole(self._equation.fixed)
        if self.free.all():
            raise SignLODError("The analysis uses the H1 seminorm, so it needs Dirichlet bcs.")

    def constraints(
        self, interpolation: str, H: float | None = None, degree: int | None = None
    ) -> "GatheredConstraints":
        """Return the constraints that these arguments of `LODSpace` ask for."""
        request = Request(interpolation, H=H, degree=degree, progress=False)
        request = request.checked(self._equation.fine, self._coarse_mesh)
        if interpolation == "auto":
            raise SignLODError("The analysis needs one fixed interpolation. Name one, not 'auto'.")
        return GatheredConstraints(construction.first_constraints(self._equation, request))

    def trace_projection(self, degree: int | None) -> sp.csr_array:
        """Return the projection of `equation.trace` on the free dofs, or for None the identity."""
        trace = self._equation.with_trace(degree).fine.subspace
        if trace is None:
            return sp.eye_array(np.count_nonzero(self.free), format="csr")
        P = sp.vstack(
            without_size_limit(self.V.mesh.comm).allgather(own_rows(trace.P).real), format="csr"
        )
        P.eliminate_zeros()
        return self.on_free_dofs(P)

    def whole(self, owned: np.ndarray) -> np.ndarray:
        """Join the ranks' parts of an array."""
        return np.concatenate(without_size_limit(self.V.mesh.comm).allgather(owned))

    def values(self, v: fem.Function) -> np.ndarray:
        """Return all dofs of a function in V."""
        return self.whole(forms.owned_values(v, self.sigma.fine))

    def function(self, values: np.ndarray) -> fem.Function:
        """Return the function in V with the given dofs."""
        result = fem.Function(self.V)
        result.x.array[:] = values[geometry.global_dofs(self.V)]
        return result

    def matrix(self, form: ufl.Form) -> sp.csr_array:
        """Assemble a bilinear form, on all dofs."""
        A = fem.assemble_matrix(forms.compile_form(form, self.V, [2]))
        size = len(self.free)
        rows = np.repeat(geometry.global_dofs(self.V), np.diff(A.indptr))
        columns = A.index_map(1).local_to_global(A.indices)
        entries = self.whole(A.data), (self.whole(rows), self.whole(columns))
        return ragged.added_up(entries, (size, size))

    def stiffness(self, weights: np.ndarray) -> sp.csr_array:
        """Assemble (w ∇u, ∇v) on all dofs, for a real w on the owned fine cells."""
        w = self.sigma.fine.cellwise_function(weights)
        u = ufl.TrialFunction(self.V)
        v = ufl.TestFunction(self.V)
        return self.matrix(w * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx).real

    def on_free_dofs(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return a matrix without the rows and columns of the Dirichlet dofs."""
        return matrix[self.free][:, self.free]


class CellWeights(NamedTuple):
    """What a coarse cell adds to the constraints."""

    dofs: np.ndarray  # its fine dofs
    hats: np.ndarray  # the lift, by (dof, column)
    weights: np.ndarray  # its part of Cᵀ, by (dof, constraint)


class GatheredConstraints:
    """The constraints of all coarse cells, scaled so that C v gives the coarse values of v.

    Attributes:
        sides: How the interface cuts the coarse cells.
        free: Which coarse dofs are free.
        cells: The part of each coarse cell.
        C: The constraints, by (coarse dof, fine dof). Only the free coarse dofs have entries.
    """

    def __init__(self, constraints: Constraints) -> None:
        matrices = constraints.matrices
        self.sides = matrices.sides
        self.free = constraints.free

        divisors = constraints.normalization
        factors = np.divide(1, divisors, out=np.zeros_like(divisors), where=self.free)
        own = {}
        own_dofs = matrices.layout.split(matrices.layout.dofs)
        for i, (cell, dofs) in enumerate(zip(matrices.partition.own_cells, own_dofs, strict=True)):
            weights = constraints.weights[i] * factors[ragged.row(constraints.rows, cell)]
            own[cell] = CellWeights(dofs, constraints.lift.blocks[i], weights)
        by_cell = dict(ChainMap(*without_size_limit(matrices.comm).allgather(own)))
        self.cells = [by_cell[cell] for cell in range(len(by_cell))]

        blocks = (
            (part.weights.T, ragged.row(constraints.rows, cell), part.dofs)
            for cell, part in enumerate(self.cells)
        )
        shape = constraints.size, matrices.fine.size
        self.C = sparse_from_blocks(blocks, shape, factors.dtype).tocsr()
        self.C.eliminate_zeros()


def constrained_inverse(A: sp.csr_array, C: sp.csr_array) -> Callable[..., np.ndarray]:
    """Factorize A on the kernel of C, with Lagrange multipliers.

    Returns:
        A function `solve(b, adjoint="N")`. It gives the x with C x = 0 for which A x - b is
        orthogonal to that kernel. With `adjoint="H"` it solves with the conjugate transpose of A.

    Raises:
        RuntimeError: If A is singular on the kernel.
    """
    C = C * abs(A).max()  # rows of similar size help the pivoting
    factors = splu(sp.block_array([[A, C.T], [C, None]], format="csc", dtype=SCALAR))

    def solve(b: np.ndarray, adjoint: str = "N") -> np.ndarray:
        padded = np.concatenate([b, np.zeros((C.shape[0], *b.shape[1:]), SCALAR)])
        return factors.solve(padded, adjoint)[: len(b)]

    return solve


def largest_eigenvalue(operator: Callable[[np.ndarray], np.ndarray], size: int) -> float:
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
