"""Moments on aggregates: what defines the method, on every kind of mesh and element."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support.helpers import (
    CELLS,
    COMM,
    box,
    cellwise,
    constant,
    curved,
    diffusion,
    dirichlet,
    distance,
    flat,
    from_arrays,
    gathered,
    h1_error,
    nodal,
    on_fine,
    rough,
    rough_mesh,
    scattered,
    too_coarse,
    unstructured,
    wavy_load,
    with_warnings,
    without_cells,
)
from support.kinds import KINDS, make, point_spring

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis
from dolfinx_signlod.lod.budget import Budget
from dolfinx_signlod.lod.cells import layout
from dolfinx_signlod.lod.correctors import condensed
from dolfinx_signlod.lod.partition import boxes


def ball(contrast=10.0):
    def sigma(x):
        distances = np.linalg.norm(x[: 2 + x[2].any()] - 0.47, axis=0)
        return np.where(distances < 0.27, -contrast, 1.0)

    return sigma


def graded(comm):
    result = unstructured(24, comm=comm)
    result.geometry.x[:] **= 2.5
    return result


def slit(comm):
    """The unit square, cut open from its left side to the middle."""
    whole = box(16, "quadrilateral", comm=MPI.COMM_SELF)
    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0].astype(np.int64)
    on_cut = np.isclose(x[:, 1], 7 / 16) & (x[:, 0] < 0.49)
    above = x[cells].mean(axis=1)[:, 1] > 7 / 16
    cells = np.where(on_cut[cells] & above[:, None], len(x) + np.cumsum(on_cut)[cells] - 1, cells)
    return from_arrays(np.vstack([x, x[on_cut]]), cells, "quadrilateral", comm)


# Each gives the mesh on a communicator, the degree of the element, and H.
MESHES = {
    "triangles": (lambda comm: box(20, comm=comm), 1, None),
    "quadrilaterals": (lambda comm: box(21, "quadrilateral", comm=comm), 1, 0.25),
    "tetrahedra": (lambda comm: box(8, "tetrahedron", comm=comm), 1, 0.4),
    "hexahedra": (lambda comm: box(9, "hexahedron", comm=comm), 1, 0.34),
    "intervals": (lambda comm: mesh.create_unit_interval(comm, 100), 1, None),
    "graded": (graded, 1, None),
    "curved-P1": (lambda comm: curved(box(16, comm=comm)), 1, None),
    "curved-P2": (lambda comm: curved(unstructured(10, comm=comm)), 2, None),
    "curved-Q2": (lambda comm: curved(box(8, "quadrilateral", comm=comm)), 2, None),
    "curved-tetrahedra-P2": (lambda comm: curved(box(4, "tetrahedron", comm=comm)), 2, 0.4),
    "hexahedra-Q2": (lambda comm: box(4, "hexahedron", comm=comm), 2, 0.5),
    "P3": (lambda comm: box(6, comm=comm), 3, None),
    "hole": (lambda comm: without_cells(24, lambda x: np.hypot(*(x - 0.7)) < 0.15, comm), 1, None),
    "two-parts": (lambda comm: without_cells(24, lambda x: abs(x[0] - 0.4) < 0.02, comm), 1, 0.25),
    "scattered": (lambda comm: scattered(16, comm), 1, None),
    "H-of-one-cell": (lambda comm: box(8, comm=comm), 1, 1 / 8),
    "H-of-two-cells": (lambda comm: box(12, comm=comm), 1, 1 / 6),
    "H-above-the-domain": (lambda comm: box(10, comm=comm), 1, 7.0),
}


def build(name, comm=COMM):
    make_mesh, degree, H = MESHES[name]
    problem = diffusion(None, make_mesh(comm), ball(), degree=degree)
    problem.L = wavy_load(problem.V)
    problem.bcs = [dirichlet(problem.V, lambda x: 0.1 * x[0] ** 2, lambda x: x[1] < 0.9)]
    return problem, H


@pytest.fixture(scope="module", params=MESHES)
def case(request):
    return *build(request.param), request.param


@rough_mesh
def test_ideal_method_with_source_correctors_is_exact(case):
    problem, H, _ = case
    solution = problem.space(H=H, layers=100, degree=1).solve(problem.L, source_correctors=True)
    assert distance(solution.u, problem.fine_solution()) < 1e-9


@rough_mesh
def test_defaults_are_accurate_and_rtol_goes_on(case):
    problem, H, _ = case
    space, u_h = problem.space(H=H), problem.fine_solution()
    assert space.interpolation == "moments"
    assert h1_error(space.solve(problem.L).u, u_h) < (
        0.1 if problem.V.mesh.topology.dim == 3 else 0.03
    )
    assert h1_error(space.solve(problem.L, rtol=1e-10).u, u_h) < 1e-7


@too_coarse
@rough_mesh
def test_engines_and_ranks_agree(case, monkeypatch):
    problem, H, name = case
    options = {"H": H, "layers": 1, "degree": 1}
    alone = build(name, MPI.COMM_SELF)[0]
    expected = alone.space(engine="submesh", **options).solve(alone.L)
    monkeypatch.setattr(layout, "ROUND_SIZE", 150)
    monkeypatch.setattr(layout, "_LARGER_IN_PARALLEL", 1)
    solution = problem.space(**options).solve(problem.L)
    assert distance(solution.u, expected.u) < 1e-9
    assert distance(solution.u_coarse, expected.u_coarse) < 1e-9


@too_coarse
@rough_mesh
def test_saved_on_one_rank_and_loaded_on_all(case, tmp_path):
    problem, H, name = case
    alone, path = build(name, MPI.COMM_SELF)[0], tmp_path / "space.npz"
    space = alone.space(H=H, layers=1, degree=1)
    space.save(path)
    loaded = signlod.LODSpace.load(COMM.bcast(path), problem.a, bcs=problem.bcs)
    assert distance(loaded.solve(problem.L).u, space.solve(alone.L).u) < 1e-9


@pytest.mark.parametrize("engine", ["condensed", "submesh"])
def test_round_trip_of_a_form_that_is_not_symmetric(engine, tmp_path):
    problem, path = diffusion(None, box(12), ball()), COMM.bcast(tmp_path / "space.npz")
    problem.a += ufl.inner(problem.arguments[0].dx(0), problem.arguments[1]) * ufl.dx
    (space := problem.space(layers=1, degree=1, engine=engine)).save(path)
    loaded = signlod.LODSpace.load(path, problem.a, bcs=problem.bcs)
    assert (
        distance(*(s.solve(problem.L, source_correctors=True).u for s in (loaded, space))) < 1e-10
    )


def test_the_two_sides_of_a_slit_keep_their_order_in_a_file(tmp_path):
    alone, problem = (diffusion(None, slit(comm), rough) for comm in (MPI.COMM_SELF, COMM))
    for own in (alone, problem):
        own.bcs = [dirichlet(own.V, lambda x: x[1], lambda x: abs(x[1] - 0.5) > 0.49)]
    alone.space().save(tmp_path / "slit.npz")
    loaded = signlod.LODSpace.load(COMM.bcast(tmp_path / "slit.npz"), problem.a, bcs=problem.bcs)
    assert h1_error(loaded.solve(problem.L).u, problem.fine_solution()) < 0.02


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("element", [1, 2])
@too_coarse
def test_ideal_method_reproduces_polynomial_loads_of_its_degree(element, degree):
    problem = diffusion(None, box(24 // element), flat(5.0), degree=element)
    v = problem.arguments[1]
    space, errors = problem.space(H=1 / 2, layers=2, degree=degree), []
    for power in (degree, degree + 1):
        f = nodal(problem.V, lambda x, n=power: (x[0] - 2 * x[1] + 0.2) ** n)
        problem.L = ufl.inner(f, v) * ufl.dx
        u = space.solve(problem.L, source_correctors=False).u
        errors.append(h1_error(u, problem.fine_solution()))
    assert errors[0] < 1e-10 < 1e-3 < errors[1]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_form(kind):
    problem = make(kind, 4, 36)
    problem.coarse, u_h = None, problem.fine_solution()
    assert h1_error(problem.space().solve(problem.L).u, u_h) < 0.03
    ideal = problem.space(H=1 / 3, layers=2)
    assert distance(ideal.solve(problem.L, source_correctors=True).u, u_h) < 1e-9
    if kind is not point_spring:  # which the submesh engine refuses
        spaces = [
            problem.space(H=1 / 4, layers=1, degree=1, engine=e) for e in ("condensed", "submesh")
        ]
        assert distance(*(s.solve(problem.L, source_correctors=True).u for s in spaces)) < 1e-9


def test_error_falls_threefold_with_each_layer():
    problem = diffusion(None, box(72), ball())
    problem.L, errors = wavy_load(problem.V), []
    u_h = problem.fine_solution()
    for layers in (1, 2, 3):
        space = problem.space(H=1 / 12, degree=1, layers=layers)
        errors.append(h1_error(space.solve(problem.L).u, u_h))
    assert 9 * errors[2] < 3 * errors[1] < errors[0]
    assert errors[2] < 3e-3


SHAPES = {
    "flat": lambda x: x[1] > 0.5,
    "slanted": lambda x: x[1] > 0.37 + 0.21 * x[0],
    "round": lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2,
    "periodic": lambda x: (abs(4 * x[:2] % 1 - 0.5) < 0.25).all(axis=0),
}


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_kernel_has_no_critical_contrasts_of_its_own(shape, degree):
    problem = diffusion(None, box(48), lambda x: np.where(SHAPES[shape](x), -10.0, 1.0))
    fine = analysis.critical_contrasts(problem.a, problem.bcs)
    kernel = analysis.critical_contrasts(
        problem.a, problem.bcs, None, "moments", H=1 / 6, degree=degree
    )
    assert len(kernel) > 0
    assert min(fine.min(), 1 / 4) <= kernel.min() <= kernel.max() <= max(fine.max(), 4)


def test_correctors_decay_where_oswalds_do_not():
    space = diffusion(None, box(48), flat(10.0)).space(H=1 / 12, layers=4)
    cell = 5 * 12 + 6  # just below the middle of the interface
    tails = analysis.corrector_decay(space, cell)
    assert (tails[1:] < tails[:-1] / 3).all()


@rough_mesh
def test_basis_project_and_reconstruct_repeat_solve():
    problem = diffusion(None, box(24), ball())
    problem.a += ufl.inner(problem.arguments[0].dx(0), problem.arguments[1]) * ufl.dx
    space = problem.space()
    A, b = space.project(problem.a), space.project(problem.L)
    ksp, y, u = PETSc.KSP().create(COMM), A.createVecRight(), fem.Function(problem.V)
    ksp.setOperators(A)
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.solve(b, y)
    space.basis.mult(y, u.x.petsc_vec)
    assert distance(space.reconstruct(y), space.solve(problem.L).u) < 1e-9
    assert distance(u, space.reconstruct(y)) < 1e-12


def test_u_coarse_is_the_mean_over_each_aggregate():
    problem = diffusion(None, box(16), ball(), degree=2)
    solution = problem.space(H=1 / 4).solve(problem.L)
    inside = cellwise(
        problem.V.mesh, lambda x: 16.0 * (abs(x[:2].T - [0.375, 0.125]) < 0.125).all(1)
    )

    def mean(w):
        return COMM.allreduce(fem.assemble_scalar(fem.form(inside * w * ufl.dx)))

    assert solution.u_coarse.function_space.ufl_element().degree == 0
    assert mean(solution.u_coarse) == pytest.approx(mean(solution.u), rel=1e-10)
    assert mean(solution.u_coarse**2) == pytest.approx(mean(solution.u) ** 2, rel=1e-10)


def area(patch):
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(patch.submesh())))).real


def test_patches_of_aggregates():
    space = diffusion(None, box(20), rough).space(H=0.2, layers=1, degree=2)
    assert space.patch(0).cells.tolist() == [0, 1, 5, 6]
    assert area(space.patch(12)) == pytest.approx(9 / 25)


def test_default_aggregates_follow_the_mesh_size_and_the_wavelength():
    problem = diffusion(None, box(64, "quadrilateral"), lambda x: 1 + 0 * x[0])
    calm = problem.space()
    problem.a -= 22**2 * ufl.inner(*problem.arguments) * ufl.dx
    problem.a += 22 * ufl.inner(*problem.arguments) * ufl.ds
    assert area(problem.space(layers=2).patch(0)) < 0.5 * area(calm.patch(0))
    partition = diffusion(None, graded(COMM), rough).space()._matrices.partition
    assert partition.sizes.max() > 10 * partition.sizes.min()


@pytest.mark.parametrize(("n", "H"), [(72, None), (60, 1 / 10), (90, None)])
def test_equal_pieces_of_a_grid_are_solved_once(n, H):
    space = diffusion(None, box(n, diagonal="right"), lambda x: 1 + 0 * x[0]).space(H=H)
    assert COMM.allreduce(len(space._space.basis.correctors.kept)) == 5**2


@rough_mesh
def test_periodic_metal_is_solved_once_and_by_the_fast_solver(monkeypatch):
    def rods(x):
        return np.where((abs(12 * x[:2] % 1 - 0.5) < 0.25).all(axis=0), -10.0, 1.0)

    monkeypatch.delattr(condensed, "_PivotedSolver")
    space = diffusion(None, box(96, "quadrilateral"), rods).space(H=1 / 12)
    assert COMM.allreduce(len(space._space.basis.correctors.kept)) == 5**2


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
    problem = diffusion(None, box(48, "quadrilateral"), lambda x: 1 + 0 * x[0])
    k = constant(problem.V.mesh, 1)
    problem.a -= k**2 * ufl.inner(*problem.arguments) * ufl.dx
    space = problem.space()
    k.value = 20.5
    assert space.update(problem.a) == 12**2
    assert distance(space.solve(problem.L).u, problem.space().solve(problem.L).u) < 1e-9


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


@pytest.mark.parametrize("cell", CELLS[:2])
def test_auto_takes_moments_only_in_place_of_a_warning(cell, tmp_path):
    problem = diffusion(box(4, cell), 3, ball(20.0))
    with pytest.warns(signlod.AccuracyWarning):
        problem.space(interpolation="one-sided")
    space, u_h = problem.space(symmetrization="auto"), problem.fine_solution()
    assert space.interpolation == "moments"
    for method in ("galerkin", "petrov-galerkin"):
        assert h1_error(space.solve(problem.L, method=method).u, u_h) < 0.03
    assert distance(on_fine(space.solve(problem.L).u_coarse, problem.V), u_h) < 1

    space.save(path := COMM.bcast(tmp_path / "space.npz"))
    loaded = signlod.LODSpace.load(path, problem.a, problem.coarse, problem.bcs)
    assert distance(loaded.solve(problem.L).u, space.solve(problem.L).u) < 1e-10
    problem.sigma.x.array[:] = 1
    for updated in (space, loaded):
        with pytest.warns(signlod.AccuracyWarning, match="coarse cells are too large"):
            updated.update(problem.a)
        assert updated.interpolation == "oswald"


def test_narrow_aggregates_start_with_degree_0_unless_there_is_a_wave():
    problem = diffusion(None, box(144, "quadrilateral"), ball(20.0))
    space = problem.space(H=1 / 24)
    assert (space.degree, space.layers) == (0, 2)
    assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.03

    assert problem.space(H=1 / 12).degree == 1
    v, u = problem.a.arguments()
    wave = problem.a - 9 * ufl.inner(u, v) * ufl.dx
    assert signlod.LODSpace(wave, bcs=problem.bcs, H=1 / 24).degree == 1


def test_aggregates_widen_where_an_interface_would_give_too_many_coarse_dofs(monkeypatch):
    def stripes(x):
        return np.where(np.sin(16 * np.pi * x[0] + 1) > 0, -10.0, 1.0)

    monkeypatch.setattr(boxes, "_WIDTH", {2: 4})
    monkeypatch.setattr(boxes, "_MOST_COARSE_DOFS", 500)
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
def test_a_higher_degree_stands_in_for_layers_that_cost_too_much(monkeypatch):
    monkeypatch.setattr(Budget, "allows", lambda self, constraints, plan: plan.layers == 1)
    problem = diffusion(None, box(12, "hexahedron"), ball(8.0))
    space = problem.space()
    assert (space.degree, space.layers) == (1, 1)
    assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.07


def test_the_search_passes_over_costly_spaces(log):
    problem = diffusion(None, box(16, "hexahedron"), ball(3.0))
    space, warned = with_warnings(lambda: problem.space(H=1 / 8))
    assert any("space should not be trusted" in warning for warning in warned)
    assert space.layers < 3
    assert "Moments of degree 1 with 3 layers would take too long" in log()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"H": H}, "H must be a positive length") for H in (0, -1, np.nan, np.inf, "1", True)),
        ({"H": 0.01}, "below the fine mesh size, which is about 0.0625"),
        *(({"degree": p}, "degree must be 0, 1 or 2") for p in (-1, 3, 1.0, "1", True)),
        ({"interpolation": "oswald"}, "needs a coarse mesh"),
        ({"interpolation": lambda cell: cell.hats}, "needs a coarse mesh"),
        ({"symmetrization": "auto"}, "symmetrization needs a coarse mesh"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(signlod.SignLODError, match=cause):
        diffusion(None, box(16)).space(**options)


def test_bad_combinations_and_calls(tmp_path):
    problem, path = diffusion(None, box(16), rough), COMM.bcast(tmp_path / "space.npz")
    a, bcs, space = problem.a, problem.bcs, problem.space()
    quadratic, finer = diffusion(box(4), box(16), degree=2), diffusion(None, box(20), rough)
    half = mesh.create_rectangle(COMM, [(0, 0), (1, 0.5)], (4, 2))
    space.save(path)
    for call, cause in [
        (lambda: signlod.LODSpace(a, box(4), bcs=bcs, H=0.25), "Give one of them"),
        (lambda: signlod.LODSpace(a, box(4), degree=1, interpolation="oswald"), "degree is that"),
        (lambda: signlod.LODSpace(a, half, bcs=bcs), "does not cover the fine one"),
        (lambda: quadratic.space(interpolation="oswald"), "beyond P1"),
        (lambda: space.solve(problem.L, method="petrov-galerkin"), "nested coarse mesh"),
        (lambda: space.interpolate(fem.Function(problem.V)), "needs a coarse mesh"),
        (lambda: space.patch(16), "an aggregate, from 0 to 15"),
        (lambda: analysis.TCoercivity(a, None, "auto", bcs), "needs a coarse mesh"),
        (lambda: signlod.LODSpace.load(path, a, box(4), bcs), "without a coarse mesh"),
        (lambda: signlod.LODSpace.load(path, 2 * a, bcs=bcs), "another form"),
        (lambda: signlod.LODSpace.load(path, finer.a, bcs=finer.bcs), "another fine mesh"),
        (lambda: signlod.LODSpace(a).solve(problem.L), "load is incompatible"),
    ]:
        with pytest.raises(signlod.SignLODError, match=cause):
            call()
