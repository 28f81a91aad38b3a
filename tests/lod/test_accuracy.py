"""A breakdown of the paper's method is detected, and the default interpolation avoids it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.expectations import refused, too_coarse
from support.marks import slow, slow_after
from support.media import flat, rough
from support.meshes import box
from support.norms import distance, h1_error, l2
from support.problems import diffusion, linear_problem

import dolfinx_signlod as signlod
from cases import interfaces


@pytest.fixture(scope="module")
def hard_for_oswald():
    return diffusion(box(16), box(128), flat(10.0))


def test_oswald_warns_and_auto_cures(hard_for_oswald):
    u_h = hard_for_oswald.fine_solution()
    with pytest.warns(signlod.AccuracyWarning, match="interpolation='auto'") as caught:
        space = hard_for_oswald.space(layers=3, interpolation="oswald")
    assert [warning.filename.endswith("problems.py") for warning in caught] == [True]
    with pytest.warns(signlod.AccuracyWarning, match="solution should not be trusted"):
        solution = space.solve(hard_for_oswald.L)
    assert h1_error(solution.u, u_h) > 0.3
    with pytest.warns(signlod.AccuracyWarning, match="relative residual"):
        assert solution.residual > 0.2
    space = hard_for_oswald.space(layers=3)
    assert space.interpolation == "one-sided"
    assert h1_error(space.solve(hard_for_oswald.L).u, u_h) < 0.06


INTERFACES = [
    ("flat", "crossed", 20),
    ("flat-shifted", "crossed", 1.1),
    ("square", "left_right", 0.05),
    ("disk", "left_right", 2),
    ("periodic", "left_right", 4),
]


@slow_after(1)
@pytest.mark.parametrize("name", INTERFACES, ids=str)
def test_the_default_interpolation_on_regular_interfaces(name):
    (case,) = (c for c in interfaces.regular() if (c.geometry, c.mesh, c.contrast) == name)
    result = interfaces.run(case)
    assert result.error < 0.1
    assert not result.warned
    assert result.iterated_error < 1e-6
    assert result.steps <= 25


@slow
@pytest.mark.parametrize(("factor", "length"), [(1e-12, 1), (1e12, 1), (-1, 1), (1, 1e-9)])
def test_scaling_changes_nothing(hard_for_oswald, factor, length):
    scaled = diffusion(box(16), box(128), lambda x: factor * flat(10.0)(x))
    scaled.coarse.geometry.x[:] *= length
    scaled.V.mesh.geometry.x[:] *= length
    results = []
    for problem in (hard_for_oswald, scaled):
        space = problem.space(layers=3)
        solution, iterated = space.solve(problem.L), space.solve(problem.L, rtol=1e-8)
        error = h1_error(solution.u, problem.fine_solution())
        assert space.interpolation == "one-sided"
        results.append([error, solution.residual, iterated.iterations])
    assert results[1] == pytest.approx(results[0], rel=1e-4)


@slow
def test_residual_is_the_dual_norm():
    problem = diffusion(box(12), 2)
    solution, (u, v) = problem.space().solve(problem.L), problem.arguments
    energy, weight = (
        ufl.inner(abs(problem.sigma) * ufl.grad(u), ufl.grad(v)) * ufl.dx,
        abs(problem.sigma),
    )

    def dual_norm(load):
        riesz = linear_problem(energy, load, problem.bcs)
        return l2(ufl.sqrt(weight) * ufl.grad(riesz))

    expected = dual_norm(problem.L - ufl.action(problem.a, solution.u)) / dual_norm(problem.L)
    assert solution.residual == pytest.approx(expected, rel=1e-3)


def test_one_sign_takes_oswalds_operator():
    problem = diffusion(box(12), 2, lambda x: -rough(x))
    space, one_sided = problem.space(), problem.space(interpolation="one-sided")
    assert space.interpolation == "oswald"
    assert distance(space.solve(problem.L).u, one_sided.solve(problem.L).u) < 1e-12


@too_coarse
def test_own_operator():
    def l2_projection(cell):
        return cell.moments @ np.linalg.inv(cell.hats.T @ cell.moments)

    problem = diffusion(box(4), 2)
    own, oswald = (problem.space(interpolation=i) for i in (l2_projection, "oswald"))
    assert own.interpolation == "custom"
    assert distance(own.solve(problem.L).u, oswald.solve(problem.L).u) < 1e-9
    for operator, cause in [
        (lambda cell: cell.moments, "not a projection"),
        (lambda cell: cell.moments.T, "shape"),
        (lambda cell: 0 * cell.hats, "no weight"),
    ]:
        with refused(cause):
            problem.space(interpolation=operator)


@slow
def test_helmholtz_on_too_coarse_a_mesh_warns():
    fine = coarse = box(12)
    for _ in range(2):
        fine.topology.create_entities(1)
        fine = mesh.refine(fine)[0]
    problem = diffusion(coarse, fine, rough)
    problem.a -= 30**2 * ufl.inner(*problem.arguments) * ufl.dx
    u_h = problem.fine_solution()
    with pytest.warns(signlod.AccuracyWarning, match="space should not be trusted"):
        space = problem.space(interpolation="oswald")
    with pytest.warns(signlod.AccuracyWarning, match="solution should not be trusted"):
        assert h1_error(space.solve(problem.L).u, u_h) > 0.3
    assert h1_error(problem.space().solve(problem.L).u, u_h) < 0.1


@slow
def test_penalty_is_no_reason_to_warn():
    problem = diffusion(box(12), 2, rough)
    problem.a, problem.bcs = problem.a + 1e10 * ufl.inner(*problem.arguments) * ufl.ds, []
    solution = problem.space().solve(problem.L)
    assert max(solution.residual, h1_error(solution.u, problem.fine_solution())) < 0.05


@slow
def test_choice_by_vertex_cures_an_unstructured_mesh(request):
    wanted = "five-disks", "unstructured", 7
    (case,) = (c for c in interfaces.irregular() if (c.geometry, c.mesh, c.contrast) == wanted)
    result = interfaces.run(case)
    assert not result.warned
    assert result.error < 0.1
    request.getfixturevalue("vertices_only")
    result = interfaces.run(case)
    assert result.interpolation == "mixed"
    assert result.error < 0.1


def test_changed_coefficient_without_update():
    problem = diffusion(box(12), 2, rough)
    space = problem.space()
    problem.sigma.x.array[:] *= 2
    with pytest.warns(signlod.AccuracyWarning, match="update"):
        space.solve(problem.L)


def test_constant_and_zero_solutions_have_no_residual():
    problem = diffusion(box(12), 2, rough)
    problem.L = ufl.inner(fem.Function(problem.V), problem.arguments[1]) * ufl.dx
    assert problem.space().solve(problem.L, rtol=1e-8).residual == 0
    problem.bcs[0].g.value[...] = 3
    assert problem.space().solve(problem.L).residual < 1e-6
