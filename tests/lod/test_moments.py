"""The properties that define the method with moments, on every kind of mesh and element."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import COMM
from support.expectations import rough_mesh, too_coarse
from support.form_kinds import KINDS, make, point_spring
from support.marks import parallel, slow_after
from support.media import ball, flat
from support.meshes import box, curved, graded, scattered, unstructured, without_cells
from support.norms import distance, h1_error, integral
from support.problems import cellwise, diffusion, dirichlet, nodal, wavy_load

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis

# For each case: a function that makes the mesh on a communicator, the element's degree, and H.
MESHES = {
    "triangles": (lambda comm: box(20, comm=comm), 1, None),
    "scattered": (lambda comm: scattered(16, comm), 1, None),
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


@slow_after(3)
@rough_mesh
def test_ideal_method_with_source_correctors_is_exact(case):
    problem, H, _ = case
    solution = problem.space(H=H, layers=100, degree=1).solve(problem.L, source_correctors=True)
    assert distance(solution.u, problem.fine_solution()) < 1e-9


@slow_after(2)
@rough_mesh
def test_defaults_are_accurate_and_rtol_goes_on(case):
    problem, H, _ = case
    space, u_h = problem.space(H=H), problem.fine_solution()
    assert space.interpolation == "moments"
    assert h1_error(space.solve(problem.L).u, u_h) < (
        0.1 if problem.V.mesh.topology.dim == 3 else 0.03
    )
    assert h1_error(space.solve(problem.L, rtol=1e-10).u, u_h) < 1e-7


@parallel
@slow_after(3)
@too_coarse
@rough_mesh
def test_engines_and_ranks_agree(case, assemble_in_rounds):
    problem, H, name = case
    options = {"H": H, "layers": 1, "degree": 1}
    alone = build(name, MPI.COMM_SELF)[0]
    expected = alone.space(engine="submesh", **options).solve(alone.L)
    assemble_in_rounds(150)
    solution = problem.space(**options).solve(problem.L)
    assert distance(solution.u, expected.u) < 1e-9
    assert distance(solution.u_coarse, expected.u_coarse) < 1e-9


@parallel
@slow_after(3)
@too_coarse
@rough_mesh
def test_saved_on_one_rank_and_loaded_on_all(case, tmp_path):
    problem, H, name = case
    alone, path = build(name, MPI.COMM_SELF)[0], tmp_path / "space.npz"
    space = alone.space(H=H, layers=1, degree=1)
    space.save(path)
    loaded = signlod.LODSpace.load(COMM.bcast(path), problem.a, bcs=problem.bcs)
    assert distance(loaded.solve(problem.L).u, space.solve(alone.L).u) < 1e-9


@slow_after(3)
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


@slow_after(1)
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


@slow_after(6)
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
        return integral(inside * w * ufl.dx)

    assert solution.u_coarse.function_space.ufl_element().degree == 0
    assert mean(solution.u_coarse) == pytest.approx(mean(solution.u), rel=1e-10)
    assert mean(solution.u_coarse**2) == pytest.approx(mean(solution.u) ** 2, rel=1e-10)
