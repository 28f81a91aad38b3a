"""`Solution.evaluate` and `Solution.sample`, and the progress bars of a space."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM
from support.expectations import refused, too_coarse, with_warnings
from support.marks import complex_only, parallel, slow
from support.media import rough, uniform
from support.meshes import box
from support.norms import integral
from support.problems import constant, diffusion, dirichlet
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from cases import quasistatic

pytestmark = [parallel, too_coarse]
POINTS = np.random.default_rng(0).random((20, 2))


@pytest.mark.parametrize("nested", [False, True])
def test_outputs_of_a_linear_field(nested):
    """With source correctors on patches that cover the domain, u = 1 + x + 2 y is exact."""
    problem = diffusion(box(2) if nested else None, 2 if nested else box(8), uniform)
    problem.bcs = [dirichlet(problem.V, lambda x: 1 + x[0] + 2 * x[1])]
    u, v = problem.arguments
    solution = problem.space(layers=4).solve(inner(constant(problem.V.mesh, 0), v) * dx)
    solution.u.x.array[:] = 0  # the user's copy
    assert solution.evaluate(u * dx) == pytest.approx(2.5)
    assert solution.evaluate(inner(grad(u), grad(v)) * dx) == pytest.approx(5)
    np.testing.assert_allclose(solution.sample(POINTS), 1 + POINTS @ [1, 2])
    assert solution.sample([0.5, 0.25]).shape == (1,)
    assert solution.sample(np.empty((0, 2))).shape == (0,)


@slow
def test_outputs_on_a_periodic_cell_outlast_an_update():
    """-Δu = 4π² sin 2πx has the solution sin 2πx, of mean zero."""
    problem = diffusion(None, box(16), uniform, degree=2)
    problem.bcs = []
    u, v = problem.arguments
    x = ufl.SpatialCoordinate(problem.V.mesh)
    space = problem.space(periodic=[(1, 0), (0, 1)])
    solution = space.solve(inner(4 * np.pi**2 * ufl.sin(2 * np.pi * x[0]), v) * dx, rtol=1e-10)
    problem.sigma.x.array[:] = 2
    space.update(problem.a)
    assert solution.evaluate(inner(u, v) * dx) == pytest.approx(0.5, rel=1e-3)
    points = np.vstack([POINTS, [(1, 1), (0.25, 1)]])
    np.testing.assert_allclose(solution.sample(points), np.sin(2 * np.pi * points[:, 0]), atol=1e-3)


def test_bad_forms_and_points_are_refused():
    problem = diffusion(None, box(8), uniform)
    solution = problem.space().solve(problem.L)
    u, _ = problem.arguments
    with refused("evaluate takes a UFL form"):
        solution.evaluate(fem.form(problem.L))
    with refused("The form"):
        solution.evaluate(diffusion(None, box(4)).L)
    with refused("NaN or infinite"):
        solution.evaluate(constant(problem.V.mesh, np.nan) * u * dx)
    with refused("outside the mesh"):
        solution.sample([(0.5, 1.5)])
    with refused("points must be"):
        solution.sample([(0.5, np.nan)])


def test_choices_that_would_part_the_ranks_are_refused():
    problem = diffusion(box(4), 1, uniform)
    space = problem.space(interpolation="oswald")
    with refused("source_correctors must be"):
        space.solve(problem.L, source_correctors="no")
    if COMM.size > 1:
        first = COMM.rank == 0
        with refused("differs between ranks"):
            space.solve(problem.L, source_correctors=first)
        with refused("differs between ranks"):
            space.solve(problem.L, method="galerkin" if first else "petrov-galerkin")
        with refused("differs between ranks"):
            space.update(problem.a, tolerance=0.1 * first)


@complex_only
def test_absorbing_layers_stretch_a_functional_and_a_projected_load():
    """Obnosov's squares, with a critical contrast at their corners."""
    s = -2
    problem = diffusion(None, box(32), lambda x: np.where(x[:2].max(axis=0) < 0.5, s, 1), degree=2)
    u, v = problem.arguments
    L = -inner(problem.sigma, v.dx(0)) * dx
    plates = dirichlet(problem.V, where=lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    a = signlod.absorb_corners(problem.a, radius=0.45)
    space, _ = with_warnings(lambda: signlod.LODSpace(a, bcs=[plates], degree=1, layers=2))
    solution, _ = with_warnings(lambda: space.solve(L, rtol=1e-8))

    exact = complex(quasistatic.passive_root((1 + 3 * s) / (3 + s)))
    effective = problem.sigma * (1 + u.dx(0)) * dx
    assert solution.evaluate(effective) == pytest.approx(exact, rel=0.05)
    unstretched = integral(ufl.replace(effective, {u: solution.u}))
    assert unstretched != pytest.approx(exact, rel=0.1)
    with pytest.warns(signlod.AccuracyWarning, match="reaches into the absorbing layers"):
        solution.evaluate(inner(grad(u), grad(v)) * dx)

    with pytest.warns(signlod.AccuracyWarning, match="compiled load cannot be stretched"):
        plain = space.project(fem.form(L))
    assert (space.project(L) - plain).norm() > 0.01 * plain.norm()


@pytest.mark.parametrize("progress", [True, False])
def test_progress_of_each_long_step(progress, capfd, path):
    def shows(*names):
        output = capfd.readouterr().err
        return all((name in output) == (progress and COMM.rank == 0) for name in names)

    problem = diffusion(None, box(16), rough)
    space = problem.space(progress=progress)
    assert shows("assembly", "condensation", "correctors")
    space.solve(problem.L, rtol=1e-8)
    assert shows("fine solve")
    space.project(problem.a)
    assert shows("fine basis", "projection")
    problem.sigma.x.array[:] *= 2
    space.update(problem.a)
    assert shows("assembly", "condensation", "correctors")

    space.save(path)
    loaded = signlod.LODSpace.load(path, problem.a, bcs=problem.bcs, progress=progress)
    assert shows("assembly", "condensation")
    loaded.solve(problem.L, rtol=1e-8)
    assert shows("fine solve")
