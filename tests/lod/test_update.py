"""An updated space equals a new one. Equal patches are solved once, and others never merged."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support.expectations import rough_mesh, too_coarse
from support.internals import solved_patches
from support.marks import slow, slow_after
from support.media import flat, rough, uniform
from support.meshes import box
from support.norms import distance, h1_error
from support.problems import cellwise, constant, diffusion


def scale_near(problem, point, radius, factor):
    near = cellwise(problem.V.mesh, lambda x: 1.0 * (abs(x[:2].T - point) < radius).all(axis=1))
    problem.sigma.x.array[near.x.array != 0] *= factor


def assert_fresh(space, problem, **options):
    assert distance(space.solve(problem.L).u, problem.space(**options).solve(problem.L).u) < 1e-10


@slow_after(1)
@pytest.mark.parametrize("engine", ["condensed", "submesh"])
@too_coarse
def test_local_change_touches_its_patches_alone(engine):
    problem, options = diffusion(box(8, "quadrilateral"), 2, rough), {"layers": 1, "engine": engine}
    space = problem.space(**options)
    before, expected = space.solve(problem.L), space.solve(problem.L).u
    assert space.update(problem.a) == 0
    for factor in (3, 1e4, 1e-4):
        scale_near(problem, (0.44, 0.44), 0.04, factor)
        assert space.update(problem.a) == 9
        assert_fresh(space, problem, **options)
    assert distance(before.u, expected) == 0


@slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"interpolation": "one-sided", "symmetrization": "auto"}])
@too_coarse
@rough_mesh
def test_random_changes_of_size_and_sign(options, seed):
    rng, problem = np.random.default_rng(seed), diffusion(box(6), 2, flat(6.0))
    space = problem.space(layers=1, **options)
    for factor in (2, -7, 0.5):
        scale_near(problem, rng.uniform(0.2, 0.8, 2), 0.08, factor)
        space.update(problem.a)
        assert_fresh(space, problem, layers=1, **options)


@slow
@too_coarse
def test_other_constants_tags_and_forms():
    problem = diffusion(box(6), 2, rough)
    (u, v), fine, diffusive = problem.arguments, problem.V.mesh, problem.a
    space, k = problem.space(layers=1), constant(fine, 4)

    def reaction(width):
        cells = np.sort(mesh.locate_entities(fine, 2, lambda x: x[0] < width))
        return k * ufl.inner(u, v) * ufl.dx(1, subdomain_data=mesh.meshtags(fine, 2, cells, 1))

    for term in (reaction(0.3), reaction(0.6), ufl.inner(u.dx(0), v) * ufl.dx, reaction(0.6)):
        problem.a = diffusive + term
        space.update(problem.a)
        assert_fresh(space, problem, layers=1)
    k.value = 40
    space.update(problem.a)
    assert_fresh(space, problem, layers=1)


@slow
@pytest.mark.parametrize("engine", ["condensed", "submesh"])
def test_tolerance_keeps_correctors_until_the_changes_add_up(engine):
    problem, options = diffusion(box(8, "quadrilateral"), 2, rough), {"layers": 2, "engine": engine}
    space, counts = problem.space(**options), []
    for _ in range(10):
        scale_near(problem, (0.44, 0.44), 0.04, 1.02)
        counts.append(space.update(problem.a, tolerance=0.005))
        assert h1_error(space.solve(problem.L).u, problem.space(layers=2).solve(problem.L).u) < 0.01
    assert counts[0] == 0 < sum(counts) < 25
    assert 0 < space.update(problem.a) <= 25
    assert_fresh(space, problem, **options)


@pytest.mark.parametrize("n", [12, 24])
@too_coarse
def test_periodic_patches_are_solved_once_on_all_ranks_together(n):
    def periodic(x):
        return np.where((abs(n * x[:2] % 1 - 0.5) < 0.25).all(axis=0), -10.0, 1.0)

    problem = diffusion(box(n, "quadrilateral"), 2, periodic)
    assert solved_patches(problem.space(layers=1, interpolation="oswald")) == 5**2


@slow_after(1)
@pytest.mark.parametrize("change", [1e-3, 1e-7, 1e-10])
def test_patches_that_differ_are_not_merged(change):
    problem = diffusion(box(12, "quadrilateral"), 2, uniform)
    scale_near(problem, (0.53, 0.53), 0.01, 1 + change)
    space = problem.space(layers=1)
    assert solved_patches(space) == 5**2 + 9
    literal = problem.space(layers=1, engine="submesh")
    assert distance(space.solve(problem.L).u, literal.solve(problem.L).u) < 1e-12


@slow_after(1)
@pytest.mark.parametrize("seed", range(3))
def test_update_equals_a_new_space(seed):
    rng, problem = np.random.default_rng(seed), diffusion(None, box(36), flat(6.0))
    x = problem.sigma.function_space.tabulate_dof_coordinates()[:, :2]
    options = {"H": 1 / 9, "layers": 1, "degree": 1}
    space = problem.space(**options)
    assert space.update(problem.a) == 0
    for factor in (2, -7, 0.5):
        problem.sigma.x.array[(abs(x - rng.uniform(0.2, 0.8, 2)) < 0.04).all(axis=1)] *= factor
        assert 9 <= space.update(problem.a) <= 36
        assert (
            distance(space.solve(problem.L).u, problem.space(**options).solve(problem.L).u) < 1e-9
        )
    problem.sigma.x.array[x[:, 0] < 0.2] *= 1.001
    assert space.update(problem.a, tolerance=0.05) == 0
    assert h1_error(space.solve(problem.L).u, problem.space(**options).solve(problem.L).u) < 1e-3


def test_update_to_a_shorter_wave_cuts_new_aggregates():
    problem = diffusion(None, box(48, "quadrilateral"), uniform)
    k = constant(problem.V.mesh, 1)
    problem.a -= k**2 * ufl.inner(*problem.arguments) * ufl.dx
    space = problem.space()
    k.value = 20.5
    assert space.update(problem.a) == 12**2
    assert distance(space.solve(problem.L).u, problem.space().solve(problem.L).u) < 1e-9
