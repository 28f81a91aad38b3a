"""Estimating the error of a solution u by comparing it with the solution w of the next degree.

A residual alone does not show how much a plasmon amplifies an error, so the estimate is based on
the difference w - u. That is divided by the fraction of the error that the next degree removes,
which `convergence.py` predicts. w is computed with finer quadrature rules than u, so the difference
includes the quadrature error of u. A mesh that is too coarse for a wave gets the error 1.

The residual r of u in the richer space shows where the error arises, and needs no strong form. The
dof i has the indicator |r_i|² / E_ii, where E is the matrix of the energy. For a goal, the square
root of the indicator is weighted with the local interpolation error of the adjoint solution z.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.adaptive import goal as goals
from dolfinx_signlod.adaptive.carried import CarriedProblem
from dolfinx_signlod.adaptive.convergence import predict_convergence
from dolfinx_signlod.adaptive.features import cut_cells
from dolfinx_signlod.adaptive.unfitted import energies, unseen_energies
from dolfinx_signlod.base import ROUND_OFF
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.fine.assembler import assemble_matrices
from dolfinx_signlod.fine.factorization import require_room_for_factors
from dolfinx_signlod.fine.routes import FineSolver
from dolfinx_signlod.fine.system import FineSystem
from dolfinx_signlod.outputs import functionals

#: The relative residual of the solves for w - u and for z. A plasmon may amplify it 100 times.
_RTOL = 1e-4
#: The weight of the field's indicators beside those of a goal. They cover regions where z is 0.
_FIELD_WEIGHT = 0.03


class Comparison(NamedTuple):
    """The result of comparing a solution with the next degree."""

    error: float  # relative
    shares: np.ndarray  # the fraction of it in each owned cell; they add up to 1, or are all 0
    exponents: np.ndarray  # λ, by (owned cell, corner)
    value: complex = 0j  # the goal, by the next degree
    term_sizes: float = 0  # about the size of the terms that `value` is the sum of


def compare(richer: CarriedProblem, i: int, u: fem.Function, goal: ufl.Form | None) -> Comparison:
    """Estimate the error of u for the i-th value, or that of a goal on its space. Collective."""
    with richer.at(i) as equation:
        pair = _TwoDegrees(richer, equation, u)
        exponents, _, misses_wave = pair.convergence
        if richer.fine.comm.allreduce(int(misses_wave.any())):
            return Comparison(1.0, _shares(richer.fine, 1.0 * misses_wave), exponents)
        return pair.of_field() if goal is None else pair.of_goal(goal, richer.goal)


class _TwoDegrees:
    """A solution u, and the solution w of the next degree. All methods are collective."""

    def __init__(self, richer: CarriedProblem, equation: Equation, u: fem.Function) -> None:
        """Solve for w, starting from u. `equation` is the richer one, for the present value."""
        self._equation = equation
        self._fine = fine = equation.fine
        self._u = u
        null_space = equation.null_space
        given = lifted(u, fine)
        start = np.where(equation.fixed, equation.boundary_values(), given)
        f = equation.assemble_load(richer.load)
        null_space.take_out(f, np.zeros(len(f)))  # this refuses an incompatible load
        require_room_for_factors(fine)
        A, E = assemble_matrices(equation)
        r = null_space.balanced(f - multiply(A, start)) * ~equation.fixed
        self._solver = FineSolver(FineSystem(A, E, null_space))
        w = start + self._solver.solve(r, _RTOL)
        self._w = w - null_space.means(w)[equation.parts.of_dofs]
        self._difference = self._w - given

        if isinstance(equation, Diffusion):
            self._diagonal = diagonal = self._solver.system.E.getDiagonal().array_r.real
            at_dofs = np.abs(r) ** 2 / diagonal + np.abs(start - given) ** 2 * diagonal
            self._indicators = _by_cell(fine, at_dofs)
            squares = self._indicators / equation.sigma.moduli
        else:  # there is no σ to weight a residual with
            squares = np.abs(fine.squared_norms(fine.function(self._difference)))
        self._field_shares = _shares(fine, squares)

        self._is_cut = is_cut = cut_cells(richer.a, fine.V.mesh)
        degree = u.ufl_element().embedded_superdegree
        self.convergence = predict_convergence(equation, degree, is_cut)
        self._is_unfitted = fine.comm.allreduce(int(is_cut.any()))
        self._unseen = np.zeros(len(is_cut))  # the relative error in the energy that no degree sees
        if self._is_unfitted and isinstance(equation, Diffusion):
            fractions = _shares(fine, energies(equation, self._w, self._w))
            self._unseen = unseen_energies(equation, is_cut, fractions)

    def of_field(self) -> Comparison:
        """Estimate the error of the field."""
        fine = self._fine
        exponents, removed, _ = self.convergence
        term_sizes = fine.norm(_scrambled(self._w))
        seen = _relative(fine.norm(self._difference), fine.norm(self._w), term_sizes)
        squares = seen**2 * self._field_shares / removed + self._unseen
        error = float(fine.comm.allreduce(squares.sum())) ** 0.5
        return Comparison(error, _shares(fine, squares), exponents)

    def of_goal(self, goal: ufl.Form, richer_goal: ufl.Form) -> Comparison:
        """Estimate the error of a goal, which is given on the spaces of u and of w."""
        fine = self._fine
        exponents, removed, _ = self.convergence
        w = fine.function(self._w)
        value = functionals.assemble(richer_goal, w)
        if value == 0 and goals.may_jump(goal):  # such as the area of a hot spot not yet found
            return self.of_field()
        if fine.is_diffusion:
            j = goals.derivative(richer_goal, w, fine)
            term_sizes = fine.comm.allreduce(np.abs(j) @ np.abs(self._w))
            z = self._solve_adjoint(j)
            shares = self._weighted_shares(z)
        else:
            term_sizes = abs(functionals.assemble(richer_goal, fine.function(_scrambled(self._w))))
            shares = self._field_shares
        defects = goals.quadrature_errors(goal, self._u, fine)
        shares = _shares(fine, shares + ROUND_OFF * _shares(fine, defects))  # in case u is exact
        errors = abs(functionals.assemble(goal, self._u) - value) * shares / removed
        if self._is_unfitted and isinstance(self._equation, Diffusion):
            # z alone would miss a goal that is an energy, since z is 0 then.
            products = energies(self._equation, self._w, z)
            weighted = unseen_energies(self._equation, self._is_cut, products)
            errors += np.maximum(weighted, abs(value) * self._unseen)
        # The quadrature errors of the cells may cancel by chance, so their 2-norm is added too.
        errors += fine.comm.allreduce(defects @ defects) ** 0.5 * _shares(fine, defects)
        error = _relative(fine.comm.allreduce(errors.sum()), abs(value), term_sizes)
        return Comparison(error, _shares(fine, errors), exponents, value, term_sizes)

    def _solve_adjoint(self, j: np.ndarray) -> np.ndarray:
        """Solve Aᵀ z = j. Where only a weak term fixes the constant in z, it may be wrong."""
        solver = self._solver
        system = solver.system
        null_space = system.null_space
        if not system.is_symmetric:
            transposed = system.A.copy().transpose()
            A1 = multiply(transposed, np.ones(len(j))) * ~null_space.fixed
            held = replace(null_space, A1=A1, AT1=A1, stiffness=0 * null_space.stiffness)
            solver = FineSolver(FineSystem(transposed, system.E.copy(), held))
        return solver.solve(null_space.balanced(j) * ~null_space.fixed, _RTOL)

    def _weighted_shares(self, z: np.ndarray) -> np.ndarray:
        """Return the indicators for a goal, given its adjoint solution."""
        fine = self._fine
        interpolant = self._u.copy()
        interpolant.interpolate(fine.function(z))
        missed = _by_cell(fine, np.abs(z - lifted(interpolant, fine)) ** 2 * self._diagonal)
        of_goal = _shares(fine, np.sqrt(self._indicators * missed))
        return of_goal + _FIELD_WEIGHT * _shares(fine, self._indicators)


def lifted(u: fem.Function, fine: FineSpace) -> np.ndarray:
    """Interpolate a function of a lower degree to the owned dofs of a space. Collective."""
    result = fine.function(np.zeros(fine.num_owned))
    for part, given in zip(geometry.components(result), geometry.components(u), strict=True):
        part.interpolate(given)
    return forms.owned_values(result, fine)


def _relative(difference: float, size: float, term_sizes: float) -> float:
    """Return difference / size, or 0 if the difference is only round-off of its terms."""
    if difference <= ROUND_OFF * term_sizes:
        return 0.0
    return float(difference / max(size, ROUND_OFF * difference))


def _scrambled(values: np.ndarray) -> np.ndarray:
    """Scale each value at random, so that the terms of a gradient or a goal no longer cancel."""
    return values * np.random.default_rng(0).uniform(-1, 1, len(values))


def _by_cell(fine: FineSpace, values: np.ndarray) -> np.ndarray:
    """Distribute real values at the owned dofs evenly among the cells around each dof."""
    counts = fine.sum_at_dofs(np.ones(len(fine.volumes)))
    return (fine.with_ghosts(values) / np.maximum(counts, 1))[fine.cell_dofs].sum(axis=1)


def _shares(fine: FineSpace, values: np.ndarray) -> np.ndarray:
    """Scale values on the owned cells so that they add up to 1, unless all are 0."""
    return values / (fine.comm.allreduce(values.sum()) or 1)
