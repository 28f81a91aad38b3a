"""`solve`: the fine solution for one load, without an LOD space.

A space costs more than one fine solve, and pays only for many loads. This gives the paper's
reference solution u_h directly, with the same checks of the problem.
"""

from collections.abc import Iterable

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.cells import dirichlet, forms
from dolfinx_signlod.construction import diagnosed
from dolfinx_signlod.fine_problem import read_problem
from dolfinx_signlod.request import check_rtol
from dolfinx_signlod.solving.assembled import assemble_matrices, solve_once
from dolfinx_signlod.support.parallel import one_thread


@one_thread()
def solve(
    a: ufl.Form,
    L: ufl.Form | fem.Form,
    *,
    bcs: Iterable[fem.DirichletBC] | None = None,
    periodic: ArrayLike | None = None,
    rtol: float = 1e-8,
) -> fem.Function:
    """Return the fine FEM solution of a(u, v) = L(v), as `LinearProblem` would. Collective.

    It takes MUMPS or a Krylov solver with multigrid on the energy `∫ |σ| ∇u·∇v`, whichever should
    be faster, and the other if that fails. For many loads, build an `LODSpace`.

    A pure Neumann or fully periodic problem gets the solution of mean zero.

    Args:
        a: The bilinear UFL form, on a scalar Lagrange space V.
        L: The load: a linear form on V, compiled or not.
        bcs: Dirichlet conditions on V.
        periodic: Lattice vectors, such as `[(1, 0), (0, 1)]`, if the mesh is one cell of a
            periodic medium. Its opposite faces must match.
        rtol: The result has ‖b - A u‖₂ ≤ rtol ‖b‖₂, where u and b are without the solution's
            constant. If round-off at a high contrast forbids that, its relative error is below
            rtol instead.

    Returns:
        The solution, as a function in V.

    Raises:
        SignLODError: For bad input, a singular problem, an incompatible load, or if `rtol` is not
            reached.

    Warns:
        AccuracyWarning: If the problem looks ill-posed.
    """
    V = forms.function_space(a)
    check_rtol(V.mesh.comm, rtol)
    problem = read_problem(a, bcs, None, periodic)
    fine = problem.fine
    f = forms.assemble_load(forms.compile_form(L, V, [1]), fine)
    g = dirichlet.boundary_values(problem.bcs, fine)
    with diagnosed(problem):
        u = solve_once(assemble_matrices(problem.form, problem.sigma), problem.fixed, f, g, rtol)
    PETSc.garbage_cleanup(fine.comm)  # free the matrices and their factors now
    return fine.function(u)
