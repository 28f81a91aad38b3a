"""Periodic and pure Neumann spaces, against a reference that glues the dofs with SciPy."""

import numpy as np
import pytest
from support.expectations import refused, rough_mesh, too_coarse
from support.glued import SQUARE, glued_solution
from support.marks import parallel, slow
from support.media import rough
from support.meshes import box, scattered
from support.norms import distance, gathered, h1_error, integral
from support.problems import diffusion, nodal
from support.projected import projected_solution
from support.unit_cells import UNIT_CELLS, cell_problem
from ufl import dx, inner

import dolfinx_signlod as signlod


@parallel
@slow
@pytest.mark.parametrize("name", UNIT_CELLS)
@rough_mesh
def test_space_on_every_kind_of_unit_cell(name):
    problem, periodic = UNIT_CELLS[name](48)
    expected = glued_solution(problem, periodic, mean_zero=True)
    space = signlod.LODSpace(problem.a, periodic=periodic)
    solution = space.solve(problem.L)
    assert h1_error(solution.u, expected) < 0.05
    for u in (solution.u, solution.u_coarse):
        assert abs(integral(u * dx)) < 1e-12
    assert distance(space.solve(problem.L, rtol=1e-11).u, expected) < 1e-8


@too_coarse
def test_one_aggregate_is_the_whole_cell():
    problem = cell_problem(box(5), rough)
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    assert distance(space.solve(problem.L).u, glued_solution(problem, SQUARE, True)) < 1e-9


@rough_mesh
def test_patches_wrap_around_and_the_engines_agree():
    problem = cell_problem(scattered(24))
    spaces = [
        signlod.LODSpace(problem.a, periodic=SQUARE, H=1 / 6, layers=2, degree=1, engine=engine)
        for engine in ("condensed", "submesh")
    ]
    assert {len(spaces[0].patch(cell).cells) for cell in range(36)} == {25}
    assert distance(*(space.solve(problem.L).u for space in spaces)) < 1e-9


def test_shifting_the_medium_by_an_aggregate_shifts_the_space():
    """Without an interface all aggregates have the same moments, also at the periodic faces."""
    fields = []
    for shift in (0, 0.25):
        problem = cell_problem(
            box(32, "quadrilateral"), lambda x, s=shift: rough((x + np.array([[s], [s], [0]])) % 1)
        )
        space = signlod.LODSpace(problem.a, periodic=SQUARE, H=1 / 8, layers=2, degree=1)
        fields.append(gathered(space.solve(problem.L).u)[1].reshape(33, 33)[:-1, :-1])
    assert abs(np.roll(fields[1], (8, 8), axis=(0, 1)) - fields[0]).max() < 1e-10


@rough_mesh
def test_a_periodic_space_is_projected_updated_and_saved(path):
    coarse = box(8)
    problem = cell_problem(signlod.refine(coarse, 2))
    u, v = problem.arguments
    problem.a += inner(u, v) * dx
    space = signlod.LODSpace(problem.a, coarse, periodic=SQUARE)
    solution = space.solve(problem.L, source_correctors=False)
    assert space.interpolation == "moments"
    for function, n in [
        (solution.u_coarse, 9),
        (space.interpolate(solution.u), 9),
        (solution.u, 33),
    ]:
        values = gathered(function)[1].reshape(n, n)
        assert abs(values[0] - values[-1]).max() + abs(values[:, 0] - values[:, -1]).max() < 1e-14

    assert distance(projected_solution(space, problem), solution.u) < 1e-9

    space.save(path)
    for periodic in (None, [(0, 1), (1, 1)]):
        loaded = signlod.LODSpace.load(path, problem.a, coarse, periodic=periodic)
        assert distance(loaded.solve(problem.L, source_correctors=False).u, solution.u) < 1e-11
    for periodic in ([], [(1, 0)]):
        with refused(r"lattice periodic=\[\[1.0, 0.0\], \[0"):
            signlod.LODSpace.load(path, problem.a, coarse, periodic=periodic)

    problem.sigma.x.array[problem.sigma.x.array.real < 0] = -20
    loaded.update(problem.a)
    assert h1_error(loaded.solve(problem.L).u, glued_solution(problem, SQUARE)) < 0.05


@pytest.mark.parametrize("method", ["galerkin", "petrov-galerkin"])
@too_coarse
def test_pure_neumann_with_the_papers_method(method):
    """With source correctors on patches that cover the domain, the method is exact."""
    problem = diffusion(box(3), 3, rough)
    problem.bcs = []
    source = nodal(problem.V, lambda x: np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
    problem.L = inner(source, problem.arguments[1]) * dx
    space = problem.space(interpolation="oswald", layers=6)
    found = space.solve(problem.L, method=method, source_correctors=True).u
    assert distance(found, glued_solution(problem, [], mean_zero=True)) < 1e-9
