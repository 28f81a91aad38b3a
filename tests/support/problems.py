"""Diffusion problems, and their finite element solution by DOLFINx alone."""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_signlod as signlod
from support.media import rough_flat


def cellwise(domain, function, shape=()):
    """A DG0 function with the values of `function` at the midpoints of the cells."""
    result = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
    result.interpolate(function)
    return result


def nodal(V, function):
    """The interpolant of `function` in V."""
    result = fem.Function(V)
    result.interpolate(function)
    return result


def constant(domain, value):
    return fem.Constant(domain, default_scalar_type(value))


def dirichlet(V, value=0.0, where=lambda x: np.full(x.shape[1], True)):
    """A condition on the boundary facets that `where` marks. `value` may be a function of x."""
    facets = mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, where)
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    if callable(value):
        return fem.dirichletbc(nodal(V, value), dofs)
    return fem.dirichletbc(default_scalar_type(value), dofs, V)


def wavy_load(V):
    """A smooth load that is no polynomial."""
    f = nodal(V, lambda x: 1 + np.sin(4.6 * x[0] + 3.4 * x[1] + 2.2 * x[2]))
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx


def linear_problem(a, L, bcs):
    """The finite element solution by DOLFINx's LinearProblem, which most tests compare with."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"ksp_error_if_not_converged": True, "mat_mumps_icntl_14": 200}
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="fine_", petsc_options=options).solve()


@dataclass
class Problem:
    """A problem whose parts a test may replace. `coarse` is None if it has no coarse mesh."""

    coarse: mesh.Mesh
    V: fem.FunctionSpace
    sigma: fem.Function
    a: ufl.Form
    L: ufl.Form
    bcs: list

    def space(self, **options):
        return signlod.LODSpace(self.a, self.coarse, bcs=self.bcs, **options)

    def solve(self, **options):
        return signlod.solve(self.a, self.L, bcs=self.bcs, **options)

    def fine_solution(self):
        return linear_problem(self.a, self.L, self.bcs)

    @property
    def arguments(self):
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)


def diffusion(coarse, fine, sigma=rough_flat, shape=(), degree=1):
    """The problem -div(σ ∇u) = 1, with u = 0 on the boundary.

    `fine` is a mesh, or the number of times to refine `coarse`. `shape` is the shape of σ, and
    `degree` is the degree of the Lagrange elements.
    """
    fine = signlod.refine(coarse, fine) if isinstance(fine, int) else fine
    V, sigma = fem.functionspace(fine, ("Lagrange", degree)), cellwise(fine, sigma, shape)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Problem(coarse, V, sigma, a, ufl.inner(constant(fine, 1), v) * ufl.dx, [dirichlet(V)])
