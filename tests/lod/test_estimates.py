"""The errors that a space estimates for its test load and for a solution, against the true ones."""

import re

import numpy as np
import pytest
import ufl
from support.expectations import rough_mesh, too_coarse, with_warnings
from support.internals import without_extra_moments
from support.marks import slow, slow_after
from support.media import patchwork, rough
from support.meshes import box
from support.norms import h1, h1_error
from support.problems import constant, diffusion, dirichlet, nodal, wavy_load
from support.projected import projected_solution

import dolfinx_signlod as signlod


def disc(x):
    return np.where(np.hypot(x[0] - 0.4, x[1] - 0.55) < 0.25, -300.0, 1.0)


def anisotropic(ratio=1000.0, medium=disc):
    """A medium that conducts far better along the first axis, with walls across that axis."""
    problem = diffusion(None, box(48), medium)
    u, v = problem.arguments
    K = constant(problem.V.mesh, np.diag([ratio, 1.0]))
    problem.a = ufl.inner(problem.sigma * K * ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem.bcs = [dirichlet(problem.V, where=lambda x: abs(x[0] - 0.5) > 0.49)]
    problem.L = wavy_load(problem.V)
    return problem


def true_error(solution, problem):
    return h1(solution.u - problem.fine_solution()) / h1(solution.u)


def reported_error(space):
    return float(re.search(r"test error (\S+) %", repr(space))[1]) / 100


CASES = {
    "the paper's method": lambda: (diffusion(box(12), 2, rough), {}),
    "metal": lambda: (diffusion(None, box(48), disc), {}),
    "high contrast": lambda: (diffusion(None, box(48), patchwork(6)), {"layers": 1}),
    "anisotropic": lambda: (anisotropic(), {"layers": 2, "degree": 1}),
    "mildly anisotropic": lambda: (anisotropic(10.0, rough), {}),
}


@slow_after(2)
@pytest.mark.parametrize("name", CASES)
@too_coarse
@rough_mesh
def test_estimates_follow_the_true_error(name):
    problem, options = CASES[name]()
    space = problem.space(**options)
    solution = space.solve(problem.L)
    assert 0.5 < solution.error / true_error(solution, problem) < 2
    gentle = nodal(problem.V, lambda x: np.exp(x[0]) * np.cos(x[1] - 0.2))
    problem.L = ufl.inner(gentle, problem.arguments[1]) * ufl.dx
    projected = h1_error(projected_solution(space, problem), problem.fine_solution())
    assert projected < 3 * reported_error(space)


@too_coarse
def test_error_along_the_weak_axis_is_seen_though_it_leaves_little_residual():
    problem = anisotropic(300.0, lambda x: np.where(patchwork(1, count=6)(x) > 6, 200.0, 1.0))
    problem.coarse = box(12)
    problem.bcs = [dirichlet(problem.V, where=lambda x: x[0] < 0.01)]
    problem.a -= 3 * problem.sigma * ufl.inner(*problem.arguments) * ufl.dx
    for domain in (problem.coarse, problem.V.mesh):
        domain.geometry.x[:, 1] *= 3
    solution = problem.space(interpolation="oswald", layers=2).solve(problem.L)
    assert 0.5 < solution.error / true_error(solution, problem) < 2


def test_error_of_the_fine_solution_and_of_zero():
    problem = diffusion(None, box(32), rough)
    space = problem.space()
    assert space.solve(problem.L, rtol=1e-10).error < 1e-8
    assert space.solve(constant(problem.V.mesh, 0) * problem.L).error == 0


def test_the_test_load_exposes_moments_that_miss_a_smooth_load():
    problem = diffusion(None, box(48), patchwork(4))
    with (
        without_extra_moments(),
        pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"),
    ):
        space = problem.space(H=1 / 4, degree=1, layers=4)  # the ideal method
    error = h1_error(projected_solution(space, problem), problem.fine_solution())
    assert error > 0.2
    assert 0.5 < reported_error(space) / error < 2


@slow
def test_a_high_contrast_of_one_sign_is_warned_of_or_gets_moments():
    problem = diffusion(box(8), box(96), patchwork(5))
    u_h = problem.fine_solution()
    with pytest.warns(signlod.AccuracyWarning, match="interpolation='moments'"):
        named = problem.space(interpolation="oswald")
    assert h1_error(projected_solution(named, problem), u_h) > 0.2
    chosen = problem.space()
    assert chosen.interpolation == "moments"
    assert h1_error(projected_solution(chosen, problem), u_h) < 0.05


@slow_after(4)
@pytest.mark.parametrize("aspect", [0.1, 0.3, 10])
@pytest.mark.parametrize("ratio", [1.0, 300.0])
@rough_mesh
def test_a_concentrated_load_on_flat_cells_is_right_or_warned_of(ratio, aspect):
    problem = anisotropic(ratio)
    spot = nodal(problem.V, lambda x: np.exp(-((x[:2] - 0.2) ** 2).sum(axis=0) / 0.05**2))
    problem.L = ufl.inner(spot, problem.arguments[1]) * ufl.dx
    problem.V.mesh.geometry.x[:, 1] *= aspect
    space, _ = with_warnings(problem.space)
    solution, messages = with_warnings(lambda: space.solve(problem.L))
    error = true_error(solution, problem)
    assert error > 0.05 if messages else error < 0.1


def test_a_stalled_estimate_takes_the_fine_solver_or_says_that_it_cannot(
    stalling_estimate, only_route
):
    problem = diffusion(None, box(32), rough)
    solution = problem.space().solve(problem.L)
    assert solution.error == pytest.approx(true_error(solution, problem), rel=1e-3)
    only_route("multigrid", most_steps=1)
    with pytest.warns(signlod.AccuracyWarning, match="unknown, since the fine solve fails"):
        problem.space()
