"""`signlod.solve` and the `rtol` of a space, on each route of the solver, against LinearProblem."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from support import COMM
from support.expectations import refused, rough_mesh
from support.form_kinds import KINDS, make
from support.marks import complex_only, parallel, slow, slow_after
from support.media import flat
from support.meshes import CELLS, box, curved, scattered, without_cells
from support.norms import distance, h1_error
from support.problems import constant, diffusion, dirichlet, nodal, wavy_load
from ufl import dx, inner

import dolfinx_signlod as signlod


def ball(value):
    return lambda x: np.where(np.linalg.norm((x.T - 0.45 * (x.max(1) > 0)), axis=1) < 0.3, value, 1)


@slow_after(4)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_form(kind, route):
    problem = make(kind, 4, 32)
    assert distance(problem.solve(rtol=1e-11), problem.fine_solution()) < 1e-8


@slow
@pytest.mark.parametrize("cell", CELLS)
@rough_mesh
def test_curved_cells_of_second_order(cell, route):
    problem = diffusion(None, curved(box(12 if cell in CELLS[:2] else 4, cell)), flat(9.0), (), 2)
    assert h1_error(problem.solve(), problem.fine_solution()) < 1e-6


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_true_residual_is_below_rtol(rtol, route):
    problem = diffusion(None, scattered(24), ball(-10.0))
    u = problem.solve(rtol=rtol)
    norms = []
    for form in (problem.L - ufl.action(problem.a, u), problem.L):
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        problem.bcs[0].set(vector.array)
        norms.append(la.norm(vector))
    assert norms[0] <= rtol * norms[1]


@slow_after(4)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("walls", ["dirichlet", "robin", "penalty"])
@rough_mesh
def test_offsets_and_units_change_nothing(walls, seed, route):
    rng = np.random.default_rng(seed)
    unit, scale = 10.0 ** rng.uniform([-9, -12], [3, 9])
    offset, contrast = 10 ** rng.uniform(2, 6), 10 ** rng.uniform(0.8, 3)

    def results(unit, scale, offset):
        problem = diffusion(None, box(16, "quadrilateral"), lambda x: scale * ball(-contrast)(x))
        u, v = problem.arguments
        g = nodal(problem.V, lambda x: offset + np.sin(3 * x[0]) * x[1])
        problem.V.mesh.geometry.x[:] *= unit
        problem.L = inner(constant(problem.V.mesh, scale / unit**2), v) * dx
        problem.bcs = [fem.dirichletbc(g, problem.bcs[0].dof_indices()[0])]
        if walls != "dirichlet":
            alpha = constant(problem.V.mesh, (5 if walls == "robin" else 1e10) * scale / unit)
            problem.a += alpha * inner(u, v) * ufl.ds
            problem.L += alpha * inner(g, v) * ufl.ds
            problem.bcs = []
        return problem

    found = results(unit, scale, offset).solve()
    found.x.array[:] -= offset
    assert distance(found, results(1.0, 1.0, 0.0).fine_solution()) < 1e-5


@rough_mesh
def test_each_part_has_its_own_constant_or_is_refused(route):
    problem = diffusion(None, without_cells(16, lambda x: abs(x[0] - 0.5) < 0.1), flat(5.0))
    problem.bcs = [dirichlet(problem.V, 1e7, lambda x: np.isclose(x[0], 0))]
    with refused("load is incompatible"):
        problem.solve()
    right = dirichlet(problem.V, -3e7, lambda x: np.isclose(x[0], 1))
    problem.bcs.append(right)
    found = problem.solve()
    problem.bcs = [dirichlet(problem.V, 0.0, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))]
    assert h1_error(found, problem.fine_solution()) < 1e-5


def test_contrast_at_which_round_off_exceeds_rtol():
    problem = diffusion(None, box(96, "quadrilateral"), ball(-1e6))
    assert h1_error(problem.solve(), problem.fine_solution()) < 1e-6


def test_zero_data_gives_zero():
    problem = diffusion(None, box(4))
    problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    assert not problem.solve().x.array.any()


@slow
def test_large_problem_in_3d_is_not_factorized_in_any_units(log):
    problem = diffusion(None, box(24, "hexahedron"), ball(-20.0))
    unit, f = constant(problem.V.mesh, 1), problem.L.constants()[0]
    problem.a = unit * problem.a
    for unit.value, f.value in [(1, 1), (1, 1e12), (8.85e-12, 1), (3.3e7, 1e-9)]:
        problem.solve(rtol=1e-6)
    steps = list(map(int, re.findall(r"by the route multigrid in (\d+) steps", log())))
    assert len(steps) == 4
    assert max(steps) - min(steps) <= 2


@rough_mesh
def test_steps_do_not_depend_on_the_units_where_right_angles_leave_zeros(multigrid_only, log):
    problem = diffusion(None, box(14, "tetrahedron"), ball(-20.0))
    for unit in (1, 8.85e-12, 0.7, 3.3e7):
        problem.sigma.x.array[:] *= unit
        problem.solve()
    steps = list(map(int, re.findall(r"multigrid in (\d+) steps", log())))
    assert max(steps) - min(steps) <= 2


@rough_mesh
def test_slow_krylov_solver_gives_way_to_mumps(log, only_route):
    only_route("multigrid", "direct", most_steps=110)
    problem = diffusion(None, box(12, "hexahedron"), ball(-20.0))
    problem.a -= 23**2 * inner(*problem.arguments) * dx
    assert h1_error(problem.solve(), problem.fine_solution()) < 1e-7
    assert "The route multigrid has failed" in log()
    assert int(re.findall(r"by the route direct in (\d+) steps", log())[0]) <= 111


def metal_cube(value):
    return lambda x: np.where(abs(x - 0.5).max(axis=0) < 0.25, value, 1)


@complex_only
@rough_mesh
def test_a_complex_symmetric_problem_needs_no_restarts(multigrid_only, useless_gmres):
    problem = diffusion(None, box(8, "tetrahedron"), metal_cube(-2 + 0.3j))
    assert h1_error(problem.solve(), problem.fine_solution()) < 1e-6


@pytest.mark.filterwarnings("ignore::dolfinx_signlod.AccuracyWarning")
@pytest.mark.parametrize(("value", "route"), [(-20, "multigrid"), (-4.1, "direct")])
def test_a_critical_corner_is_factorized_at_once(value, route, log, dofs_per_krylov_step):
    dofs_per_krylov_step(2)
    problem = diffusion(None, box(8, "hexahedron"), metal_cube(value))
    assert h1_error(problem.solve(), problem.fine_solution()) < 1e-6
    assert f"by the route {route}" in log()
    assert "has failed" not in log()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
        {"-ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 300, "ksp_rtol": 1e-3},
    ],
)
def test_the_users_own_solver(options, log):
    problem = diffusion(None, box(12), ball(-20.0))
    assert h1_error(problem.solve(petsc_options=options), problem.fine_solution()) < 1e-6
    assert "by the route petsc_options" in log()
    assert not [name for name in PETSc.Options().getAll() if "signlod" in name]


def test_the_users_own_solver_is_checked():
    problem = diffusion(None, box(12), ball(-20.0))
    for options, cause in [
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "did not reach.*solver in petsc_options"),
        ({"pc_type": "no such"}, "Check petsc_options"),
        ("lu", "must be a dictionary"),
    ]:
        with refused(cause):
            problem.solve(petsc_options=options)


def test_mumps_without_memory_gives_way_to_the_krylov_solver(failing_direct_solver):
    problem = diffusion(None, box(24), ball(-10.0))
    assert h1_error(problem.solve(), problem.fine_solution()) < 1e-7


def test_failure_of_both_routes_names_the_memory(limit_memory, few_krylov_steps):
    limit_memory(1e6)
    with refused(r"did not reach.*MUMPS ran out of memory"):
        diffusion(None, box(14, "hexahedron"), ball(-20.0)).solve()


def test_singular_problem_is_diagnosed_and_refused(route):
    problem = diffusion(None, box(8, "quadrilateral"), flat(1.0))
    with (
        pytest.warns(signlod.AccuracyWarning, match="is -1"),
        refused(r"did not reach.*is -1"),
    ):
        problem.solve()


@parallel
def test_bad_input():
    problem, other = diffusion(None, box(4)), diffusion(None, box(4))
    u, v = problem.arguments
    a, L, bcs = problem.a, problem.L, problem.bcs
    not_a_number = constant(problem.V.mesh, np.nan)
    cases = [
        ((L, L), {}, "bilinear"),
        ((a, a), {}, "linear form"),
        ((a, other.L), {}, "another space"),
        ((a, L), {"bcs": other.bcs}, "another space"),
        ((a, L), {"bcs": []}, "load is incompatible"),
        ((a, not_a_number * L), {}, "load is NaN"),
        ((a + not_a_number * inner(u, v) * ufl.ds, L), {}, "NaN or infinite near"),
        ((a, L), {"rtol": 0}, "between 0 and 1"),
        ((a, L), {"rtol": None}, "between 0 and 1"),
        ((a, L), {"rtol": 1e-30}, "near round-off, ask for less"),
    ]
    if COMM.size > 1:
        cases.append(((a, L), {"rtol": 0.1 / (1 + COMM.rank)}, "differs between ranks"))
    for arguments, options, cause in cases:
        with refused(cause):
            signlod.solve(*arguments, **{"bcs": bcs, **options})


@pytest.mark.parametrize("coarse_n", [None, 8])
def test_rtol_of_a_space_with_multigrid(coarse_n, multigrid_only):
    problem = diffusion(coarse_n and box(coarse_n), box(32), ball(-10.0))
    problem.bcs = [dirichlet(problem.V, lambda x: 300 + x[0])]
    space = problem.space()
    loose, tight = (space.solve(problem.L, rtol=rtol) for rtol in (1e-4, 1e-10))
    assert 0 < loose.iterations < tight.iterations < 150
    assert h1_error(tight.u, problem.fine_solution()) < 1e-8


@slow
def test_the_lod_space_speeds_up_multigrid_for_waves(multigrid_only, disable_lod_preconditioner):
    problem = diffusion(None, box(48, "quadrilateral"), ball(-10.0))
    problem.a -= 19**2 * inner(*problem.arguments) * dx
    problem.L = wavy_load(problem.V)
    with_lod = problem.space().solve(problem.L, rtol=1e-8)
    assert h1_error(with_lod.u, problem.fine_solution()) < 1e-6
    disable_lod_preconditioner()
    assert 5 * with_lod.iterations < problem.space().solve(problem.L, rtol=1e-8).iterations
