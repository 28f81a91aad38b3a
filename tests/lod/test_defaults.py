"""What a space with moments chooses by itself: its aggregates, its degree and its layers."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from support import COMM
from support.expectations import rough_mesh, with_warnings
from support.internals import aggregate_sizes, solved_patches
from support.marks import slow, slow_after
from support.media import ball, flat, rough, uniform
from support.meshes import CELLS, box, graded, unstructured
from support.norms import distance, gathered, h1_error, integral, on_fine
from support.problems import diffusion, dirichlet, nodal

import dolfinx_signlod as signlod


def area(patch):
    return integral(1 * ufl.dx(patch.submesh())).real


def test_patches_of_aggregates():
    space = diffusion(None, box(20), rough).space(H=0.2, layers=1, degree=2)
    assert space.patch(0).cells.tolist() == [0, 1, 5, 6]
    assert area(space.patch(12)) == pytest.approx(9 / 25)


@slow
def test_default_aggregates_follow_the_mesh_size_and_the_wavelength():
    problem = diffusion(None, box(64, "quadrilateral"), uniform)
    calm = problem.space()
    problem.a -= 22**2 * ufl.inner(*problem.arguments) * ufl.dx
    problem.a += 22 * ufl.inner(*problem.arguments) * ufl.ds
    assert area(problem.space(layers=2).patch(0)) < 0.5 * area(calm.patch(0))
    sizes = aggregate_sizes(diffusion(None, graded(COMM), rough).space())
    assert sizes.max() > 10 * sizes.min()


@pytest.mark.parametrize(("n", "H"), [(72, None), (60, 1 / 10), (90, None)])
def test_equal_pieces_of_a_grid_are_solved_once(n, H):
    space = diffusion(None, box(n, diagonal="right"), uniform).space(H=H)
    assert solved_patches(space) == 5**2


@rough_mesh
def test_periodic_metal_is_solved_once_and_by_the_fast_solver(fast_patch_solver_only):
    def rods(x):
        return np.where((abs(12 * x[:2] % 1 - 0.5) < 0.25).all(axis=0), -10.0, 1.0)

    space = diffusion(None, box(96, "quadrilateral"), rods).space(H=1 / 12)
    assert solved_patches(space) == 5**2


def disc_mesh(n):
    """A mesh of a disc, which no coarser one covers."""
    result = box(n)
    x = 2 * result.geometry.x[:, :2] - 1
    result.geometry.x[:, :2] = (x * np.sqrt(1 - x[:, ::-1] ** 2 / 2) + 1) / 2
    return result


@pytest.mark.parametrize(
    "meshes",
    [
        lambda: (box(7), box(40)),
        lambda: (box(8, diagonal="left"), box(32, diagonal="right")),
        lambda: (box(7, "quadrilateral", comm=MPI.COMM_SELF), unstructured(36)),
        lambda: (box(8), graded(COMM)),
        lambda: (disc_mesh(8), disc_mesh(40)),
    ],
)
@rough_mesh
def test_coarse_mesh_that_is_not_nested(meshes):
    problem = diffusion(*meshes(), flat(10.0))
    problem.bcs = [dirichlet(problem.V, lambda x: 1 + x[0])]
    space, u_h = problem.space(), problem.fine_solution()
    solution = space.solve(problem.L)
    assert space.interpolation == "moments"
    assert h1_error(solution.u, u_h) < 0.03
    assert solution.u_coarse.function_space.mesh is problem.coarse
    x, values = gathered(solution.u_coarse)
    assert (
        abs(values - 1 - x[:, 0]).max()
        < 1.5 * abs(gathered(u_h)[1] - 1 - gathered(u_h)[0][:, 0]).max()
    )
    x, values = gathered(space.interpolate(nodal(problem.V, lambda x: x[0] - 2 * x[1])))
    inside = np.hypot(*(x[:, :2] - 0.5).T) < 0.3
    assert abs(values - x[:, 0] + 2 * x[:, 1])[inside].max() < 1e-10


@slow_after(1)
@pytest.mark.parametrize("cell", CELLS[:2])
def test_auto_takes_moments_only_in_place_of_a_warning(cell, path):
    problem = diffusion(box(4, cell), 3, ball(20.0))
    with pytest.warns(signlod.AccuracyWarning):
        problem.space(interpolation="one-sided")
    space, u_h = problem.space(symmetrization="auto"), problem.fine_solution()
    assert space.interpolation == "moments"
    for method in ("galerkin", "petrov-galerkin"):
        assert h1_error(space.solve(problem.L, method=method).u, u_h) < 0.03
    assert distance(on_fine(space.solve(problem.L).u_coarse, problem.V), u_h) < 1

    space.save(path)
    loaded = signlod.LODSpace.load(path, problem.a, problem.coarse, problem.bcs)
    assert distance(loaded.solve(problem.L).u, space.solve(problem.L).u) < 1e-10
    problem.sigma.x.array[:] = 1
    for updated in (space, loaded):
        with pytest.warns(signlod.AccuracyWarning, match="coarse cells are too large"):
            updated.update(problem.a)
        assert updated.interpolation == "oswald"


@slow
def test_narrow_aggregates_start_with_degree_0_unless_there_is_a_wave():
    problem = diffusion(None, box(144, "quadrilateral"), ball(20.0))
    space = problem.space(H=1 / 24)
    assert (space.degree, space.layers) == (0, 2)
    assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.03

    assert problem.space(H=1 / 12).degree == 1
    v, u = problem.a.arguments()
    wave = problem.a - 9 * ufl.inner(u, v) * ufl.dx
    assert signlod.LODSpace(wave, bcs=problem.bcs, H=1 / 24).degree == 1


def test_aggregates_widen_where_an_interface_would_give_too_many_coarse_dofs(narrow_aggregates):
    def stripes(x):
        return np.where(np.sin(16 * np.pi * x[0] + 1) > 0, -10.0, 1.0)

    for sigma, aggregates in [(flat(10.0), 16**2), (stripes, 8**2)]:
        problem = diffusion(None, box(64, "quadrilateral"), sigma)
        space = problem.space()
        assert space.update(2 * problem.a) == aggregates
        assert h1_error(space.solve(2 * problem.L).u, problem.fine_solution()) < 0.03


@rough_mesh
def test_defaults_rise_until_the_test_is_passed():
    problem = diffusion(None, box(12, "hexahedron"), ball(7.0))
    space = problem.space()
    assert (space.degree, space.layers) > (0, 1)
    assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.07


@rough_mesh
def test_a_higher_degree_stands_in_for_layers_that_cost_too_much(budget_for_one_layer):
    problem = diffusion(None, box(12, "hexahedron"), ball(8.0))
    space = problem.space()
    assert (space.degree, space.layers) == (1, 1)
    assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.07


@slow
def test_the_search_passes_over_costly_spaces(log):
    problem = diffusion(None, box(16, "hexahedron"), ball(3.0))
    space, warned = with_warnings(lambda: problem.space(H=1 / 8))
    assert any("space should not be trusted" in warning for warning in warned)
    assert space.layers < 3
    assert "Moments of degree 1 with 3 layers would take too long" in log()
