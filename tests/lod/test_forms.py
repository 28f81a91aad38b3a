"""The paper's method for each kind of form and boundary data, against the fine solution."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import COMM
from support.expectations import refused, too_coarse
from support.form_kinds import KINDS, convection, helmholtz, make, point_spring, smooth_data, tensor
from support.marks import slow, slow_after
from support.media import rough
from support.meshes import box
from support.norms import distance, h1_error, on_fine
from support.problems import cellwise, constant, diffusion, dirichlet, nodal
from ufl import dx, inner

import dolfinx_signlod as signlod

pytestmark = pytest.mark.usefixtures("vertices_only")


@slow
@pytest.mark.parametrize("kind", KINDS)
@too_coarse
def test_convergence_and_rtol(kind):
    problem = make(kind, 4, 64)
    u_h, errors = problem.fine_solution(), []
    for n, layers in [(4, 2), (8, 3), (16, 4)]:
        problem.coarse = box(n, "quadrilateral")
        space = problem.space(layers=layers)
        errors.append(h1_error(space.solve(problem.L).u, u_h))
    assert errors[2] < errors[1] < errors[0]
    assert errors[2] < min(errors[0] / 4, 0.06)
    assert h1_error(space.solve(problem.L, method="petrov-galerkin").u, u_h) < 0.1
    solution = space.solve(problem.L, rtol=1e-10)
    assert h1_error(solution.u, u_h) < 1e-7
    assert solution.iterations <= 25


@slow_after(3)
@pytest.mark.parametrize("kind", KINDS)
@too_coarse
def test_engines_agree(kind):
    problem = make(kind, 4, 16)
    if kind is point_spring:
        with refused(r"vertex \(dP\)"):
            problem.space(engine="submesh")
        return
    spaces = [problem.space(layers=1, engine=engine) for engine in ("condensed", "submesh")]
    for options in ({}, {"method": "petrov-galerkin"}, {"source_correctors": True}):
        assert distance(*(space.solve(problem.L, **options).u for space in spaces)) < 1e-9


@slow_after(4)
@pytest.mark.parametrize("kind", KINDS)
@too_coarse
def test_ideal_method_with_source_correctors_is_exact(kind):
    problem = make(kind, 4, 16)
    space, u_h = problem.space(layers=4), problem.fine_solution()
    solution = space.solve(problem.L, source_correctors=True)
    assert distance(solution.u, u_h) < 1e-9
    assert distance(space.solve(problem.L).u_coarse, solution.u_coarse) < 1e-9


@pytest.mark.parametrize("kind", [tensor, helmholtz, convection, *KINDS[10:]])
@too_coarse
def test_project_and_reconstruct_repeat_solve(kind):
    problem = make(kind, 4, 16)
    problem.bcs = [dirichlet(problem.V)]
    space = problem.space(layers=1)
    A, b = space.project(problem.a), space.project(problem.L)
    ksp, x = PETSc.KSP().create(COMM), A.createVecRight()
    ksp.setOperators(A)
    ksp.setTolerances(rtol=1e-14)
    ksp.solve(b, x)
    assert distance(space.reconstruct(x), space.solve(problem.L).u) < 1e-9


@too_coarse
def test_boundary_values_are_read_at_each_solve():
    problem = make(smooth_data, 4, 16)
    problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
    space, g = problem.space(layers=4), problem.bcs[0].g
    for function in (rough, lambda x: x[0] ** 2):
        g.x.array[:] = nodal(problem.V, function).x.array
        assert distance(space.solve(problem.L).u, problem.fine_solution()) < 1e-9


@slow
def test_one_fixed_dof_settles_a_neumann_problem():
    problem = diffusion(box(8, "quadrilateral"), 2, rough)
    corner = fem.locate_dofs_geometrical(problem.V, lambda x: x[0] + x[1] < 1e-9)
    problem.bcs = [fem.dirichletbc(constant(problem.V.mesh, 0), corner, problem.V)]
    load = ufl.cos(ufl.pi * ufl.SpatialCoordinate(problem.V.mesh)[0])
    problem.L = inner(load, problem.arguments[1]) * dx
    assert h1_error(problem.space(layers=3).solve(problem.L).u, problem.fine_solution()) < 0.05


@slow
def test_source_correctors_resolve_a_concentrated_load():
    problem = diffusion(box(10, "quadrilateral"), 3, rough)
    f = cellwise(problem.V.mesh, lambda x: 1.0 * (np.hypot(x[0] - 0.31, x[1] - 0.43) < 0.015))
    problem.L = inner(f, problem.arguments[1]) * dx
    space, u_h = problem.space(layers=3), problem.fine_solution()
    with pytest.warns(signlod.AccuracyWarning, match="source_correctors"):
        assert h1_error(space.solve(problem.L, source_correctors=False).u, u_h) > 0.3
    for wanted in (True, None):
        assert h1_error(space.solve(problem.L, source_correctors=wanted).u, u_h) < 0.01
    with pytest.warns(signlod.AccuracyWarning, match="source_correctors"):
        assert h1_error(problem.space(interpolation="oswald").solve(problem.L).u, u_h) > 0.3


@slow
@too_coarse
def test_corner_singularity_of_nicaise_and_venel():
    exponent = 0.4601069123

    def exact(x):
        phi = np.angle((x[0] + 1j * x[1]) * np.exp(-0.25j * np.pi))
        inside = np.sin(exponent * phi) / np.sin(exponent * np.pi / 4)
        outside = (
            np.sign(phi) * np.sin(exponent * (np.pi - abs(phi))) / np.sin(0.75 * exponent * np.pi)
        )
        return np.hypot(x[0], x[1]) ** exponent * np.where(abs(phi) < np.pi / 4, inside, outside)

    def square(n):
        return mesh.create_rectangle(COMM, [(-1, -1), (1, 1)], (n, n), mesh.CellType.quadrilateral)

    def corner(coarse, fine):
        problem = diffusion(coarse, fine, lambda x: np.where((x[0] > 0) & (x[1] > 0), 1.0, -5.0))
        problem.L = inner(constant(problem.V.mesh, 0), problem.arguments[1]) * dx
        problem.bcs = [dirichlet(problem.V, exact)]
        return problem

    problem = corner(None, square(256))
    u_h, errors = problem.fine_solution(), []
    assert distance(u_h, nodal(problem.V, exact)) < 0.02
    for n, layers in [(4, 1), (8, 2), (16, 3), (32, 4)]:  # with f = 0, only m limits the accuracy
        problem.coarse = square(n)
        u_H = on_fine(corner(problem.coarse, 0).fine_solution(), problem.V)
        errors.append(
            [h1_error(u, u_h) for u in (problem.space(layers=layers).solve(problem.L).u, u_H)]
        )
    lod_rate, fem_rate = np.log2(np.divide(errors[0], errors[-1])) / 3
    assert lod_rate >= 1
    assert fem_rate == pytest.approx(exponent, abs=0.1)
