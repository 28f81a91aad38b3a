"""`Answer.sample` against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.expectations import refused, with_warnings
from support.marks import complex_only, slow
from support.meshes import box, curved
from support.problems import cellwise, constant, dirichlet
from ufl import curl, dx, grad, inner

import dolfinx_signlod as signlod

POINTS = np.vstack([np.random.default_rng(0).random((40, 2)), [(0, 0), (1, 0.3), (0.5, 0.5)]])


def arguments(domain, element):
    V = fem.functionspace(domain, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)


def test_one_value_on_curved_cells():
    V, u, v, x = arguments(curved(box(3)), ("Lagrange", 2))
    exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
    L = inner(2 * np.pi**2 * exact, v) * dx
    answer = signlod.adapt(inner(grad(u), grad(v)) * dx, L, bcs=[dirichlet(V)], rtol=5e-3)
    assert len(answer.history) > 1
    assert answer.sample(POINTS) == pytest.approx(np.sin(np.pi * POINTS).prod(axis=1), abs=2e-3)
    with refused(r"point \(1.01, 0.5\) lies outside"):
        answer.sample([(0.5, 0.5), (1.01, 0.5)])
    with refused("points must be"):
        answer.sample([[0.5]])


@slow
@pytest.mark.parametrize("family", ["Lagrange", "N1curl"])
def test_a_periodic_spectrum_has_its_values_as_the_first_axis(family):
    V, u, v, x = arguments(box(3), (family, 3))
    mass = constant(V.mesh, 7)
    wave = ufl.cos(2 * np.pi * x[1])
    masses = np.array([1, 30])
    exact = np.outer(1 / (4 * np.pi**2 + masses), np.cos(2 * np.pi * POINTS[:, 1]))
    derivative = grad
    if family == "N1curl":
        derivative, wave, exact = curl, ufl.as_vector([wave, 0]), exact[..., None] * [1, 0]
    a = (inner(derivative(u), derivative(v)) + mass * inner(u, v)) * dx
    answer = signlod.adapt(a, inner(wave, v) * dx, {mass: masses}, periodic=np.eye(2), rtol=3e-3)
    np.testing.assert_allclose(answer.sample(POINTS), exact, atol=0.02 * exact.max())
    assert answer.sample(POINTS).shape == exact.shape


@slow
def test_piecewise_constants_can_be_refined_and_sampled():
    _, u, v, x = arguments(box(2), ("DG", 0))
    answer = signlod.adapt(inner(u, v) * dx, inner(1 + x[0], v) * dx, rtol=0.02)
    assert len(answer.history) > 1
    assert answer.sample(POINTS) == pytest.approx(1 + POINTS[:, 0], abs=0.15)


@complex_only
@pytest.mark.parametrize("bend", [lambda domain: domain, curved], ids=["straight", "curved"])
def test_a_point_in_an_absorbing_layer_is_warned_of(bend):
    straight = box(4)
    domain = bend(straight)
    V, u, v, _ = arguments(domain, ("Lagrange", 2))
    sigma = cellwise(domain, lambda x: np.where(x[:2].max(axis=0) < 0.5, -2, 1))
    a = signlod.absorb_corners(sigma * inner(grad(u), grad(v)) * dx)
    bcs = [dirichlet(V, end, lambda x, end=end: np.isclose(x[0], end)) for end in (0, 1)]
    L = inner(constant(domain, 0), v) * dx
    answer = signlod.adapt(a, L, bcs=bcs, goal=sigma * u.dx(0) * dx, rtol=0.03)
    assert answer.sample([(0, 0.3), (1, 0.3)]) == pytest.approx([0, 1])
    shift = 0 if domain is straight else 0.06 * np.cos(2.5)
    _, (message,) = with_warnings(lambda: answer.sample([(0.1, 0.1), (0.5 + shift,) * 2]))
    assert "inside the absorbing layer" in message


@complex_only
@pytest.mark.parametrize("call", ["Sweep", "LODSpace", "Tiling"])
def test_every_other_result_warns_of_a_point_in_a_layer(call):
    domain = box(16)
    V, u, v, _ = arguments(domain, ("Lagrange", 2))
    sigma = cellwise(domain, lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.25, -2 + 1j, 1))
    scale = constant(domain, 1)
    a = signlod.absorb_corners(scale * sigma * inner(grad(u), grad(v)) * dx, radius=0.1)
    L = inner(constant(domain, 1), v) * dx
    bcs = [dirichlet(V, 0, lambda x: np.isclose(x[0], 0))]
    solve = {
        "Sweep": lambda: signlod.Sweep(a, L, {scale: [1, 2]}, bcs=bcs),
        "LODSpace": lambda: signlod.LODSpace(a, bcs=bcs).solve(L, rtol=1e-8),
        "Tiling": lambda: signlod.Tiling([a], np.zeros((2, 1), int)).solve([L]),
    }[call]
    result, _ = with_warnings(solve)
    result.sample([(0.1, 0.5)])
    _, (message,) = with_warnings(lambda: result.sample([(0.26, 0.25)]))
    assert "inside the absorbing layer" in message
