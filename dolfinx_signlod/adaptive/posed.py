"""The user's problem for `adapt` and `estimate_error`, checked and read once."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.adaptive.conditions import read_conditions
from dolfinx_signlod.adaptive.elements import with_fitted_data
from dolfinx_signlod.adaptive.layers import Layers
from dolfinx_signlod.adaptive.measures import entity_dimension
from dolfinx_signlod.base import SCALAR, SignLODError, require_same, warn
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.equation import Equation
from dolfinx_signlod.outputs import functionals
from dolfinx_signlod.sweep.parameters import Parameters, read_parameters

#: `estimate_error` has no tolerance. It warns if wide layers may leave an error above this one.
_USUAL_RTOL = 1e-2


class _OneValue(Parameters):
    """The spectrum of a problem without `values`. It has one entry, which sets no Constant."""

    count = 1
    naming = Parameters.at  # an error message need not say which value it is about


class Posed:
    """The problem on the user's mesh. The load and the goal are stretched like any layers."""

    def __init__(
        self,
        equation: Equation,
        a: ufl.Form,
        L: ufl.Form,
        periodic: ArrayLike | None,
        goal: ufl.Form | None,
        values: Mapping[fem.Constant, ArrayLike] | None = None,
        trace_degree: int | None = None,
        rtol: float = 0,
    ) -> None:
        """Check the arguments that `equation` has not, and warn of doubtful data. Collective."""
        comm = equation.fine.comm
        self.V = V = equation.fine.user_space
        self.periodic = periodic
        self.trace_degree = trace_degree
        self.rtol = rtol
        require_same(comm, (goal is None, values is None), "goal or values")
        L = _checked_load(L, V)
        if goal is not None:
            functionals.check_functional(goal, V, "goal")
        self.parameters = _OneValue({}) if values is None else read_parameters(comm, values, [a, L])
        self.conditions = read_conditions(equation, list(self.parameters.values))

        dim = equation.fine.dim
        if any(entity_dimension(V.mesh, i.integral_type()) < dim - 1 for i in a.integrals()):
            warn(
                "a has a term at a point, or in 3D along a line. Its effect fades as the mesh is "
                "refined, so slowly that no estimate sees it. The true solution is the one without "
                "that term. Spread the term over a facet or a cell of the object's real size."
            )

        self.a = with_fitted_data(a)
        self.L = with_fitted_data(L)
        self.goal = None if goal is None else with_fitted_data(goal)
        self.rewriter = layers = equation.rewriter
        if isinstance(layers, Layers):
            layers.check_data([L] if goal is None else [L, goal], rtol or _USUAL_RTOL)
            self.L = layers.rewritten(self.L, rtol)
            self.goal = None if goal is None else layers.rewritten(self.goal, rtol, is_goal=True)
        self.forms = [form for form in (self.a, self.L, self.goal) if form is not None]


def _checked_load(L: ufl.Form, V: fem.FunctionSpace) -> ufl.Form:
    """Return the load as a UFL form with at least one integral. Collective."""
    if isinstance(L, fem.Form):
        raise SignLODError(
            "L must be a UFL form. The estimate assembles the load again with elements of the next "
            "degree, and a compiled form holds code for its own element only. Pass the form that "
            "you gave to fem.form."
        )
    forms.compile_form(L, V, [1])  # for its checks
    if isinstance(L, ufl.ZeroBaseForm):
        (v,) = L.arguments()
        return ufl.inner(fem.Constant(V.mesh, np.zeros(v.ufl_shape, SCALAR)), v) * ufl.dx
    return L
