"""The error of a quadrature rule, in a load, a coefficient or a goal, counts as an error."""

import basix.ufl
import numpy as np
import pytest
import scipy.integrate
import ufl
from dolfinx import fem
from support import COMM
from support.expectations import with_warnings
from support.marks import complex_only, slow, slow_after
from support.meshes import box
from support.norms import h1_error, integral
from support.problems import constant, dirichlet
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


class Strip:
    """-div(σ ∇u) = f with u = 0 at x = 0 and x = 1.

    A unit source at x adds x (1 - x) / 2 to ∫ u.
    """

    def __init__(self, cell="triangle", degree=2, cells=4):
        self.mesh = box(cells, cell)
        V = fem.functionspace(self.mesh, ("Lagrange", degree))
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.stiffness = inner(grad(self.u), grad(self.v))
        self.a = self.stiffness * dx
        self.bcs = [dirichlet(V, where=lambda x: np.isclose(abs(x[0] - 0.5), 0.5))]
        self.mean = self.u * dx

    def load(self, f):
        return inner(f, self.v) * dx

    def adapt(self, L, *values, a=None, goal=None, **options):
        goal = goal or self.mean
        answer = signlod.adapt(a or self.a, L, *values, bcs=self.bcs, goal=goal, **options)
        return answer.evaluate(goal)

    def squared_distance(self):
        ray = self.x - ufl.as_vector([0.3, 0.57, 0.41][: len(self.x)])
        return ufl.dot(ray, ray)

    def gaussian(self, width):
        width = constant(self.mesh, width)
        height = (2 * np.pi * width**2) ** (-len(self.x) / 2)
        return height * ufl.exp(-self.squared_distance() / (2 * width**2))


@slow_after(2)
@pytest.mark.parametrize(
    ("cell", "width", "background"),
    [("triangle", 1e-3, 1), ("triangle", 1e-6, 0), ("tetrahedron", 1e-3, 1)],
)
def test_a_narrow_source_is_found(cell, width, background):
    strip = Strip(cell, cells=2)
    L = strip.load(strip.gaussian(width) + constant(strip.mesh, background))
    assert strip.adapt(L) == pytest.approx(0.105 + background / 12, rel=1e-2)


@slow
def test_a_tiny_disc_is_found():
    strip = Strip()
    disc = ufl.conditional(ufl.real(strip.squared_distance()) < 1e-8, 1e8 / np.pi, 0)
    assert strip.adapt(strip.load(1 + disc)) == pytest.approx(0.105 + 1 / 12, rel=1e-2)


@slow
def test_a_narrow_source_on_a_wall_is_found_for_each_of_its_places():
    strip = Strip()
    place = constant(strip.mesh, 5)
    flux = ufl.exp(-(((strip.x[0] - place) / 1e-4) ** 2)) / (1e-4 * np.pi**0.5)
    L = strip.load(1) + inner(flux, strip.v) * ufl.ds
    places = np.array([0.11, 0.42])
    assert strip.adapt(L, {place: places}) == pytest.approx(places * (1 - places) + 1 / 12, 1e-2)


@slow
def test_a_narrow_detector_is_found():
    strip = Strip()
    goal = (1 + strip.gaussian(1e-3)) * strip.u * dx
    assert strip.adapt(strip.load(1), goal=goal) == pytest.approx(0.105 + 1 / 12, rel=1e-2)


@slow
def test_a_thin_barrier_in_sigma_is_found():
    """Between u = 0 and u = 1 the flux is 1 / ∫ 1/σ."""
    strip = Strip()
    V = strip.u.ufl_function_space()
    strip.bcs = [dirichlet(V, lambda x: x[0], lambda x: np.isclose(abs(x[0] - 0.5), 0.5))]
    resistance = 1 + 30 * ufl.exp(-(((strip.x[0] - 0.3) / 0.01) ** 2))
    a = strip.stiffness / resistance * dx
    flux = strip.adapt(strip.load(constant(strip.mesh, 0)), a=a, goal=a, rtol=2e-2)
    assert flux == pytest.approx(1 / (1 + 0.3 * np.pi**0.5), rel=2e-2)


@slow
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_jump_just_beside_a_facet_is_seen_in_sigma_and_in_the_goal(cell):
    """The jump lies at x = 0.49, and a row of facets at 0.5."""
    strip = Strip(cell, degree=1)
    left = ufl.conditional(ufl.real(strip.x[0]) < 0.49, 1, 0)
    V = strip.u.ufl_function_space()
    bcs = [dirichlet(V, lambda x: x[0], lambda x: np.isclose(abs(x[0] - 0.5), 0.5))]
    no_load = strip.load(constant(strip.mesh, 0))
    conduction = (1 + 9 * left) * strip.stiffness * dx
    for a, L, goal, exact in [
        (conduction, no_load, strip.u.dx(0) ** 2 * dx, (0.51 + 0.0049) / (0.51 + 0.049) ** 2),
        (strip.a, no_load, left * strip.u * dx, 0.49**2 / 2),
    ]:
        field = signlod.solve(a, L, bcs=bcs)
        error = abs(integral(ufl.replace(goal, {strip.u: field})) / exact - 1)
        estimate = signlod.estimate_error(a, L, field, bcs=bcs, goal=goal)
        assert error / 2 < estimate.error < 3 * error


@slow
def test_a_source_that_stays_hidden_is_named():
    strip = Strip()
    L = strip.load(strip.gaussian(1e-3) + constant(strip.mesh, 1))
    _, messages = with_warnings(lambda: strip.adapt(L, max_dofs=100))
    assert "much narrower" in messages[0]
    assert "exceed max_dofs" in messages[0]
    strip = Strip("quadrilateral")
    L = strip.load(strip.gaussian(1e-3) + constant(strip.mesh, 1))
    with pytest.warns(
        signlod.AccuracyWarning, match=r"near \(0.375, 0.625\) that is much narrower"
    ):
        signlod.estimate_error(strip.a, L, signlod.solve(strip.a, L, bcs=strip.bcs), bcs=strip.bcs)


@slow
@pytest.mark.parametrize("level", [0.08, 0.124])
def test_the_area_above_a_level(level):
    """u = x (1 - x) / 2 is exact in P2, so the whole error comes from the goal's quadrature."""
    strip = Strip()
    goal = ufl.conditional(ufl.real(strip.u - constant(strip.mesh, level)) > 0, 1, 0) * dx
    area = strip.adapt(strip.load(1), goal=goal, rtol=2e-2)
    assert area == pytest.approx((1 - 8 * level) ** 0.5, rel=2e-2)


def test_the_estimate_sees_a_rule_that_is_too_coarse():
    strip = Strip()
    L = inner(ufl.cos(40 * strip.x[0]) + 0.1, strip.v) * dx(degree=1)
    exact = scipy.integrate.quad(lambda x: (np.cos(40 * x) + 0.1) * x * (1 - x) / 2, 0, 1)[0]
    field = signlod.solve(strip.a, L, bcs=strip.bcs)
    estimate = signlod.estimate_error(strip.a, L, field, bcs=strip.bcs, goal=strip.mean)
    assert estimate.error == pytest.approx(abs(integral(field * dx) / exact - 1), rel=0.3)


@slow
def test_sigma_at_quadrature_points_does_not_force_its_rule_on_the_next_degree():
    strip = Strip(degree=1, cells=8)
    points = fem.functionspace(strip.mesh, basix.ufl.quadrature_element("triangle", degree=1))
    sigma = fem.Function(points)
    sigma.x.array[:] = 2
    a, L = sigma * strip.stiffness * dx(degree=1), strip.load(1)
    field = signlod.solve(a, L, bcs=strip.bcs)
    error = h1_error(field, strip.x[0] * (1 - strip.x[0]) / 4)
    assert signlod.estimate_error(a, L, field, bcs=strip.bcs).error == pytest.approx(error, 0.1)
    assert strip.adapt(L, a=a, rtol=2e-3) == pytest.approx(1 / 24, rel=2e-3)


def test_rough_data_at_quadrature_points_is_named():
    strip = Strip(degree=1)
    f = fem.Function(
        fem.functionspace(strip.mesh, basix.ufl.quadrature_element("triangle", degree=3))
    )
    f.x.array[:] = np.random.default_rng(COMM.rank).random(len(f.x.array))
    with pytest.warns(signlod.AccuracyWarning, match="known at its quadrature points only"):
        strip.adapt(strip.load(f), rtol=0.5)


@complex_only
def test_a_small_imaginary_part_meets_the_tolerance_when_it_is_the_goal():
    """∫ u for -u'' - k² u = 1 is (2 tan(k / 2) / k - 1) / k²."""
    strip = Strip(degree=1)
    k = 8.5 + 1e-3j
    a = strip.a - constant(strip.mesh, k**2) * inner(strip.u, strip.v) * dx
    exact = (2 * np.tan(k / 2) / k - 1) / k**2
    whole = signlod.adapt(a, strip.load(1), bcs=strip.bcs, goal=strip.mean, rtol=0.1)
    value = whole.evaluate(strip.mean)
    assert whole.part_errors[0] == pytest.approx(whole.error, rel=1e-2)
    assert whole.part_errors[1] > abs(value.imag / exact.imag - 1) > whole.error
    part = strip.adapt(strip.load(1), a=a, goal=ufl.imag(strip.u) * dx, rtol=0.03)
    assert part == pytest.approx(exact.imag, rel=0.03)
