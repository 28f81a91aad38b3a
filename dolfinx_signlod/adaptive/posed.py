"""The problem that `adapt` and `estimate_error` take to other spaces, checked and read once."""

from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.adaptive.conditions import Condition, read_conditions
from dolfinx_signlod.adaptive.elements import with_fitted_data
from dolfinx_signlod.adaptive.layers import Layers
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.equation import Equation
from dolfinx_signlod.equation.rewriting import rewriter_of
from dolfinx_signlod.outputs import functionals
from dolfinx_signlod.sweep.parameters import Parameters, read_parameters

#: The error that `estimate_error`, which has no tolerance, lets wide layers leave in silence.
_USUAL_RTOL = 1e-2


@dataclass(frozen=True, eq=False)
class Posed:
    """The user's problem on the user's mesh. The load and the goal match any `layers` in a."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    conditions: list[Condition]
    periodic: ArrayLike | None
    goal: ufl.Form | None
    parameters: Parameters | None
    trace_degree: int | None
    rtol: float
    layers: Layers | None

    @property
    def forms(self) -> list[ufl.Form]:
        """The bilinear form, the load, and the goal if there is one."""
        return [form for form in (self.a, self.L, self.goal) if form is not None]


def pose(
    equation: Equation,
    a: ufl.Form,
    L: ufl.Form,
    periodic: ArrayLike | None,
    goal: ufl.Form | None,
    values: Mapping[fem.Constant, ArrayLike] | None = None,
    trace_degree: int | None = None,
    rtol: float = 0,
) -> Posed:
    """Check the arguments that `equation` has not, and warn of what is in doubt. Collective."""
    V = equation.fine.user_space
    L = forms.symbolic_load(L, V)
    forms.compile_form(L, V, [1])  # for its checks
    if goal is not None:
        functionals.check_functional(goal, V, "goal")
    parameters = None if values is None else read_parameters(equation.fine.comm, values, [a, L])
    conditions = read_conditions(equation, list(parameters.values) if parameters else [])

    rewriter = rewriter_of(a)
    layers = rewriter if isinstance(rewriter, Layers) else None
    if layers is not None:
        layers.check_data([L] if goal is None else [L, goal], rtol or _USUAL_RTOL)
    a = with_fitted_data(a)
    L = prepared(L, layers, rtol, is_goal=False)
    goal = None if goal is None else prepared(goal, layers, rtol, is_goal=True)
    return Posed(V, a, L, conditions, periodic, goal, parameters, trace_degree, rtol, layers)


def prepared(form: ufl.Form, layers: Layers | None, rtol: float, is_goal: bool) -> ufl.Form:
    """Return a load or a goal of the user as it is carried to other spaces. Collective."""
    form = with_fitted_data(form)
    return form if layers is None else layers.rewritten(form, rtol, is_goal)
