"""`absorb_corners`, against the exact effective σ of squares and chessboards."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMPLEX
from support.expectations import refused, with_warnings
from support.marks import complex_only
from support.media import flat, square
from support.meshes import box
from support.norms import h1_error, integral
from support.problems import cellwise, constant, diffusion, dirichlet
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from cases import quasistatic


def error_with_layers(problem, values=None):
    a = signlod.absorb_corners(problem.a, periodic=problem.conditions.get("periodic"))
    answer = signlod.adapt(a, problem.L, values, goal=problem.goal, **problem.conditions)
    eps = problem.eps.value if values is None else np.array(values[problem.eps])
    return abs(answer.evaluate(problem.goal) / problem.exact(eps) - 1).max()


@complex_only
@pytest.mark.parametrize(
    ("name", "eps", "shift"),
    [("squares", -2, None), ("chessboard", -10 + 1j, None), ("squares", -0.5, (0.25, 0.1))],
)
def test_layers_give_the_limit_of_a_vanishing_loss(name, eps, shift):
    assert error_with_layers(quasistatic.cell(name, eps, 0.2, shift=shift)) < 0.01


@complex_only
def test_layers_serve_a_sweep_with_both_signs_and_none():
    problem = quasistatic.cell("squares", 0, 0.2)
    assert error_with_layers(problem, {problem.eps: [-8, -2, -1.6 + 0.1j, -0.5, 2]}) < 0.01


@complex_only
def test_a_loss_of_the_other_sign_gives_the_conjugate():
    problem = quasistatic.cell("squares", -2 - 0.01j, 0.2)
    exact = problem.exact
    assert error_with_layers(replace(problem, exact=lambda s: exact(s.conj()).conj())) < 0.01


def quarter_cell(sigma_of, cells=4):
    """Return σ, a, the load of an applied field along x, and the plates for Obnosov's squares."""
    problem = diffusion(None, box(cells), lambda x: 1.0 * (x[:2].max(axis=0) < 0.5), degree=2)
    u, v = problem.arguments
    sigma = sigma_of(problem.sigma)
    plates = dirichlet(problem.V, where=lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    return sigma, sigma * inner(grad(u), grad(v)) * dx, -inner(sigma, v.dx(0)) * dx, [plates]


def obnosov(s):
    return complex(quasistatic.passive_root((1 + 3 * s) / (3 + s)))


@complex_only
def test_wide_layers_stretch_the_load_and_the_goal_and_follow_a_function():
    def sigma_of(metal):
        metal.x.array[:] = np.where(metal.x.array, -0.5, 1)
        return metal

    sigma, a, L, bcs = quarter_cell(sigma_of)
    v, u = a.arguments()
    a = signlod.absorb_corners(a, radius=0.3)
    effective = sigma * (1 + u.dx(0)) * dx
    for s in (-2 + 0.02j, -8, -0.6):
        sigma.x.array[sigma.x.array != 1] = s
        answer = signlod.adapt(a, L, bcs=bcs, goal=effective, rtol=3e-3)
        assert answer.evaluate(effective) == pytest.approx(obnosov(s), rel=3e-3)
    loss = ufl.imag(inner(sigma, 1 + v.dx(0))) * dx
    assert answer.evaluate(loss) == pytest.approx(-obnosov(s).imag, rel=1e-2)
    with pytest.warns(signlod.AccuracyWarning, match="reaches into the absorbing layers"):
        answer.evaluate(inner(grad(u), grad(v)) * dx)
    with refused("layers already"):
        signlod.absorb_corners(a)


@complex_only
def test_solve_and_a_sweep_stretch_the_load_too():
    """The scattered field is the total one less x, which needs no load."""
    sigma, a, L, bcs = quarter_cell(
        lambda metal: 1 + (constant(metal.function_space.mesh, -2) - 1) * metal, cells=48
    )
    (eps,) = a.constants()
    u = a.arguments()[1]
    V = u.ufl_function_space()
    a = signlod.absorb_corners(a, radius=0.45)
    beyond = cellwise(V.mesh, lambda x: 1.0 * (x[0] > 0.75) * (abs(x[1] - 0.5) > 0.25))
    total_bcs = [dirichlet(V, lambda x: x[0], lambda x: np.isclose(abs(x[0] - 0.5), 0.5))]
    (total, scattered, sweep), _ = with_warnings(
        lambda: (
            signlod.solve(a, ufl.ZeroBaseForm(L.arguments()), bcs=total_bcs),
            signlod.solve(a, L, bcs=bcs),
            signlod.Sweep(a, L, {eps: [-2, -2.5]}, bcs=bcs),
        )
    )
    expected = integral(beyond * (total.dx(0) - 1) * dx)
    assert integral(beyond * scattered.dx(0) * dx) == pytest.approx(expected, rel=0.01)
    unstretched, messages = with_warnings(lambda: signlod.solve(a, fem.form(L), bcs=bcs))
    assert integral(beyond * unstretched.dx(0) * dx) != pytest.approx(expected, rel=0.05)
    assert "compiled load cannot be stretched" in messages[0]
    assert h1_error(sweep.u(0), scattered) < 1e-4
    assert sweep.evaluate(sigma * (1 + u.dx(0)) * dx)[0] == pytest.approx(obnosov(-2), rel=0.03)
    with pytest.warns(signlod.AccuracyWarning, match="reaches into the absorbing layers"):
        sweep.evaluate(inner(grad(u), grad(u)) * dx)


def test_a_form_without_a_critical_corner_stays_as_it_is():
    for sigma in (square(10.0), flat(2.0)):
        a = diffusion(None, box(8), sigma).a
        assert signlod.absorb_corners(a) is a


def test_what_absorb_corners_refuses():
    a, in_3d = (diffusion(None, box(8, cell), square(2.0)).a for cell in ("triangle", "hexahedron"))
    cases = [(in_3d, {}, "is for 2D"), (a, {"radius": -1}, "positive length")]
    cases.append((a, {"radius": 0.3}, "would overlap" if COMPLEX else "complex build"))
    for form, options, cause in cases:
        with refused(cause):
            signlod.absorb_corners(form, **options)
