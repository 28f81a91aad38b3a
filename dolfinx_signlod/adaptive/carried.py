"""The user's problem in another space, and its solutions there for each value of the spectrum."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from dolfinx import fem

from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.adaptive.posed import Posed
from dolfinx_signlod.base import SCALAR
from dolfinx_signlod.equation.equation import Equation
from dolfinx_signlod.equation.reader import read_equation
from dolfinx_signlod.fine.one_load import solve_equation
from dolfinx_signlod.sweep.problem import SweptProblem, read_swept_problem
from dolfinx_signlod.sweep.solving import Swept, solve_all
from dolfinx_signlod.sweep.troubles import warn_of_misses
from dolfinx_signlod.sweep.vectors import Affine

#: The relative residual of a solve. It is small because a goal can cancel many digits, as it does
#: for a good conductor.
_RTOL = 1e-11
#: The inner sweep's tolerance, as a fraction of `rtol`.
_SWEEP_FRACTION = 1e-3


class CarriedProblem:
    """The problem in a space W of a new mesh or of a higher degree. All methods are collective.

    Attributes:
        a: The bilinear form on W.
        load: The load on W.
        goal: The goal on W, or None.
        parameters: The values of the Constants in these forms.
        fine: W as a `FineSpace`.
    """

    def __init__(self, posed: Posed, carrier: Carrier, W: fem.FunctionSpace) -> None:
        self.a = a = carrier.form(posed.a, W)
        L = carrier.form(posed.L, W)
        self.goal = None if posed.goal is None else carrier.form(posed.goal, W, is_goal=True)
        self.parameters = parameters = carrier.parameters(posed.parameters)
        equation = read_equation(a, carrier.conditions(posed.conditions, W), posed.periodic)
        rise = W.ufl_element().embedded_superdegree - posed.V.ufl_element().embedded_superdegree
        trace_degree = posed.trace_degree and posed.trace_degree + rise
        if parameters.values:
            self._problem = read_swept_problem(equation, a, L, parameters.values, trace_degree)
        else:
            equation = equation.with_trace(trace_degree)
            self._problem = SweptProblem(equation, a, equation.compile_load(L), parameters)
        self.load = self._problem.load
        self.fine = self._problem.fine
        self._rtol = _SWEEP_FRACTION * posed.rtol
        self._equations: dict[int, Equation] = {}
        self._solutions: dict[int, np.ndarray] = {}

    @contextmanager
    def at(self, i: int) -> Iterator[Equation]:
        """Give the Constants their i-th values within a block, and yield the equation for them."""
        with self.parameters.naming(i):
            if i not in self._equations:
                self._equations[i] = self._problem.equation.reread()
            yield self._equations[i]

    def solution(self, i: int) -> np.ndarray:
        """Return the solution for the i-th value at the owned dofs, by a solve of its own."""
        if i not in self._solutions:
            with self.at(i) as equation:
                self._solutions[i] = solve_equation(equation, self.load, _RTOL)
        return self._solutions[i]

    @cached_property
    def sweep(self) -> Swept:
        """The solutions for all values, from a reduced basis."""
        return solve_all(self._problem, self._rtol, progress=False)

    def all_solutions(self) -> Affine:
        """Return the solutions for all values, and warn of any that could not be computed."""
        if self.parameters.count == 1:
            return Affine(np.ones((1, 1), SCALAR), self.solution(0)[None])
        warn_of_misses(self._problem, self.sweep, self._rtol)
        return self.sweep.fields
