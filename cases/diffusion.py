"""Diffusion problems with Dirichlet data, their solution by DOLFINx alone, and error norms."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_signlod as signlod
from dolfinx_signlod.problems import Problem

#: A function of points by (axis, point), as `Function.interpolate` takes it.
type Field = Callable[[np.ndarray], np.ndarray]


class Forms(NamedTuple):
    """A problem a(u, v) = L(v) with its Dirichlet conditions."""

    a: ufl.Form
    L: ufl.Form
    bcs: list[fem.DirichletBC]

    def direct(self, factorization: str = "lu") -> LinearProblem:
        """Return DOLFINx's solver with MUMPS. The factorization is "lu", or "cholesky" for LDLᵀ."""
        options = {"ksp_type": "preonly", "pc_type": factorization}
        options |= {"pc_factor_mat_solver_type": "mumps", "ksp_error_if_not_converged": "true"}
        return LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="direct_", petsc_options=options
        )

    def minres(self) -> LinearProblem:
        """Return DOLFINx's solver with MINRES and GAMG on the Laplacian.

        It stops when the preconditioned residual has fallen by 1e-8. The true residual is larger.
        A complex problem is not Hermitian, and gets GMRES.
        """
        v, u = self.a.arguments()
        options = {
            "ksp_type": "minres" if default_scalar_type is np.float64 else "gmres",
            "ksp_rtol": 1e-8,
            "ksp_error_if_not_converged": "true",
            "pc_type": "gamg",
            "pc_use_amat": "false",
        }
        return LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            P=ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
            petsc_options_prefix="minres_",
            petsc_options=options,
        )


def everywhere(x: np.ndarray) -> np.ndarray:
    """Mark all points."""
    return np.full(x.shape[1], True)


def walls_of(V: fem.FunctionSpace, where: Field = everywhere) -> np.ndarray:
    """Return the degrees of freedom on the boundary, or on the part of it that `where` marks."""
    dim = V.mesh.topology.dim
    facets = mesh.locate_entities_boundary(V.mesh, dim - 1, where)
    return fem.locate_dofs_topological(V, dim - 1, facets)


def with_unit_load(fine: mesh.Mesh, sigma: Callable[[np.ndarray], np.ndarray]) -> Forms:
    """Return -div(σ ∇u) = 1 with u = 0 on the boundary. σ is sampled at the cells' midpoints."""
    problem = Problem("", sigma, f=lambda x: np.ones(x.shape[1]), exact=None, symmetrization="auto")
    return Forms(*problem.forms(fine))


def with_smooth_load(
    sigma: fem.Function, degree: int = 1, boundary: Field | None = None, load: float = 1.0
) -> Forms:
    """Return -div(σ ∇u) = f with Dirichlet data on the whole boundary.

    Args:
        sigma: The coefficient, on the mesh of the problem.
        degree: The degree of the element.
        boundary: The Dirichlet data; by default 0.
        load: A factor on f. f is smooth but no polynomial, for which moments would be exact.
    """
    domain = sigma.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    f = fem.Function(V)
    f.interpolate(lambda x: load * (1 + np.sin(4.6 * x[0] + 3.4 * x[1] + 2.2 * x[2])))
    g = fem.Function(V, dtype=default_scalar_type)
    if boundary is not None:
        g.interpolate(boundary)
    a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Forms(a, ufl.inner(f, v) * ufl.dx, [fem.dirichletbc(g, walls_of(V))])


def two_phases(domain: mesh.Mesh, inside: Field | np.ndarray, value: complex) -> fem.Function:
    """Return σ, which is `value` inside and 1 outside. `inside` is a marker or a list of cells."""
    sigma = fem.Function(fem.functionspace(domain, ("DG", 0)))
    if callable(inside):
        sigma.interpolate(lambda x: np.where(inside(x), value, 1.0))
    else:
        sigma.x.array[:] = 1
        sigma.x.array[inside] = value
        sigma.x.scatter_forward()
    return sigma


def l2_norm(u: ufl.core.expr.Expr) -> float:
    """Return the L² norm."""
    form = fem.form(ufl.inner(u, u) * ufl.dx)
    return abs(form.mesh.comm.allreduce(fem.assemble_scalar(form))) ** 0.5


def h1_error(u: fem.Function, reference: fem.Function) -> float:
    """Return the relative error in the H¹ seminorm."""
    return l2_norm(ufl.grad(u - reference)) / l2_norm(ufl.grad(reference))


def with_warnings[T](call: Callable[[], T], of_mesh: bool = True) -> tuple[T, list[str]]:
    """Return the result of a call, and the texts of its accuracy warnings.

    `of_mesh=False` leaves out the warning about the mesh, for a comparison with the fine solution.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", signlod.AccuracyWarning)
        if not of_mesh:
            warnings.filterwarnings("ignore", "The mesh may mislead")
        return call(), [str(w.message) for w in caught if w.category is signlod.AccuracyWarning]
