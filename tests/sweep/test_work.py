"""How much a sweep assembles and factorizes, and what it falls back on."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from support.expectations import SOLVED_ALONE, rough_mesh
from support.marks import complex_only, slow, slow_after
from support.meshes import box, scattered
from support.norms import h1_error
from support.problems import cellwise, constant
from support.swept import COUNT, METAL, Medium, absorbing_layer, check_sweep
from ufl import dx, inner


def routes_taken(log):
    """The route of each solver that the sweeps so far have set up."""
    return re.findall(r"The route (\w+) for the value", log())


@slow_after(1)
@pytest.mark.parametrize(
    ("domain", "degree"),
    [(lambda: scattered(12), 2), (lambda: box(8, "tetrahedron"), 1)],
    ids=["scattered-Q2", "3D"],
)
@rough_mesh
def test_a_quasistatic_spectrum_takes_one_factorization(domain, degree, reduced_only, log):
    m = Medium(domain(), degree)
    check_sweep(m, m.sweep(rtol=1e-7), rtol=1e-7)
    assert routes_taken(log) == ["direct"]


@complex_only
@pytest.mark.parametrize("factor", [1, -1, 1j])
@pytest.mark.parametrize("loss", [0.2j, -0.2j])
@rough_mesh
def test_the_first_factors_have_more_loss(factor, loss, reduced_only, damped_diagonals):
    m = Medium(box(5, "tetrahedron"))
    m.values[m.eps] = -np.geomspace(1, 16, 41) + loss
    m.problem.a = constant(m.problem.V.mesh, factor) * m.sigma * m.stiffness * dx
    check_sweep(m, m.sweep())

    m.eps.value = -4 + loss + 3j * np.sign(loss.imag)  # the middle is 3 from the nearer end
    expected = assemble_matrix(fem.form(m.problem.a))
    expected.assemble()
    np.testing.assert_allclose(damped_diagonals, [expected.getDiagonal().array], rtol=1e-10)


@slow
@rough_mesh
def test_without_room_for_factors(multigrid_only, reduced_only):
    m = Medium(box(8, "hexahedron"))
    check_sweep(m, m.sweep())


@rough_mesh
def test_a_large_problem_in_3d_is_factorized_only_for_many_values(dofs_per_krylov_step, log):
    dofs_per_krylov_step(1)
    m = Medium(box(8, "hexahedron"))
    m.values[m.eps] = METAL[[0, 10]]
    few = m.sweep(rtol=1e-6)
    assert set(routes_taken(log)) == {"multigrid"}
    for i in (0, 1):
        m.set(i)
        assert h1_error(few.u(i), m.problem.fine_solution()) < 1e-6
    m.values[m.eps] = METAL
    m.sweep()
    assert routes_taken(log).count("direct") == 1


@slow
@rough_mesh
def test_a_smooth_form_is_not_assembled_for_every_value(
    reduced_only, forbid_assembling_every_value
):
    m = Medium(box(24))
    absorbing_layer(m)
    check_sweep(m, m.sweep())


@rough_mesh
def test_a_dependence_that_the_probe_misses_is_found(reduced_only, few_probed_cells):
    m = Medium(box(24))
    spot = cellwise(m.problem.V.mesh, lambda x: 1.0 * (np.hypot(x[0] - 0.9, x[1] - 0.1) < 0.03))
    m.problem.a += 1e3 * spot * ufl.exp(m.k * m.x[0]) * inner(m.u, m.v) * dx
    m.values[m.k] = 1.0 * (np.arange(COUNT) == 7)
    check_sweep(m, m.sweep())


@slow
def test_a_moving_interface_is_solved_value_by_value(log):
    m = Medium(box(48, "quadrilateral"))
    sigma = ufl.conditional(m.x[0] < ufl.real(m.k), 50, 1)
    m.problem.a = sigma * m.stiffness * dx
    m.values = {m.k: np.arange(2, 46) / 48}
    sweep = m.sweep()
    assert log().count(SOLVED_ALONE) == len(sweep)
    check_sweep(m, sweep, rtol=1e-9)
