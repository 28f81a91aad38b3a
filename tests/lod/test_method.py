"""The properties that define the paper's method, on all cell types and on awkward nested meshes."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM
from support.expectations import expecting, rough_mesh, too_coarse
from support.internals import kept_dofs
from support.marks import parallel, slow, slow_after
from support.media import flat, rough
from support.meshes import CELLS, box, scattered, unstructured
from support.norms import distance, h1_error, on_fine
from support.problems import diffusion, nodal

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis


def distorted(cell):
    """Quadrilaterals or hexahedra that are not parallelograms."""
    result = box(3, cell)
    x = result.geometry.x[:, : result.topology.dim]
    x += 0.08 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(7 * x[:, ::-1])
    return result


def locally_refined():
    coarse = unstructured(4)
    fine = signlod.refine(coarse, 1)
    for radius in (0.7, 0.4, 0.2):
        fine.topology.create_entities(1)
        edges = mesh.locate_entities(fine, 1, lambda x, r=radius: np.hypot(x[0], x[1] - 0.5) < r)
        fine = mesh.refine(fine, edges)[0]
    return coarse, fine


PAIRS = {
    "unstructured": lambda: (unstructured(4), 2),
    "tetrahedra": lambda: (box(3, "tetrahedron"), 1),
    "tetrahedra-ratio-5": lambda: (box(2, "tetrahedron"), box(10, "tetrahedron")),
    "distorted-quadrilaterals": lambda: (distorted("quadrilateral"), 2),
    "distorted-hexahedra": lambda: (distorted("hexahedron"), 2),
    "locally-refined": locally_refined,
    "scattered": lambda: (box(4, "quadrilateral", comm=MPI.COMM_SELF), scattered(12)),
    "one-refinement": lambda: (box(4), 1),
}


@pytest.fixture(scope="module", params=PAIRS)
def problem(request):
    return diffusion(*PAIRS[request.param](), lambda x: flat(7.0, 0.45)(x) * rough(x))


@slow_after(3)
@pytest.mark.parametrize("interpolation", ["oswald", "one-sided", "half-nodal"])
@expecting("The contrast 2.68 lies in the critical interval")
@too_coarse
def test_interpolation_is_a_projection_and_correctors_are_in_its_kernel(problem, interpolation):
    space = problem.space(layers=1, interpolation=interpolation)
    coefficients = space.basis.createVecRight()
    coefficients.array[:] = np.random.default_rng(COMM.rank).normal(size=coefficients.local_size)
    v_H = space.interpolate(space.reconstruct(coefficients))  # I_H (1 - Q_m) v_H

    # The coefficients belong to the inner vertices, in the order of the coarse space's dofs.
    W = v_H.function_space
    owned = W.dofmap.index_map.size_local
    x = np.concatenate(W.mesh.comm.allgather(W.tabulate_dof_coordinates()[:owned]))
    found = np.concatenate(W.mesh.comm.allgather(v_H.x.array[:owned]))
    inner = (abs(x[:, : W.mesh.topology.dim] - 0.5) < 0.499).all(axis=1)
    expected = np.concatenate(COMM.allgather(coefficients.array))
    assert np.allclose(found[inner], expected, rtol=0, atol=1e-10)
    assert not found[~inner].any()
    assert distance(space.interpolate(on_fine(v_H, problem.V)), v_H) < 1e-10


@parallel
@slow_after(2)
@pytest.mark.parametrize("interpolation", ["oswald", "one-sided"])
@expecting("The contrast 2.68 lies in the critical interval")
@too_coarse
def test_engines_agree(problem, interpolation):
    first, second = (
        problem.space(layers=1, interpolation=interpolation, engine=engine).solve(problem.L)
        for engine in ("condensed", "submesh")
    )
    assert distance(first.u, second.u) < 1e-9
    assert distance(first.u_coarse, second.u_coarse) < 1e-9


@slow_after(3)
@expecting("The contrast 2.68 lies in the critical interval")
@too_coarse
def test_ideal_method_finds_the_interpolated_fine_solution(problem):
    space = problem.space(layers=100, interpolation="oswald")
    u_h = problem.fine_solution()
    assert distance(space.solve(problem.L).u_coarse, space.interpolate(u_h)) < 1e-9
    assert distance(space.solve(problem.L, source_correctors=True).u, u_h) < 1e-9


@slow_after(1)
@expecting("The contrast 2.68 lies in the critical interval")
@too_coarse
def test_every_solver_path_gives_the_same(problem, assemble_in_rounds, disable_banded_solver):
    expected = problem.space(layers=2, interpolation="oswald").solve(problem.L).u
    assemble_in_rounds(100)
    disable_banded_solver()
    for options in ({"pc_type": "lu"}, {"mat_mumps_icntl_7": 0}):
        space = problem.space(layers=2, interpolation="oswald", petsc_options=options)
        assert distance(space.solve(problem.L).u, expected) < 1e-9


@slow_after(5)
@pytest.mark.parametrize("engine", ["condensed", "submesh"])
@pytest.mark.parametrize("cell", CELLS)
@rough_mesh
def test_without_refinement_it_is_the_plain_fem(cell, engine):
    problem = diffusion(box(3, cell), 0)
    solution = problem.space(layers=1, engine=engine).solve(problem.L)
    assert distance(solution.u, problem.fine_solution()) < 1e-10


@slow
@rough_mesh
def test_a_residual_of_pure_round_off_passes_however_it_rounds():
    """Each factor of σ rounds differently. For a few in a hundred, CG finds no search direction."""
    for seed in range(100):
        rng = np.random.default_rng(seed)
        problem = diffusion(box(int(rng.integers(2, 4)), "quadrilateral"), 0)
        problem.sigma.x.array[:] *= rng.uniform(0.5, 2)
        solution = problem.space(layers=1).solve(problem.L)
        assert distance(solution.u, problem.fine_solution()) < 1e-10


@parallel
@slow_after(2)
@pytest.mark.parametrize("engine", ["condensed", "submesh"])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@too_coarse
def test_fewer_coarse_cells_than_ranks(cell, engine):
    problem = diffusion(box(1, cell), 3, rough)
    u_h = problem.fine_solution()
    space = problem.space(engine=engine)
    assert space.basis.size[1] == 0
    assert distance(space.solve(problem.L, source_correctors=True).u, u_h) < 1e-10
    assert distance(space.solve(problem.L, rtol=1e-10).u, u_h) < 1e-8
    problem.a += ufl.inner(*problem.arguments) * ufl.dx
    problem.bcs = []
    space = problem.space(engine=engine)
    solution = space.solve(problem.L)
    u_h = problem.fine_solution()
    assert distance(solution.u_coarse, space.interpolate(u_h)) < 1e-10


@pytest.mark.parametrize("offset", [0, 1e-13, 1e-9, 1e-6])
@too_coarse
def test_singular_cell_interior(offset):
    # One cell holds an inclusion whose contrast is critical for that cell alone, not for a patch.
    def inclusion(contrast, width):
        def sigma(x):
            return np.where((abs(x[:2] - 0.5) < width / 4).all(axis=0), -contrast, 1.0)

        return sigma

    cell = diffusion(None, box(4, "quadrilateral"), inclusion(1, width=1))
    critical = analysis.critical_contrasts(cell.a, cell.bcs)[-1]
    problem = diffusion(box(5, "quadrilateral"), 2, inclusion(critical + offset, width=1 / 5))
    options = {"layers": 1, "interpolation": "oswald"}
    spaces = [problem.space(engine=engine, **options) for engine in ("condensed", "submesh")]
    assert COMM.allreduce(sum(count > 16 for count in kept_dofs(spaces[0]))) == 1
    assert distance(*(space.solve(problem.L).u for space in spaces)) < 1e-9


@too_coarse
def test_basis_matrix_is_what_solve_uses(vertices_only):
    problem = diffusion(box(4), 2)
    space = problem.space(layers=1)
    solution = space.solve(problem.L)
    W = solution.u_coarse.function_space
    owned = W.dofmap.index_map.size_local
    free = (abs(W.tabulate_dof_coordinates()[:owned, :2] - 0.5) < 0.49).all(axis=1)
    u_H = space.basis.createVecRight()
    u = fem.Function(problem.V)
    u_H.array[:] = solution.u_coarse.x.array[:owned][free]
    space.basis.mult(u_H, u.x.petsc_vec)
    assert distance(u, solution.u) < 1e-12


def test_many_loads_superpose():
    problem = diffusion(box(4), 2)
    space = problem.space()
    v = problem.arguments[1]
    f = nodal(problem.V, rough)
    load = fem.form(ufl.inner(f, v) * ufl.dx)
    solve = partial(space.solve, source_correctors=False)  # by default they depend on the load
    first = solve(problem.L)
    second = solve(load)
    f.x.array[:] = 2 - 3 * f.x.array
    assert h1_error(solve(load).u, 2 * first.u - 3 * second.u) < 1e-12


def test_intervals():
    problem = diffusion(
        mesh.create_unit_interval(COMM, 8), mesh.create_unit_interval(COMM, 64), rough
    )
    space = problem.space(layers=8)
    expected = space.interpolate(problem.fine_solution())
    assert distance(space.solve(problem.L).u_coarse, expected) < 1e-10


def test_default_layers_grow_with_the_coarse_mesh():
    assert [diffusion(box(n, "quadrilateral"), 0, rough).space().layers for n in (4, 16)] == [2, 3]


@slow_after(2)
@pytest.mark.parametrize("interpolation", ["oswald", "one-sided", "moments"])
@pytest.mark.parametrize("sigma", [rough, flat(3.0)], ids=["one sign", "flat"])
def test_fast_patch_solver_does_not_fall_back(sigma, interpolation, fast_patch_solver_only):
    problem = diffusion(box(12, "quadrilateral"), 3, sigma)
    assert problem.space(interpolation=interpolation).solve(problem.L).residual < 0.08
