"""`estimate_error`: how far a solution is from the true one, and where that arises.

A residual alone does not see how a plasmon amplifies an error. So the estimate is the difference
from the solution w of the next degree, on the same mesh. At a corner with the exponent λ, w is not
much better than u of the degree p. It removes a share of only about

    1 - (p / (p + 1))^(4 |λ|)

of the error of an energy, and the difference is divided by that share.

Where the error arises is told by the residual r of u in the richer space, which needs no strong
form. With the energy matrix E, a dof has the indicator |r_i|² / E_ii. For a goal, the root of that
is multiplied by how badly V holds the solution z of the goal's adjoint problem there.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr

from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.base import ROUND_OFF, SCALAR, SignLODError, on_all_ranks
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.diagnosis import diagnosed
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.equation.reader import Equation, read_any_equation
from dolfinx_signlod.equation.sectors import exponents_at
from dolfinx_signlod.fine.assembler import assemble_matrices
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.size import require_room_for_factors
from dolfinx_signlod.fine.system import FineSystem
from dolfinx_signlod.outputs import functionals

#: The relative residual for w - u and for z. A plasmon may amplify it a hundred times.
_RTOL = 1e-4
#: The next degree is taken to remove at least this share of the error. With λ = 0 it would be none.
_LEAST_REMOVED = 0.1
#: The indicators of the field count this much beside those of a goal, whose z may miss a part.
_OF_FIELD = 0.03


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate_error` returns.

    Attributes:
        error: The estimate of the relative error.
        cells: A DG0 function with the part of `error` that arises in each cell. They add up to it.
    """

    error: float
    cells: fem.Function

    def __repr__(self) -> str:
        return f"Estimate(error={self.error:.2g})"


class Comparison(NamedTuple):
    """A solution beside that of the next degree."""

    error: float
    shares: np.ndarray  # of each owned cell in the error; they add up to 1, unless all are 0
    exponents: np.ndarray  # λ, by (owned cell, corner)
    value: complex  # the goal for the next degree
    term_sizes: float  # about the size of the terms that this was added up from


@one_thread()
def estimate_error(
    a: ufl.Form,
    L: ufl.Form,
    u: fem.Function,
    *,
    bcs: Iterable[fem.DirichletBC] | None = None,
    periodic: ArrayLike | None = None,
    goal: ufl.Form | None = None,
) -> Estimate:
    """Estimate the relative error of a field against the true solution. Collective.

    It solves the problem again with elements of the next degree, and so takes several times as long
    as `solve`. The geometry, the outer wall and all data count as exact.

    Args:
        a: The bilinear UFL form, on any space V.
        L: The linear UFL form, on V.
        u: The field, in V. It may come from any solver.
        bcs: Dirichlet conditions on V or on its subspaces.
        periodic: Lattice vectors, as for `solve`.
        goal: A form in which the trial and the test function stand for the field, as for
            `Sweep.evaluate`. Without one, the error is that of the gradient in L²; for edge
            elements and mixed spaces it is that of the field in L².

    Raises:
        SignLODError: For bad input, or a singular problem.

    Warns:
        AccuracyWarning: If the problem looks ill-posed, and so has no true solution.
    """
    equation = read_any_equation(a, bcs, periodic)
    fine = equation.fine
    V = fine.user_space
    L = forms.symbolic_load(L, V)
    equation.compile_load(L)  # for its checks
    field = forms.owned_values(u, fine)
    with on_all_ranks(fine.comm):
        if not np.isfinite(field).all():
            raise SignLODError("u is NaN or infinite somewhere. Check the solver that gave it.")
    if goal is not None:
        functionals.check_functional(goal, V, "goal")

    carrier = Carrier(V.mesh)
    W = carrier.space(V, rise=True)
    conditions = carrier.conditions(equation.bcs, V, W)
    richer = read_any_equation(carrier.form(a, W), conditions, periodic)
    with diagnosed(equation):
        load = richer.compile_load(carrier.form(L, W))
        comparison = compare(richer, load, fine.function(field), goal)
    PETSc.garbage_cleanup(fine.comm)
    cells = fine.cellwise_function(comparison.error * comparison.shares)
    cells.name = "error"
    cells.x.scatter_forward()
    return Estimate(comparison.error, cells)


def compare(richer: Equation, load: Load, u: fem.Function, goal: ufl.Form | None) -> Comparison:
    """Solve the equation of the next degree, and compare u with that solution. Collective."""
    fine = richer.fine
    null_space = richer.null_space
    given = lifted(u, fine)
    start = np.where(richer.fixed, richer.boundary_values(), given)
    f = richer.assemble_load(load)
    null_space.take_out(f, np.zeros(len(f)))  # which refuses an incompatible load
    require_room_for_factors(fine)
    A, E = assemble_matrices(richer)
    r = null_space.balanced(f - multiply(A, start)) * ~richer.fixed
    solver = FineSolver(FineSystem(A, E, null_space))
    w = start + solver.solve(r, _RTOL)
    w -= null_space.means(w)[richer.parts.of_dofs]
    if not fine.is_scalar:
        return _compare_fields(fine, u, given, w, goal)

    diagonal = solver.system.E.getDiagonal().array_r.real
    indicators = _by_cell(fine, np.abs(r) ** 2 / diagonal + np.abs(start - given) ** 2 * diagonal)
    if goal is None:
        value = 0j
        term_sizes = fine.h1_seminorm(w * _zigzag(len(w)))
        error = relative(fine.h1_seminorm(w - given), fine.h1_seminorm(w), term_sizes)
        shares = _shares(fine, indicators / richer.sigma.moduli)
    else:
        better = fine.function(w)
        value = functionals.assemble(goal, better)
        j = _derivative(richer, goal, better)
        term_sizes = fine.comm.allreduce(np.abs(j) @ np.abs(w))
        error = relative(abs(functionals.assemble(goal, u) - value), abs(value), term_sizes)
        z = _solve_adjoint(solver, null_space.balanced(j) * ~richer.fixed)
        in_V = u.copy()
        in_V.interpolate(fine.function(z))
        missed = _by_cell(fine, np.abs(z - lifted(in_V, fine)) ** 2 * diagonal)
        shares = _shares(fine, np.sqrt(indicators * missed)) + _OF_FIELD * _shares(fine, indicators)
        shares = _shares(fine, shares)

    exponents = exponents_at(richer.sigma, _may_be_singular(richer))[fine.cell_corners]
    removed = 1 - (1 - 1 / fine.degree) ** (4 * np.abs(exponents).min(axis=1))
    shares = shares / np.maximum(removed, _LEAST_REMOVED)
    factor = max(1, fine.comm.allreduce(shares.sum()))
    error *= factor**0.5 if goal is None else factor
    return Comparison(float(error), _shares(fine, shares), exponents, value, term_sizes)


def _compare_fields(
    fine: FineSpace, u: fem.Function, given: np.ndarray, w: np.ndarray, goal: ufl.Form | None
) -> Comparison:
    """Do as `compare` for a problem without a σ. `given` is u in the space of w. Collective.

    The indicator of a cell is its part of ‖w - u‖², and every corner has the exponent 1.
    """
    squares = fine.squared_gradients(fine.function(w - given))
    removed = 1 - (1 - 1 / fine.degree) ** 4
    value = 0j
    if goal is None:
        term_sizes = fine.h1_seminorm(w * _zigzag(len(w)))
        error = (
            relative(fine.h1_seminorm(w - given), fine.h1_seminorm(w), term_sizes) / removed**0.5
        )
    else:
        value = functionals.assemble(goal, fine.function(w))
        term_sizes = abs(functionals.assemble(goal, fine.function(w * _zigzag(len(w)))))
        error = (
            relative(abs(functionals.assemble(goal, u) - value), abs(value), term_sizes) / removed
        )
    exponents = np.ones((len(squares), geometry.num_corners(fine.V.mesh)))
    return Comparison(float(error), _shares(fine, np.abs(squares)), exponents, value, term_sizes)


def lifted(u: fem.Function, fine: FineSpace) -> np.ndarray:
    """Return a function of a lower degree at the owned dofs of a space. Collective."""
    result = fine.function(np.zeros(fine.num_owned))
    for part, given in zip(geometry.components(result), geometry.components(u), strict=True):
        part.interpolate(given)
    return forms.owned_values(result, fine)


def relative(difference: float, size: float, term_sizes: float) -> float:
    """Return a difference over a size. It is 0 if the difference is round-off of the terms."""
    if difference <= ROUND_OFF * term_sizes:
        return 0.0
    return difference / max(size, ROUND_OFF * difference)


def _zigzag(count: int) -> np.ndarray:
    """Return values of the size 1 whose gradient is as large as that of their round-off."""
    return np.random.default_rng(0).uniform(-1, 1, count)


def _by_cell(fine: FineSpace, values: np.ndarray) -> np.ndarray:
    """Share out real values at the owned dofs to the cells around them."""
    counts = fine.sum_at_dofs(np.ones(len(fine.volumes)))
    return (fine.with_ghosts(values) / np.maximum(counts, 1))[fine.cell_dofs].sum(axis=1)


def _shares(fine: FineSpace, values: np.ndarray) -> np.ndarray:
    return values / (fine.comm.allreduce(values.sum()) or 1)


def _may_be_singular(equation: Equation) -> np.ndarray:
    """Mark the local dofs that lie on the boundary, or at which σ jumps."""
    fine = equation.fine
    sigma = equation.sigma
    counts = np.maximum(fine.sum_at_dofs(np.ones(len(fine.volumes))), 1)
    means, squares = (fine.sum_at_dofs(np.log(sigma.moduli) ** n) / counts for n in (1, 2))
    jumps = squares - means**2 > 0.1  # a ratio of about 2, which leaves λ above 3/4
    return jumps | fine.on_boundary() | sigma.interface_dofs


def _derivative(equation: Equation, goal: ufl.Form, w: fem.Function) -> np.ndarray:
    """Return the derivative of a goal at w, in the direction of each basis function.

    The derivative is linear in a real direction φ, as c φ + d·∇φ. UFL would refuse it as a form
    where it holds both φ and its conjugate, so c and d are read off and make a new form.
    """
    direction = w.copy()
    v = ufl.TestFunction(w.function_space)
    derivative = expand_derivatives(ufl.derivative(functionals.of_field(goal, w), w, direction))
    integrals = []
    for integral in derivative.integrals():
        sides = ["+", "-"] if integral.integral_type() == "interior_facet" else [None]
        restricted = apply_restrictions(integral.integrand())
        integrand = _with_test_function(restricted, direction, v, sides)
        if not isinstance(integrand, ufl.classes.Zero):
            integrals.append(integral.reconstruct(integrand=integrand))
    if not integrals:
        return np.zeros(equation.fine.num_owned, SCALAR)
    fine = equation.fine
    j = forms.assemble_vector(forms.compile_form(ufl.Form(integrals), fine.user_space, [1]))
    return fine.restrict(fine.fold(np.nan_to_num(j)))  # |u| has no derivative at 0


def _with_test_function(integrand: Expr, direction: Expr, v: Expr, sides: list[Any]) -> Expr:
    """Return c v̄ + d·∇v̄ for an integrand c φ + d·∇φ, on each of the sides of a facet."""

    def on(side: str | None, w: Expr) -> Expr:
        return w(side) if side else w

    derivatives = [direction, ufl.grad(direction), ufl.grad(ufl.grad(direction))]
    zeros = {on(side, d): ufl.zero(*d.ufl_shape) for side in sides for d in derivatives}
    tests = [v, *ufl.grad(v)]
    units = [(derivatives[0], ufl.as_ufl(1))]
    units += [(derivatives[1], ufl.as_vector(row)) for row in np.eye(len(tests) - 1).tolist()]
    return sum(
        ufl.replace(integrand, zeros | {on(side, d): unit}) * ufl.conj(on(side, test))
        for side in sides
        for test, (d, unit) in zip(tests, units, strict=True)
    )


def _solve_adjoint(solver: FineSolver, j: np.ndarray) -> np.ndarray:
    """Return the z with Aᵀ z = j, up to a constant where that is held weakly."""
    system = solver.system
    if system.is_symmetric:
        return solver.solve(j, _RTOL)
    transposed = system.A.copy().transpose()
    A1 = multiply(transposed, np.ones(len(j))) * ~system.null_space.fixed
    held = replace(system.null_space, A1=A1, AT1=A1, stiffness=0 * system.null_space.stiffness)
    return FineSolver(FineSystem(transposed, system.E.copy(), held)).solve(j, _RTOL)
