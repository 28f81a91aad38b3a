"""`solve`: the paper's reference solution u_h for one load, without an LOD space."""

from collections.abc import Iterable

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from tqdm import tqdm

from dolfinx_signlod.base import Options, log, warn
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.base.reporting import progress_bar
from dolfinx_signlod.base.solvers import checked_options
from dolfinx_signlod.equation.diagnosis import diagnosed, mesh_trouble
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.equation.reader import check_rtol, read_equation
from dolfinx_signlod.fine.assembler import assemble_matrices
from dolfinx_signlod.fine.factorization import require_room_for_factors
from dolfinx_signlod.fine.forward_error import Checked, error_of_storing, solve_and_check
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.system import FineSystem

#: The error that the default `rtol` stands for. A smaller one is not warned of.
_NOTABLE_ERROR = 1e-4


@one_thread()
def solve(
    a: ufl.Form,
    L: ufl.Form | fem.Form,
    *,
    bcs: Iterable[fem.DirichletBC] | None = None,
    periodic: ArrayLike | None = None,
    rtol: float = 1e-8,
    trace_degree: int | None = None,
    petsc_options: Options | None = None,
    progress: bool | None = None,
) -> fem.Function:
    """Return the fine FEM solution of a(u, v) = L(v), as `LinearProblem` would. Collective.

    For scalar diffusion it takes MUMPS or a Krylov solver with multigrid on the energy
    `∫ |σ| ∇u·∇v`, whichever should be faster, and the other if that fails. A pure Neumann or fully
    periodic problem gets the solution of mean zero. For many loads, build an `LODSpace`.

    Any other problem, such as Maxwell's equations or elasticity, is factorized with MUMPS.

    Args:
        a: The bilinear UFL form, on any space V.
        L: The load: a linear form on V, compiled or not.
        bcs: Dirichlet conditions on V or on its subspaces.
        periodic: Lattice vectors, such as `[(1, 0), (0, 1)]`, if the mesh is one cell of a
            periodic medium. Its opposite faces must match.
        rtol: The largest relative residual, without the solution's constant. It holds in two
            norms: the Euclidean one, with the rows of a penalty scaled down to the others, and
            the one that divides each row by its diagonal. For a problem other than scalar
            diffusion it holds for the balanced rows, whatever their units. The error is checked
            too, against √rtol or 1e-4, whichever is larger.
        trace_degree: The degree of the solution on the interface, below the degree of V. It removes
            the false plasmons of the mesh at a curved interface, best if it is lower by 2. The
            error then falls only as for that degree, so do not use it at a straight interface.
        petsc_options: Your own solver in place of the automatic ones, as for `LinearProblem`. It
            is applied again to the residual until `rtol` is reached.
        progress: Whether rank 0 shows the route and its steps. By default it does at a terminal.

    Returns:
        The solution, as a function in V.

    Raises:
        SignLODError: For bad input, a singular problem, an incompatible load, a missed `rtol`, or
            factors that would not fit in memory.

    Warns:
        AccuracyWarning: If the problem looks ill-posed, if round-off has spoiled the solution, or
            if the change of sign makes the solution on this mesh untrustworthy.
    """
    equation = read_equation(a, bcs, periodic).with_trace(trace_degree)
    fine = equation.fine
    check_rtol(fine.comm, rtol)
    options = checked_options(fine.comm, petsc_options)
    load = equation.compile_load(L)
    if not options:
        require_room_for_factors(fine)
    limit = max(rtol**0.5, _NOTABLE_ERROR)
    with (
        diagnosed(equation) as is_well_posed,
        progress_bar(fine.comm, progress, "solve", "step") as bar,
    ):
        solution = solve_with_error(equation, load, rtol, limit, options, bar=bar)
    u = fine.function(solution.x)
    PETSc.garbage_cleanup(fine.comm)  # free the matrices and their factors now
    if solution.relative_error > limit:
        warn(lost_in_round_off(equation, solution.relative_error))
    if is_well_posed and (trouble := mesh_trouble(equation, u)):
        warn(trouble)
    return u


def lost_in_round_off(equation: Equation, relative_error: float) -> str:
    """Return the warning for a solution whose error is large although its residual is small."""
    causes = (
        "at an eigenfrequency, or for a floating part that conducts far better than what is around "
        "it. Add a loss, or lower the contrast: beyond 1e8 it hardly changes the field. Or else "
        "the solution is a large constant with a tiny variation. Then subtract that constant from "
        "the data"
    )
    if not equation.fine.is_diffusion:
        causes = (
            "at an eigenfrequency, where nothing fixes a rigid motion, a pressure or a gradient, "
            "or for Maxwell's equations at a very low frequency. Add a Dirichlet condition or a "
            "loss. Far below the first resonance, solve for the quasistatic potential"
        )
    size = f"may be {relative_error:.1g}" if np.isfinite(relative_error) else "cannot be estimated"
    return (
        f"Round-off may have spoiled the solution: its residual is small, but its relative error "
        f"{size}. The matrix may be nearly singular, as {causes}."
    )


def solve_equation(equation: Equation, load: Load, rtol: float) -> np.ndarray:
    """Return the solution at the owned dofs, to a relative residual. Collective."""
    solver, b, c, data = _prepare(equation, load, None)
    return _completed(solver, solver.solve(b, rtol), c, data)


def solve_with_error(
    equation: Equation,
    load: Load,
    rtol: float,
    limit: float,
    petsc_options: Options | None = None,
    always: bool = False,
    bar: tqdm | None = None,
) -> Checked:
    """Do as `solve_equation`, with the check of `solve_and_check`. Collective."""
    solver, b, c, data = _prepare(equation, load, petsc_options)
    solver.bar = bar
    x, error, size, _ = solve_and_check(solver, b, rtol, limit, always)
    of_storing = error_of_storing(equation.fine, x, c, limit)
    return Checked(_completed(solver, x, c, data), error, size + of_storing, of_storing)


def _prepare(
    equation: Equation, load: Load, petsc_options: Options | None
) -> tuple[FineSolver, np.ndarray, np.ndarray, np.ndarray]:
    """Return the solver and the load for x, and at the owned dofs c and the Dirichlet data g.

    With the constant c of `equation.null_space`, the solution is g at the Dirichlet dofs, and
    elsewhere c + x with

        A x = f - c A1 - A (g - c).
    """
    null_space = equation.null_space
    data = equation.boundary_values()
    f, g, c = null_space.take_out(equation.assemble_load(load), data)
    A, diffusion = assemble_matrices(equation)
    b = (f - multiply(A, g)) * ~equation.fixed

    sigma = equation.sigma if isinstance(equation, Diffusion) else None
    solver = FineSolver(FineSystem(A, diffusion, null_space, sigma), petsc_options=petsc_options)
    return solver, b, c[equation.parts.of_dofs], data


def _completed(solver: FineSolver, x: np.ndarray, c: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return the solution, given x and the results of `_prepare`."""
    fine = solver.system.fine
    null_space = solver.system.null_space
    log(fine.comm, f"Solved {fine.size:,} dofs by {solver}.")
    constant = c - null_space.means(x)[null_space.parts.of_dofs]
    return np.where(null_space.fixed, data, x + constant)
