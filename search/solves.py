"""`solve` against the direct solution in extended precision."""

from collections.abc import Iterator
from dataclasses import dataclass

from hypothesis import strategies as st

import dolfinx_signlod as signlod
from search.direct import Direct
from search.equations import Equation, Forms, equations
from search.verdict import ABOUT_THE_MESH, Verdict, watch

#: The error that the manual promises for the default `rtol`.
_PROMISED = 1e-4
_ITERATIVE = {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-9, "ksp_gmres_restart": 300}
_ITERATIVE |= {"pc_factor_zeropivot": 1e-300}  # whose default depends on the units


@dataclass(frozen=True)
class Problem:
    """An equation, and whether the user brings an iterative solver."""

    equation: Equation
    is_iterative: bool = False


@st.composite
def problems(draw: st.DrawFn) -> Problem:
    """Draw a problem."""
    equation = draw(equations())
    return Problem(equation, equation.is_scalar and draw(st.integers(0, 3)) == 3)


def check(problem: Problem) -> Iterator[Verdict]:
    """Judge the solution."""
    forms = Forms(problem.equation)
    direct = Direct(forms)
    if (exact := direct.solve()) is None:
        return
    options = _ITERATIVE if problem.is_iterative else None
    outcome = watch(
        lambda: signlod.solve(forms.a, forms.L, petsc_options=options, **forms.conditions),
        unheeded=ABOUT_THE_MESH,
    )
    yield outcome.verdict("solve", _PROMISED, lambda u: direct.error(u, exact))
