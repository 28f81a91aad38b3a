"""A space warns if its field or its dissipated power is wrong, and otherwise does not."""

import numpy as np
import pytest
import ufl
from support import COMPLEX
from support.expectations import with_warnings
from support.marks import complex_only, slow, slow_after
from support.media import disc, rough, uniform
from support.meshes import box
from support.norms import h1_error, integral
from support.problems import constant, diffusion, dirichlet, nodal, wavy_load
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


def test_error_where_sigma_is_small_is_seen():
    def channels(x):
        return 10 ** (4 * np.sin(9 * x[0] + 14 * np.sin(5 * x[1])) * np.cos(17 * x[1] + 3 * x[0]))

    problem = diffusion(box(6), box(48), channels)
    problem.bcs = [dirichlet(problem.V, lambda x: x[0], lambda x: abs(x[0] - 0.5) > 0.49)]
    problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    u_h = problem.fine_solution()
    with pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"):
        space = problem.space(interpolation="oswald")
    with pytest.warns(signlod.AccuracyWarning, match="solution should not be trusted"):
        assert h1_error(space.solve(problem.L).u, u_h) > 0.15
    for space in (problem.space(), signlod.LODSpace(problem.a, bcs=problem.bcs)):
        assert h1_error(space.solve(problem.L).u, u_h) < 0.05


def test_staircase_is_named_with_its_remedy():
    problem = diffusion(None, box(64, diagonal="crossed"), disc(1.1))
    problem.L = wavy_load(problem.V)
    u, messages = with_warnings(lambda: problem.space(H=1 / 16, layers=1).solve(problem.L).u)
    assert h1_error(u, problem.fine_solution()) > 0.15
    assert "fit the mesh to the interface, or add a loss" in messages[0]


def test_residual_says_when_its_solve_stops_early(stalling_residual):
    problem = diffusion(None, box(32), rough)
    with pytest.warns(signlod.AccuracyWarning, match="stopped after 1 steps"):
        assert problem.space().solve(problem.L).residual > 0


def energy(problem, w):
    return integral(problem.sigma * ufl.dot(grad(w), grad(w)) * dx)


def test_energy_is_far_more_accurate_than_the_field():
    problem = diffusion(None, box(64), disc(10 - 1j if COMPLEX else 10.0))
    problem.bcs = [dirichlet(problem.V, lambda x: x[0])]
    problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    u, u_h = problem.space(degree=0).solve(problem.L).u, problem.fine_solution()
    assert abs(energy(problem, u) / energy(problem, u_h) - 1) < 3 * h1_error(u, u_h) ** 2 < 2e-3


@slow_after(5)
@pytest.mark.parametrize("contrast", [0.5, 1.5, 2.5, 3, 10])
@pytest.mark.parametrize("interpolation", ["oswald", "one-sided", "moments"])
def test_warnings_follow_the_true_error_through_a_breakdown(interpolation, contrast):
    def discs(x):
        return np.where(np.hypot(*(4.3 * x[:2] % 1 - 0.5)) < 0.22, -contrast, 1.0)

    problem = diffusion(box(12, "quadrilateral"), box(60, "quadrilateral"), discs)
    options = {"interpolation": interpolation, "layers": 2}
    u, messages = with_warnings(lambda: problem.space(**options).solve(problem.L).u)
    error = h1_error(u, problem.fine_solution())
    assert error > 0.05 if any("trusted" in message for message in messages) else error < 0.1


@slow
def test_a_later_load_that_excites_another_mode_is_checked():
    problem = diffusion(box(12, "quadrilateral"), 2, uniform)
    u, v = problem.arguments
    problem.a -= 49.42 * inner(u, v) * dx  # just below the eigenvalue of an odd mode
    with pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"):
        space = problem.space(layers=2, interpolation="oswald")
    space.solve(problem.L)
    problem.L = inner(nodal(problem.V, lambda x: 1 + 0.3 * x[0]), v) * dx
    with pytest.warns(signlod.AccuracyWarning, match="solution should not be trusted"):
        assert h1_error(space.solve(problem.L).u, problem.fine_solution()) > 0.15


@complex_only
@pytest.mark.parametrize("interpolation", ["oswald", "auto", "moments"])
@pytest.mark.parametrize("coarse_n", [8, 12, 16])
def test_silver_cylinder_absorbs_or_is_warned_of(coarse_n, interpolation):
    problem = diffusion(box(coarse_n), box(96), disc(17.24 - 0.5j))  # silver at 617 nm
    problem.bcs = [dirichlet(problem.V, lambda x: x[0])]
    problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    u, messages = with_warnings(
        lambda: problem.space(interpolation=interpolation).solve(problem.L).u
    )
    u_h = problem.fine_solution()
    assert not messages or interpolation == "oswald"
    if not messages:
        assert h1_error(u, u_h) < 0.1
        assert energy(problem, u).imag == pytest.approx(energy(problem, u_h).imag, rel=0.1)


@complex_only
def test_a_power_that_is_wrong_is_warned_of_at_a_small_loss():
    problem = diffusion(box(12), box(96), disc(14 - 1e-6j))
    with pytest.warns(signlod.AccuracyWarning, match="dissipated power"):
        problem.space(interpolation="oswald")


@complex_only
def test_a_gain_that_cancels_the_loss_is_no_error_of_the_power():
    problem = diffusion(None, box(64), lambda x: 2 + 1j * np.sign(x[0] - x[1] ** 2 - 0.2))
    u = problem.space().solve(problem.L).u
    assert h1_error(u, problem.fine_solution()) < 0.02
