"""A sweep of a load that the user has compiled."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.expectations import refused, rough_mesh
from support.meshes import box
from support.norms import h1_error
from support.swept import WAVE_NUMBERS, Medium

import dolfinx_signlod as signlod

pytestmark = rough_mesh


@pytest.mark.parametrize("holds_constant", [False, True])
def test_it_gives_the_fine_solutions(holds_constant):
    m = Medium(box(12))
    problem = m.problem
    m.k.value = 2
    problem.L = ufl.inner(ufl.sin(5 * m.k * m.x[0]), m.v) * ufl.dx
    if holds_constant:
        m.values[m.k] = WAVE_NUMBERS
    sweep = signlod.Sweep(problem.a, fem.form(problem.L), m.values, bcs=problem.bcs)
    for i in (0, 17, 39):
        m.set(i)
        assert h1_error(sweep.u(i), problem.fine_solution()) < 1e-4


def test_a_constant_that_neither_form_holds_is_refused():
    m = Medium(box(4))
    with refused("is in neither a nor L"):
        signlod.Sweep(m.problem.a, fem.form(m.problem.L), {m.k: np.ones(3)}, bcs=m.problem.bcs)
