"""`solve`: the fine solution for one load, without an LOD space.

A space costs more than one fine solve, and pays only for many loads. This gives the paper's
reference solution u_h directly, with the same checks of the problem.
"""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation import dirichlet, forms
from dolfinx_signlod.equation.diagnosis import diagnosed
from dolfinx_signlod.equation.null_space import take_out_constant
from dolfinx_signlod.equation.reader import check_rtol, read_problem
from dolfinx_signlod.fine.assembler import (
    WholeMatrices,
    assemble_matrices,
    dof_parts,
)
from dolfinx_signlod.fine.routes import FineSolver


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
