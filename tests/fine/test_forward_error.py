"""`solve` is right or warns, also where a small residual hides a large error."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from support.expectations import refused, with_warnings
from support.marks import slow
from support.meshes import box
from support.norms import h1_error, integral, l2
from support.particle import Particle
from support.problems import constant, diffusion, dirichlet, linear_problem, nodal
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


@pytest.mark.parametrize("k", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_maxwell_at_a_low_frequency_is_static_or_warned_of(k):
    particle = Particle(24)
    particle.k.value = k
    E, messages = with_warnings(lambda: signlod.solve(particle.a, particle.L, bcs=particle.bcs))
    if k >= 1e-3:
        assert not messages
    if k <= 1e-5:
        assert "Round-off may have spoiled" in messages[0]
        assert "quasistatic" in messages[0]
    static = particle.static_field()
    assert messages or l2(E - static) < (1e-4 + k**2) * l2(static)


@pytest.mark.parametrize("first_route", ["direct", "multigrid"])
@pytest.mark.parametrize("contrast", [1e6, 1e9, 1e12])
def test_a_floating_layer_that_conducts_well(contrast, first_route, only_route):
    """Two layers touch the walls, and one floats between them. The solution is piecewise linear."""
    only_route(first_route, "direct")
    values = np.array([1, 1 / contrast, 1, 1 / contrast, 1 / contrast, 1]) * contrast / 3
    problem = diffusion(None, box(30), lambda x: values[(6 * x[0]).astype(int)])
    levels = np.append(0, np.cumsum(1 / values)) / np.sum(1 / values)
    exact = nodal(problem.V, lambda x: np.interp(x[0], np.linspace(0, 1, 7), levels))
    bcs = [dirichlet(problem.V, lambda x: x[0], lambda x: abs(x[0] - 0.5) > 0.499)]
    L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    assert h1_error(signlod.solve(problem.a, L, bcs=bcs), exact) < 1e-4


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_load_whose_square_is_out_of_range(size, route):
    problem = diffusion(None, box(6), lambda x: 1 + x[0])
    L = inner(constant(problem.V.mesh, size), problem.arguments[1]) * dx
    u = signlod.solve(problem.a, L, bcs=problem.bcs)
    assert u.x.array / size == pytest.approx(problem.fine_solution().x.array, abs=1e-8)


@slow
@pytest.mark.parametrize("mobility", [1e-15, 1e-9, 1, 1e12])
def test_mixed_darcy_flow_in_any_units(mobility):
    """The pressure is x, and the flux is uniform."""
    domain = box(6)
    parts = mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)])
    W = fem.functionspace(domain, parts)
    (q, p), (w, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    k = constant(domain, mobility)
    a = (inner(q / k, w) - inner(p, ufl.div(w)) - inner(ufl.div(q), s)) * dx
    L = -inner(ufl.SpatialCoordinate(domain)[0] * ufl.FacetNormal(domain), w) * ufl.ds
    assert integral(signlod.solve(a, L)[0] / k * dx) == pytest.approx(-1)
    sweep = signlod.Sweep(a, L, {k: mobility * np.linspace(1, 2, 5)})
    assert sweep.evaluate(q[0] / k * dx) == pytest.approx(-1, rel=1e-3)


@slow
@pytest.mark.parametrize("robin", [30, 300, 3000])
def test_good_conductors_at_a_robin_wall(robin):
    """The load on the wall suggests a huge constant, which the solution does not have."""
    pixels = np.random.default_rng(0).random((6, 6)) < 0.3
    problem = diffusion(None, box(24), lambda x: 1.0 * pixels[tuple((6 * x[:2]).astype(int))])
    u, v = problem.arguments
    sigma = 1 + constant(problem.V.mesh, 3e8) * problem.sigma
    problem.a = sigma * inner(grad(u), grad(v)) * dx
    problem.a += inner(constant(problem.V.mesh, robin) * u, v) * ufl.ds
    problem.L = -inner(sigma, v.dx(0)) * dx
    problem.bcs = []
    assert h1_error(signlod.solve(problem.a, problem.L), problem.fine_solution()) < 1e-4


def test_a_load_on_a_copy_of_a_mixed_space():
    domain = box(3)
    parts = mixed_element([element("RT", "triangle", 1), element("DG", "triangle", 0)])
    W, copy = (fem.functionspace(domain, parts) for _ in range(2))
    a = inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * dx
    L = inner(constant(domain, [4, 5, 6]), ufl.TestFunction(copy)) * dx
    assert integral(signlod.solve(a, L)[1] * dx) == pytest.approx(5)

    swapped = fem.functionspace(domain, mixed_element(parts.sub_elements[::-1]))
    with refused("another space"):
        signlod.solve(a, inner(constant(domain, [4, 5, 6]), ufl.TestFunction(swapped)) * dx)


def test_a_scalar_condition_on_a_vector_space_is_refused():
    domain = box(3)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    scalar = dirichlet(fem.functionspace(domain, ("Lagrange", 1)))
    with refused("boundary condition is on another space"):
        signlod.solve(
            inner(grad(u), grad(v)) * dx, inner(ufl.as_vector([1, 0]), v) * dx, bcs=[scalar]
        )


@pytest.mark.parametrize("variation", [1e-6, 1e-10])
def test_a_tiny_variation_on_a_large_constant_is_right_or_warned_of(variation):
    """Doubles near 300 are 6e-14 apart, which leaves the smaller variation only a few digits."""
    problem = diffusion(None, box(16), lambda x: 1 + x[0])
    V = problem.V
    size = constant(V.mesh, variation)
    L = inner(size, problem.arguments[1]) * dx
    bcs = [dirichlet(V, 300, lambda x: np.isclose(x[0], 0))]
    exact = linear_problem(problem.a, L, [dirichlet(V, 0, lambda x: np.isclose(x[0], 0))])

    u, of_solve = with_warnings(lambda: signlod.solve(problem.a, L, bcs=bcs))
    values = {size: [variation, 2 * variation]}
    sweep, of_sweep = with_warnings(lambda: signlod.Sweep(problem.a, L, values, bcs=bcs))
    u.x.array[:] -= 300
    error = h1_error(u, exact)
    assert bool(of_solve) == bool(of_sweep) == (error > 1e-4) == (variation < 1e-8)
    assert all("a large constant" in message for message in of_solve + of_sweep)
    assert error / 2 < sweep.errors[0] < 2 * error
