"""`Sweep` against direct solutions in extended precision: its fields, errors and outputs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from dolfinx import fem
from hypothesis import strategies as st

import dolfinx_signlod as signlod
from search.direct import Direct
from search.draws import decades
from search.equations import Equation, Forms, equations
from search.samples import SAMPLED, sampling_error
from search.verdict import ABOUT_THE_MESH, Verdict, watch

#: The manual promises this times `rtol` for a functional.
_FOR_FUNCTIONALS = 10
#: This many values are compared.
_COMPARED = 6
#: An estimate below this fraction of `rtol` only says that the error is negligible.
_NEGLIGIBLE = 0.03
#: The direct solution has an error of about this times the contrast.
_EXTENDED_ROUND_OFF = 1e-18


@dataclass(frozen=True)
class Problem:
    """An equation, whose Constants run from their drawn values to a multiple of them."""

    equation: Equation
    contrast_ratio: float
    frequency_ratio: float
    count: int
    rtol: float
    is_load_compiled: bool = False


@st.composite
def problems(draw: st.DrawFn) -> Problem:
    """Draw a problem."""
    equation = draw(equations())
    ratios = st.sampled_from([1.0, 2.0, 0.5]) | decades(-4, 4)
    contrast_ratio = draw(ratios)
    frequency_ratio = min(draw(ratios), 12 / equation.frequency) if equation.frequency else 1.0
    count = draw(st.sampled_from([20, 3, 60]))
    rtol = draw(st.sampled_from([1e-4, 1e-2, 1e-6]))
    return Problem(equation, contrast_ratio, frequency_ratio, count, rtol, draw(st.booleans()))


def check(problem: Problem) -> Iterator[Verdict]:
    """Judge the sweep by its worst value."""
    forms = Forms(problem.equation)
    steps = np.linspace(0, 1, problem.count)
    values = {forms.contrast: forms.contrast.value * problem.contrast_ratio**steps}
    if problem.equation.frequency:
        values[forms.k] = forms.k.value * problem.frequency_ratio**steps
    L = fem.form(forms.L) if problem.is_load_compiled else forms.L
    sweep, said = outcome = watch(
        lambda: signlod.Sweep(forms.a, L, values, rtol=problem.rtol, **forms.conditions),
        unheeded=ABOUT_THE_MESH,
    )

    direct = Direct(forms)
    exact = {}
    for i in np.unique(np.linspace(0, problem.count - 1, _COMPARED).astype(int)).tolist():
        for swept, own_values in values.items():
            swept.value = own_values[i]
        if (solution := direct.solve()) is None:
            return
        exact[i] = solution
    if sweep is None:
        yield Verdict("Sweep", np.nan, problem.rtol, said)
        return

    errors = {i: direct.error(sweep.u(i), solution) for i, solution in exact.items()}
    yield outcome.verdict("Sweep", problem.rtol, lambda _: max(errors.values()))
    if said:
        return
    if hasattr(sweep, "errors"):  # older commits have none
        of_reference = _EXTENDED_ROUND_OFF * np.abs(values[forms.contrast])
        estimates = np.maximum(sweep.errors, _NEGLIGIBLE * problem.rtol + of_reference)
        worst = max(errors, key=lambda i: errors[i] / estimates[i])
        yield Verdict("Sweep.errors", errors[worst], estimates[worst])
    if hasattr(sweep, "sample"):
        yield Verdict(
            "Sweep.sample", sampling_error(sweep.u(-1), lambda x: sweep.sample(x)[-1]), SAMPLED
        )
    for goal in forms.goals:
        if (right := _functionals(goal, list(exact.values()))) is not None:
            results, said = watch(partial(sweep.evaluate, goal))
            error = np.nan if results is None else np.abs(results[list(exact)] / right - 1).max()
            yield Verdict("Sweep.evaluate", error, _FOR_FUNCTIONALS * problem.rtol, said)


def _functionals(goal: ufl.Form, fields: list[np.ndarray]) -> np.ndarray | None:
    """Return a functional of each field, or None if it is lost in the round-off of one of them."""
    u = fem.Function(goal.arguments()[0].ufl_function_space())
    functional = fem.form(ufl.replace(goal, dict.fromkeys(goal.arguments(), u)))

    def of_field(values: np.ndarray) -> complex:
        u.x.array[:] = values
        return fem.assemble_scalar(functional)

    noise = 1e-13 * np.random.default_rng(0).random(len(u.x.array))
    right = np.array([of_field(field) for field in fields])
    disturbed = np.array([of_field(field + noise * np.abs(field).max()) for field in fields])
    return right if (np.abs(disturbed - right) < 1e-6 * np.abs(right)).all() else None
