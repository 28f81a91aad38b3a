"""Errors that a comparison of two degrees alone would miss, since both degrees make them.

They come from layers and waves that are finer than the cells, and from a cell size in the form.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.expectations import with_warnings
from support.marks import slow
from support.media import uniform
from support.meshes import box
from support.norms import integral
from support.problems import constant, diffusion, dirichlet, nodal
from ufl import ds, dx, grad, inner

import dolfinx_signlod as signlod


def laplace():
    problem = diffusion(None, box(4), uniform, degree=2)
    u, v = problem.arguments
    return problem.V, u, v, ufl.SpatialCoordinate(problem.V.mesh)


@slow
@pytest.mark.parametrize(("periods", "amplitude"), [(9, 0.8), (16, 0.8), (400, 0.8), (400, 1e-4)])
def test_fine_layers_give_the_harmonic_mean_or_a_warning(periods, amplitude):
    V, u, v, x = laplace()
    sigma = 1 + constant(V.mesh, amplitude) * ufl.cos(constant(V.mesh, 2 * np.pi * periods) * x[0])
    a = sigma * inner(grad(u), grad(v)) * dx
    L = inner(ufl.FacetNormal(V.mesh)[0], v) * ds
    given = {"bcs": [dirichlet(V, where=lambda x: x[0] < 1e-9)], "goal": u.dx(0) * dx}
    exact = (1 - amplitude**2) ** -0.5
    is_out_of_reach = periods > 100 and amplitude > 0.1

    answer, messages = with_warnings(
        lambda: signlod.adapt(a, L, rtol=3e-2, max_dofs=20_000, **given)
    )
    assert bool(messages) == is_out_of_reach
    assert messages or answer.evaluate(given["goal"]) == pytest.approx(exact, rel=3e-2)

    w = signlod.solve(a, L, bcs=given["bcs"])
    estimate, messages = with_warnings(lambda: signlod.estimate_error(a, L, w, **given))
    assert messages or abs(integral(w.dx(0) * dx) / exact - 1) < 3 * estimate.error + 1e-6


@slow
def test_artificial_diffusion_is_an_error():
    """-u'' + 40 u' = 1 between two walls has the mean (1/2 - 1/40) / 40."""
    V, u, v, _ = laplace()
    a = (1 + 20 * ufl.CellDiameter(V.mesh)) * inner(grad(u), grad(v)) * dx
    a += inner(40 * u.dx(0), v) * dx
    L = inner(constant(V.mesh, 1), v) * dx
    given = {"bcs": [dirichlet(V, where=lambda x: abs(x[0] - 0.5) > 0.499)], "goal": u * dx}
    exact = (1 / 2 - 1 / 40) / 40

    w = signlod.solve(a, L, bcs=given["bcs"])
    error = abs(integral(w * dx) / exact - 1)
    assert 1 / 2 < signlod.estimate_error(a, L, w, **given).error / error < 2
    answer = signlod.adapt(a, L, rtol=3e-2, **given)
    assert answer.evaluate(u * dx) == pytest.approx(exact, rel=3e-2)


@slow
@pytest.mark.parametrize("depth", [1e-3, 1e-6])
def test_a_source_in_a_thin_layer_at_a_wall(depth):
    """The layer holds as much heat as the uniform source. All of it leaves on the right."""
    V, u, v, x = laplace()
    d = constant(V.mesh, depth)
    a = inner(grad(u), grad(v)) * dx
    L = inner(1 + ufl.exp(-x[0] / d) / d, v) * dx
    given = {"bcs": [dirichlet(V, where=lambda x: x[0] > 1 - 1e-9)], "goal": u * dx}
    answer, messages = with_warnings(lambda: signlod.adapt(a, L, max_dofs=30_000, **given))
    assert bool(messages) == (depth < 1e-5)
    assert messages or answer.evaluate(u * dx) == pytest.approx(1 / 3 + 1 / 2, rel=1e-2)
    w = signlod.solve(a, L, bcs=given["bcs"])
    estimate, messages = with_warnings(lambda: signlod.estimate_error(a, L, w, **given))
    assert messages or estimate.error > 0.2


@slow
@pytest.mark.parametrize("contrast", [1e4, 1e8])
def test_conductors_that_touch_at_a_point(contrast):
    """A chessboard has the effective σ √contrast (Keller, Dykhne). A mesh shorts its corner."""
    problem = diffusion(
        None, box(4), lambda x: np.where((x[0] < 0.5) == (x[1] < 0.5), contrast, 1), degree=2
    )
    u, v = problem.arguments
    right = ufl.conditional(ufl.real(ufl.SpatialCoordinate(problem.V.mesh)[0]) > 1 - 1e-9, 1, 0)
    contact = constant(problem.V.mesh, 2 * contrast**0.5) * right
    a = problem.a + inner(contact * u, v) * ds
    bcs = [dirichlet(problem.V, where=lambda x: x[0] < 1e-9)]
    with pytest.warns(
        signlod.AccuracyWarning, match=r"\(0.5, 0.5\) have reached.*\. Round the corner"
    ):
        answer = signlod.adapt(a, inner(contact, v) * ds, bcs=bcs, goal=contact * (1 - u) * ds)
    true_error = abs(contrast**0.5 / 2 / answer.evaluate(contact * (1 - u) * ds) - 1)
    assert answer.error > true_error / 3


@slow
def test_waves_that_are_shorter_than_the_cells():
    """-u'' - k² u = 1 in a duct with one soft end has the mean (tan k / k - 1) / k²."""
    V, u, v, _ = laplace()
    k = 20.5 * np.pi + 0.01
    a = (inner(grad(u), grad(v)) - inner(constant(V.mesh, k**2) * u, v)) * dx
    L = inner(constant(V.mesh, 1), v) * dx
    given = {"bcs": [dirichlet(V, where=lambda x: x[0] < 1e-9)], "goal": u * dx}
    w = signlod.solve(a, L, bcs=given["bcs"])
    assert abs(integral(w * dx) * k**2 / (np.tan(k) / k - 1) - 1) > 0.3
    assert signlod.estimate_error(a, L, w, **given).error == 1
    with pytest.warns(signlod.AccuracyWarning, match="max_dofs"):
        signlod.adapt(a, L, max_dofs=300, **given)


@slow
@pytest.mark.parametrize("k", [300, 1e4])
def test_a_thin_thermal_layer(k):
    """A flux into the left wall raises its temperature from 300 to 400."""
    V, u, v, x = laplace()
    left = ufl.conditional(ufl.real(x[0]) < 1e-9, 1, 0)
    a = (inner(grad(u), grad(v)) + inner(constant(V.mesh, k**2) * u, v)) * dx
    L = (
        inner(constant(V.mesh, 300 * k**2), v) * dx
        + inner(constant(V.mesh, 100 * k) * left, v) * ds
    )
    w = signlod.solve(a, L)
    error = abs(integral(left * w * ds) / 400 - 1)
    assert 1 / 3 < signlod.estimate_error(a, L, w, goal=left * u * ds).error / error < 4


@slow
def test_a_narrow_source_along_a_level_set():
    """A line at x = 0.4 holds as much heat as the uniform source. All of it leaves on the right."""
    V, u, v, _ = laplace()
    distance = nodal(fem.functionspace(V.mesh, ("Lagrange", 1)), lambda x: x[0] - 0.4)
    width = constant(V.mesh, 1)
    a = inner(grad(u), grad(v)) * dx
    L = inner(1 + ufl.exp(-((distance / width) ** 2)) / width / np.pi**0.5, v) * dx
    given = {"bcs": [dirichlet(V, where=lambda x: x[0] > 1 - 1e-9)], "goal": u * dx}
    width.value = 1e-3
    mean = signlod.adapt(a, L, **given).evaluate(u * dx)
    assert mean == pytest.approx(1 / 3 + (1 - 0.4**2) / 2, rel=1e-2)
    width.value = 1e-5
    with pytest.warns(signlod.AccuracyWarning, match="much narrower"):
        signlod.estimate_error(a, L, signlod.solve(a, L, bcs=given["bcs"]), **given)
