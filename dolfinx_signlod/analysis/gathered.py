"""The fine problem and I_H as SciPy matrices, whole on every rank, in the global dofs of V."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_signlod.cells import forms
from dolfinx_signlod.cells.matrices import assemble_cells
from dolfinx_signlod.constraints.constraints import MOMENTS, Constraints
from dolfinx_signlod.constraints.interpolation import interpolation_constraints
from dolfinx_signlod.constraints.lift import hat_lift
from dolfinx_signlod.constraints.moments import moment_constraints
from dolfinx_signlod.fine_problem import read_problem
from dolfinx_signlod.meshes import geometry
from dolfinx_signlod.meshes.aggregates import aggregate
from dolfinx_signlod.meshes.nesting import nested_partition
from dolfinx_signlod.request import Request
from dolfinx_signlod.steps import moment_steps
from dolfinx_signlod.support import ragged
from dolfinx_signlod.support.errors import SignLODError


class CellWeights(NamedTuple):
    """What a coarse cell adds to I_H."""

    dofs: np.ndarray
    hats: np.ndarray
    weights: np.ndarray  # normalized


class Gathered:
    """A form with its boundary conditions, and the constraints of I_H or of moments, if asked for.

    Attributes:
        free: Which fine dofs have no Dirichlet condition.
        free_coarse_dofs: Which coarse dofs are free.
        cell_weights: For each coarse cell.
        C: The constraints by (coarse dof, fine dof). It has no rows if there are none.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Iterable[fem.DirichletBC] | None,
        coarse_mesh: Mesh | None,
        interpolation: str = "oswald",
        H: float | None = None,
        degree: int | None = None,
    ) -> None:
        problem = read_problem(a, bcs, coarse_mesh)
        self.V = problem.fine.V
        self.sigma = problem.sigma
        self.free = ~self.whole(problem.fixed)
        if self.free.all():
            raise SignLODError("The analysis uses the H1 seminorm, so it needs Dirichlet bcs.")
        self.C = sp.csr_array((0, len(self.free)))
        self.free_coarse_dofs = np.zeros(0, dtype=bool)
        if coarse_mesh is None and interpolation != MOMENTS and H is None and degree is None:
            return
        request = Request(interpolation, "condensed", {}, H, degree)
        request.check(problem.fine.comm, has_coarse_mesh=coarse_mesh is not None)
        if interpolation == "auto":
            raise SignLODError("The analysis is of one kernel. Name an interpolation, not 'auto'.")
        if problem.coarse is not None and interpolation != MOMENTS:
            self.coarse = problem.coarse
            partition = nested_partition(problem.fine, problem.coarse)
        else:
            partition = aggregate(problem.fine, problem.coarse or problem.boxes(H))
        matrices = assemble_cells(problem.form, self.sigma, partition, problem.fixed)
        self.sides = matrices.sides
        if partition.nested:
            self._gather(interpolation_constraints(hat_lift(matrices), interpolation))
        else:
            first_step = moment_steps(request, problem.form, self.sigma, partition)[0]
            self._gather(moment_constraints(matrices, first_step.degree))

    def _gather(self, constraints: Constraints) -> None:
        """Copy the constraints from rank 0, which owns all coarse cells."""
        matrices = constraints.matrices
        self.free_coarse_dofs = constraints.free
        divisors = constraints.normalization
        factors = np.divide(1, divisors, out=np.zeros_like(divisors), where=constraints.free)
        own = []
        for i, dofs in enumerate(matrices.layout.split(matrices.layout.dofs)):
            weights = constraints.weights[i] * factors[ragged.row(constraints.rows, i)]
            own.append(CellWeights(dofs, constraints.lift.blocks[i], weights))
        self.cell_weights = matrices.comm.bcast(own)

        parts = [sp.coo_array(cell.weights) for cell in self.cell_weights]
        rows = [ragged.row(constraints.rows, i)[part.col] for i, part in enumerate(parts)]
        columns = [self.cell_weights[i].dofs[part.row] for i, part in enumerate(parts)]
        entries = np.concatenate([part.data for part in parts])
        indices = np.concatenate(rows), np.concatenate(columns)
        self.C = sp.csr_array((entries, indices), (constraints.size, len(self.free)))
        self.C.eliminate_zeros()

    def whole(self, owned: np.ndarray) -> np.ndarray:
        """Join the ranks' parts of an array."""
        return np.concatenate(self.V.mesh.comm.allgather(owned))

    def values(self, v: fem.Function) -> np.ndarray:
        """Return all dofs of a function in V."""
        return self.whole(forms.owned_values(v, self.sigma.fine))

    def function(self, values: np.ndarray) -> fem.Function:
        """Return the function in V with the given dofs."""
        result = fem.Function(self.V)
        result.x.array[:] = values[geometry.global_dofs(self.V)]
        return result

    def matrix(self, form: ufl.Form) -> sp.csr_array:
        """Assemble a bilinear form."""
        A = fem.assemble_matrix(forms.compile_form(form, self.V, [2]))
        size = len(self.free)
        rows = np.repeat(geometry.global_dofs(self.V), np.diff(A.indptr))
        columns = A.index_map(1).local_to_global(A.indices)
        entries = self.whole(A.data), (self.whole(rows), self.whole(columns))
        return sp.csr_array(entries, shape=(size, size))

    def stiffness(self, weights: np.ndarray) -> sp.csr_array:
        """Assemble (w ∇u, ∇v) for a real w on the owned fine cells."""
        w = self.sigma.fine.cellwise_function(weights)
        gradients = ufl.grad(ufl.TrialFunction(self.V)), ufl.grad(ufl.TestFunction(self.V))
        return self.matrix(w * ufl.inner(*gradients) * ufl.dx).real

    def constraints(self) -> sp.csr_array:
        """Return the rows of I_H that define its kernel, on the free fine dofs."""
        return self.C[self.free_coarse_dofs][:, self.free]
