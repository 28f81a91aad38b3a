"""Comparing a solution with that of the next degree.

A residual alone does not see how a plasmon amplifies an error. So the estimate is the difference
from the solution w of the next degree, on the same mesh. At a corner with the exponent λ, w is not
much better than u of the degree p. It removes a share of only about

    1 - (p / (p + 1))^(4 |λ|)

of the error of an energy, and the difference is divided by that share. The same goes for a layer
that is thinner than a cell. A mesh that is too coarse for a wave has the error 1.

Where the error arises is told by the residual r of u in the richer space, which needs no strong
form. With the energy matrix E, a dof has the indicator |r_i|² / E_ii. For a goal, the root of that
is multiplied by how badly V holds the solution z of the goal's adjoint problem there.

w is found with finer quadrature rules than u, so the difference holds the error of u's rules too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.adaptive import lengths
from dolfinx_signlod.adaptive.features import cut_cells
from dolfinx_signlod.adaptive.goal import Goal
from dolfinx_signlod.adaptive.unfitted import energies, unseen_energies
from dolfinx_signlod.base import ROUND_OFF
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.equation.sectors import exponents_at
from dolfinx_signlod.fine.assembler import assemble_matrices
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.size import require_room_for_factors
from dolfinx_signlod.fine.system import FineSystem
from dolfinx_signlod.outputs import functionals

#: The relative residual for w - u and for z. A plasmon may amplify it a hundred times.
_RTOL = 1e-4
#: The next degree is taken to remove at least this share of the error. With λ = 0 it would be none.
_LEAST_REMOVED = 1e-8
#: The indicators of the field count this much beside those of a goal, whose z may miss a part.
_OF_FIELD = 0.03
#: The λ of a cell that a jump of a coefficient runs through. The error of the energy goes as h / p.
_OF_CUT_CELL = 1 / 4


class Comparison(NamedTuple):
    """A solution beside that of the next degree."""

    error: float
    shares: np.ndarray  # of each owned cell in the error; they add up to 1, unless all are 0
    exponents: np.ndarray  # λ, by (owned cell, corner)
    value: complex  # the goal for the next degree
    term_sizes: float  # about the size of the terms that this was added up from


def compare(
    richer: Equation, a: ufl.Form, load: Load, u: fem.Function, goal: Goal | None
) -> Comparison:
    """Solve the equation of the next degree, whose form is `a`, and compare u. Collective."""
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

    if isinstance(richer, Diffusion):
        diagonal = solver.system.E.getDiagonal().array_r.real
        at_dofs = np.abs(r) ** 2 / diagonal + np.abs(start - given) ** 2 * diagonal
        indicators = _by_cell(fine, at_dofs)
        shares = _shares(fine, indicators / richer.sigma.moduli)
        may_be_singular = _may_be_singular(richer)
        exponents = exponents_at(richer.sigma, may_be_singular)[richer.fine.cell_corners]
        phases = lengths.phases(richer.sigma)
        may_have_layer = may_be_singular[richer.fine.cell_corners].any(axis=1)
    else:  # there is no σ to weigh a residual with, or to tell the exponent of a corner
        shares = _shares(fine, np.abs(fine.squared_norms(fine.function(w - given))))
        exponents = np.ones((len(shares), geometry.num_corners(fine.V.mesh)))
        phases = np.zeros(len(shares))
        may_have_layer = np.zeros(len(shares), dtype=bool)
    is_cut = cut_cells(a, fine.V.mesh)
    is_unfitted = fine.comm.allreduce(int(is_cut.any()))
    slowest = np.abs(exponents).min(axis=1)
    slowest = np.where(is_cut, np.minimum(slowest, _OF_CUT_CELL), slowest)
    degree = u.ufl_element().embedded_superdegree
    removed = 1 - (degree / fine.degree) ** (4 * slowest)
    removed = np.minimum(removed, lengths.share_of_layer(phases * may_have_layer, fine.degree))
    removed = np.maximum(removed, _LEAST_REMOVED)
    if fine.comm.allreduce(int((is_blind := lengths.misses_waves(phases, degree)).any())):
        return Comparison(1.0, _shares(fine, 1.0 * is_blind), exponents, 0j, 0)
    unseen = np.zeros(len(shares))  # the relative error of the energy that no degree sees
    if is_unfitted and isinstance(richer, Diffusion):
        unseen = unseen_energies(richer, is_cut, _shares(fine, energies(richer, w, w)))

    def by_field() -> Comparison:
        term_sizes = fine.norm(w * _zigzag(len(w)))
        error = relative(fine.norm(w - given), fine.norm(w), term_sizes)
        parts = error**2 * shares / removed + unseen
        error = float(fine.comm.allreduce(parts.sum())) ** 0.5
        return Comparison(error, _shares(fine, parts), exponents, 0j, 0)

    if goal is None:
        return by_field()
    better = fine.function(w)
    value = functionals.assemble(goal.richer, better)
    if value == 0 and goal.may_jump:  # such as the area of a hot spot that no point has hit yet
        return by_field()
    if fine.is_diffusion:
        j = goal.derivative(fine, better)
        term_sizes = fine.comm.allreduce(np.abs(j) @ np.abs(w))
        z = _solve_adjoint(solver, null_space.balanced(j) * ~richer.fixed)
        in_V = u.copy()
        in_V.interpolate(fine.function(z))
        missed = _by_cell(fine, np.abs(z - lifted(in_V, fine)) ** 2 * diagonal)
        shares = _shares(fine, np.sqrt(indicators * missed)) + _OF_FIELD * _shares(fine, indicators)
    else:
        term_sizes = abs(functionals.assemble(goal.richer, fine.function(w * _zigzag(len(w)))))
    defects = goal.quadrature_errors(u, fine)
    shares = _shares(fine, shares + ROUND_OFF * _shares(fine, defects))  # for an exact field
    parts = abs(functionals.assemble(goal.own, u) - value) * shares / removed
    if is_unfitted and isinstance(richer, Diffusion):
        # z alone would miss a goal that is an energy, for which it is 0.
        weighted = unseen_energies(richer, is_cut, energies(richer, w, z))
        parts += np.maximum(weighted, abs(value) * unseen)
    # The errors of the goal's rule may cancel on this mesh by chance, so they count as noise too.
    parts += fine.comm.allreduce(defects @ defects) ** 0.5 * _shares(fine, defects)
    error = relative(fine.comm.allreduce(parts.sum()), abs(value), term_sizes)
    return Comparison(error, _shares(fine, parts), exponents, value, term_sizes)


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
    return float(difference / max(size, ROUND_OFF * difference))


def _zigzag(count: int) -> np.ndarray:
    """Return values of the size 1 whose gradient is as large as that of their round-off."""
    return np.random.default_rng(0).uniform(-1, 1, count)


def _by_cell(fine: FineSpace, values: np.ndarray) -> np.ndarray:
    """Share out real values at the owned dofs to the cells around them."""
    counts = fine.sum_at_dofs(np.ones(len(fine.volumes)))
    return (fine.with_ghosts(values) / np.maximum(counts, 1))[fine.cell_dofs].sum(axis=1)


def _shares(fine: FineSpace, values: np.ndarray) -> np.ndarray:
    """Scale values on the owned cells so that they add up to 1, unless all are 0."""
    return values / (fine.comm.allreduce(values.sum()) or 1)


def _may_be_singular(equation: Diffusion) -> np.ndarray:
    """Mark the local dofs that lie on the boundary, or at which σ jumps."""
    fine = equation.fine
    sigma = equation.sigma
    counts = np.maximum(fine.sum_at_dofs(np.ones(len(fine.volumes))), 1)
    means, squares = (fine.sum_at_dofs(np.log(sigma.moduli) ** n) / counts for n in (1, 2))
    jumps = squares - means**2 > 0.1  # a ratio of about 2, which leaves λ above 3/4
    return jumps | fine.on_boundary() | sigma.interface_dofs


def _solve_adjoint(solver: FineSolver, j: np.ndarray) -> np.ndarray:
    """Return the z with Aᵀ z = j, up to a constant where that is held weakly."""
    system = solver.system
    if system.is_symmetric:
        return solver.solve(j, _RTOL)
    transposed = system.A.copy().transpose()
    A1 = multiply(transposed, np.ones(len(j))) * ~system.null_space.fixed
    held = replace(system.null_space, A1=A1, AT1=A1, stiffness=0 * system.null_space.stiffness)
    return FineSolver(FineSystem(transposed, system.E.copy(), held)).solve(j, _RTOL)
