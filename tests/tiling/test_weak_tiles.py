"""`TiledSolution.evaluate` warns of a value that the error of the field spoils."""

import numpy as np
import pytest
from dolfinx import fem
from support.expectations import with_warnings
from support.meshes import box
from support.problems import cellwise
from support.tilings import reference
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from cases.tile_kinds import Kind, forms_of, inside

IS_DISC = inside([(0.5, 0.45, 0.3)])


def test_the_energy_in_a_screened_tile_is_right_or_warned_of():
    domain = box(8)
    plain = Kind(domain, lambda x: np.where(IS_DISC(x), 5, 1))
    kinds = [plain, Kind(domain, lambda x: 1, c=lambda x: 100)]
    layout = np.zeros((7, 7), int)
    layout[2:5, 2:5] = 1
    layout[3, 3] = 0
    data = {"boundary_values": lambda x: x[0]}
    _, fine = reference(kinds, 1, layout, **data)
    glued = fine.function_space.mesh
    in_centre = cellwise(glued, lambda x: abs(x[:2] - 3.5).max(axis=0) < 0.5)
    exact = fem.assemble_scalar(fem.form(in_centre * inner(grad(fine), grad(fine)) * dx))

    forms, loads = forms_of(kinds, 1)
    energies = [inner(grad(u), grad(v)) * dx for v, u in (a.arguments() for a in forms)]
    tiling = signlod.Tiling(forms, layout)
    rough = tiling.solve(loads, rtol=0.03, **data)
    values, (message,) = with_warnings(lambda: rough.evaluate(energies))
    assert abs(values[3, 3] / exact - 1) > 1
    assert "(3, 3)" in message
    values = tiling.solve(loads, rtol=1e-9, **data).evaluate(energies)
    assert values[3, 3] == pytest.approx(exact, rel=1e-2, abs=0)


def test_a_value_that_cancels_within_a_tile_gets_no_warning():
    (a,), loads = forms_of([Kind(box(8), lambda x: np.where(IS_DISC(x), 20, 1))], 1)
    solution = signlod.Tiling([a], np.zeros((6, 5), int)).solve(
        loads, boundary_values=lambda x: x[0]
    )
    slope = a.arguments()[1].dx(1)
    assert abs(solution.evaluate([slope * dx])).min() < 1e-3
    assert abs(solution.evaluate([abs(slope) * dx])).min() > 0.05
