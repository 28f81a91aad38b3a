"""Periodic and pure Neumann problems, against a reference that glues the dofs with SciPy."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM
from support.expectations import refused, rough_mesh
from support.glued import SQUARE, glued_solution
from support.marks import complex_only, parallel, slow_after
from support.media import rough, uniform
from support.meshes import CELLS, box, without_cells
from support.norms import distance, gathered, h1_error
from support.problems import constant, dirichlet, nodal
from support.unit_cells import UNIT_CELLS, across_the_corner, cell_problem, jittered
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


@slow_after(2)
@pytest.mark.parametrize("name", UNIT_CELLS)
@rough_mesh
def test_solve_on_every_kind_of_unit_cell(name, route):
    problem, periodic = UNIT_CELLS[name](24)
    expected = glued_solution(problem, periodic, mean_zero=True)
    assert distance(problem.solve(periodic=periodic, rtol=1e-11), expected) < 1e-8


@slow_after(2)
@pytest.mark.parametrize(("cell", "degree"), [(cell, 1) for cell in CELLS] + [("tetrahedron", 3)])
def test_cell_types_with_dirichlet_data_across(cell, degree):
    problem = cell_problem(box(9 // degree, cell), rough, degree)
    dim = problem.V.mesh.topology.dim
    periodic = np.eye(dim)[:-1]
    on_floor = dirichlet(problem.V, lambda x: np.cos(2 * np.pi * x[0]), lambda x: x[dim - 1] < 1e-9)
    problem.bcs = [on_floor]
    expected = glued_solution(problem, periodic)
    assert distance(problem.solve(periodic=periodic), expected) < 1e-7
    space = signlod.LODSpace(problem.a, bcs=problem.bcs, periodic=periodic, H=0.5, layers=2)
    assert distance(space.solve(problem.L, source_correctors=True).u, expected) < 1e-7


def test_a_laminate_has_the_harmonic_mean():
    """In 1D, and in a strip that is one cell wide, whose cells are their own neighbours."""
    line = mesh.create_unit_interval(COMM, 64)
    strip = mesh.create_rectangle(COMM, [(0, 0), (1, 1 / 64)], (64, 1))
    for domain, periodic in [(line, [(1,)]), (strip, [(1, 0), (0, 1 / 64)])]:
        problem = cell_problem(domain, lambda x: np.where(x[0] < 0.25, -10.0, 1.0))
        space = signlod.LODSpace(problem.a, periodic=periodic, layers=4)
        for u in (problem.solve(periodic=periodic), space.solve(problem.L).u):
            flux = fem.form(problem.sigma * (1 + grad(u)[0]) * dx)
            mean_flux = COMM.allreduce(fem.assemble_scalar(flux)) / np.linalg.det(periodic)
            assert mean_flux == pytest.approx(1 / (0.25 / -10 + 0.75), rel=1e-8)


def test_a_uniform_medium_has_no_corrector():
    problem = cell_problem(jittered(16), lambda x: np.full(x.shape[1], -3.0))
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    for u in (problem.solve(periodic=SQUARE), space.solve(problem.L).u):
        assert not u.x.array.any()


@complex_only
def test_bloch_envelope():
    problem = cell_problem(box(48), lambda x: across_the_corner(x) + 0.5j)
    u, v = problem.arguments
    k = ufl.as_vector([1.3, 0.4])
    problem.a = problem.sigma * inner(grad(u) + 1j * k * u, grad(v) + 1j * k * v) * dx
    expected = glued_solution(problem, SQUARE)
    assert distance(problem.solve(periodic=SQUARE), expected) < 1e-8
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    assert h1_error(space.solve(problem.L).u, expected) < 0.05


@parallel
def test_each_part_has_mean_zero_unless_it_is_held():
    domain = without_cells(40, lambda x: abs(abs(x[0] - 0.5) - 0.175) < 0.025)
    problem = cell_problem(domain, uniform)
    problem.bcs = [dirichlet(problem.V, 7.0, lambda x: x[0] < 1e-9)]
    space = signlod.LODSpace(problem.a, bcs=problem.bcs)
    for u in (problem.solve(), space.solve(problem.L, rtol=1e-10).u):
        x, values = gathered(u)
        starts = np.select([x[:, 0] < 0.33, x[:, 0] < 0.67], [7, 0.5], 0.85)
        assert abs(values - (starts - x[:, 0])).max() < 1e-8


def test_incompatible_loads_are_named():
    problem = cell_problem(box(64), rough)
    v = problem.arguments[1]
    space = signlod.LODSpace(problem.a, periodic=SQUARE)
    wave = nodal(problem.V, lambda x: np.sin(2 * np.pi * x[0]))
    expected = signlod.solve(problem.a, inner(wave, v) * dx, periodic=SQUARE)
    solvers = [
        lambda L: signlod.solve(problem.a, L, periodic=SQUARE),
        lambda L: space.solve(L, rtol=1e-9).u,
    ]
    for solver in solvers:
        with refused("load is incompatible"):
            solver(inner(wave + constant(problem.V.mesh, 0.05), v) * dx)
        with pytest.warns(signlod.AccuracyWarning, match="incompatible.*0.0063 of"):
            found = solver(inner(wave + constant(problem.V.mesh, 0.004), v) * dx)
        assert distance(found, expected) < 1e-7


def test_a_corner_across_the_seam_is_diagnosed_and_a_flat_interface_is_not():
    stripe = cell_problem(box(32), lambda x: np.where((x[0] + x[1]) % 1 < 0.5, -2.0, 1.0))
    stripe.solve(periodic=SQUARE)
    square = cell_problem(box(32), lambda x: np.where((x[:2] < 0.5).all(axis=0), -2.0, 1.0))
    with pytest.warns(signlod.AccuracyWarning, match="critical interval"):
        square.solve(periodic=SQUARE)
