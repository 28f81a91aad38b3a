"""The user's problem for `adapt` and `estimate_error`, checked and read once."""

from collections.abc import Mapping
from dataclasses import dataclass

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.adaptive.conditions import Condition, read_conditions
from dolfinx_signlod.adaptive.elements import with_fitted_data
from dolfinx_signlod.adaptive.layers import Layers
from dolfinx_signlod.base import SignLODError, require_same
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.equation import Equation
from dolfinx_signlod.equation.rewriting import rewriter_of
from dolfinx_signlod.outputs import functionals
from dolfinx_signlod.sweep.parameters import Parameters, read_parameters

#: `estimate_error` has no tolerance. It warns if wide layers may leave an error above this one.
_USUAL_RTOL = 1e-2


class _OneValue(Parameters):
    """The spectrum of a problem without `values`. It has one entry, which sets no Constant."""

    count = 1
    naming = Parameters.at  # an error message need not say which value it is about


@dataclass(frozen=True, eq=False)
class Posed:
    """The problem on the user's mesh. The load and the goal are stretched like any `layers`."""

    V: fem.FunctionSpace
    a: ufl.Form
    L: ufl.Form
    conditions: list[Condition]
    periodic: ArrayLike | None
    goal: ufl.Form | None
    parameters: Parameters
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
    """Check the arguments other than those of `equation`, and warn of doubtful data. Collective."""
    V = equation.fine.user_space
    comm = equation.fine.comm
    require_same(comm, (goal is None, values is None), "goal or values")
    if isinstance(L, fem.Form):
        raise SignLODError(
            "L must be a UFL form. The estimate assembles the load again with elements of the next "
            "degree, and a compiled form holds code for its own element only. Pass the form that "
            "you gave to fem.form."
        )
    L = forms.symbolic_load(L, V)
    forms.compile_form(L, V, [1])  # for its checks
    if goal is not None:
        functionals.check_functional(goal, V, "goal")
    parameters = _OneValue({}) if values is None else read_parameters(comm, values, [a, L])
    conditions = read_conditions(equation, list(parameters.values))

    rewriter = rewriter_of(a)
    layers = rewriter if isinstance(rewriter, Layers) else None
    if layers is not None:
        layers.check_data([L] if goal is None else [L, goal], rtol or _USUAL_RTOL)
    a = with_fitted_data(a)
    L = with_fitted_data(L)
    goal = None if goal is None else with_fitted_data(goal)
    if layers is not None:
        L = layers.rewritten(L, rtol)
        goal = None if goal is None else layers.rewritten(goal, rtol, is_goal=True)
    return Posed(V, a, L, conditions, periodic, goal, parameters, trace_degree, rtol, layers)
