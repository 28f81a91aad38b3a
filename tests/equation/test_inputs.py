"""Unusual input that DOLFINx accepts either works or is refused, and a moved mesh is noticed."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM, COMPLEX
from support.expectations import refused, too_coarse
from support.marks import parallel, slow
from support.media import flat, rough
from support.meshes import CELLS, box
from support.norms import distance
from support.problems import Problem, cellwise, constant, diffusion, dirichlet, nodal
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


@pytest.fixture(params=["moments", "oswald"])
def case(request):
    problem = diffusion(box(4) if request.param == "oswald" else None, box(16), flat(3.0))
    return problem, {"interpolation": request.param}


def assert_solves(problem, options, L=None):
    u = problem.space(**options).solve(problem.L if L is None else L, rtol=1e-11).u
    assert distance(u, problem.fine_solution()) < 1e-8


@too_coarse
def test_moved_mesh(case):
    problem, options = case
    space = problem.space(**options)
    for domain in filter(None, (problem.coarse, problem.V.mesh)):
        domain.geometry.x[:, 0] *= 3
    for call in (space.solve, space.project):
        with refused("have moved"):
            call(problem.L)
    assert space.update(problem.a) > 0
    assert distance(space.solve(problem.L).u, problem.space(**options).solve(problem.L).u) < 1e-10
    assert distance(space.solve(problem.L, rtol=1e-11).u, problem.fine_solution()) < 1e-8


@parallel
@too_coarse
def test_dirichlet_dofs_in_any_order_and_of_real_type(case):
    problem, options = case
    problem.bcs = [dirichlet(problem.V, 2.0)]
    expected, dofs = problem.fine_solution(), problem.bcs[0].dof_indices()[0]
    problem.bcs = [
        fem.dirichletbc(np.float64(2), np.concatenate([dofs[::-1], dofs[:3]]), problem.V)
    ]
    assert distance(problem.space(**options).solve(problem.L, rtol=1e-11).u, expected) < 1e-8


@too_coarse
def test_subspaces_and_other_orderings(case):
    problem, options = case
    fine, P1 = problem.V.mesh, basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(
        fine, basix.ufl.mixed_element([basix.ufl.element("Lagrange", "triangle", 2), P1])
    )
    collapsed = W.sub(1).collapse()[0]
    walls = fem.locate_dofs_topological(W.sub(1), 1, mesh.exterior_facet_indices(fine.topology))
    on_subspace = fem.dirichletbc(constant(fine, 0), walls, W.sub(1))
    with refused("another space"):
        signlod.LODSpace(problem.a, problem.coarse, bcs=[on_subspace], **options)
    with refused("subspace"):
        signlod.LODSpace(
            inner(grad(ufl.TrialFunction(W.sub(1))), grad(ufl.TestFunction(W.sub(1)))) * dx
        )

    u, v = ufl.TrialFunction(collapsed), ufl.TestFunction(collapsed)
    a, L = problem.sigma * inner(grad(u), grad(v)) * dx, inner(nodal(problem.V, rough), v) * dx
    assert_solves(Problem(problem.coarse, collapsed, None, a, L, [dirichlet(collapsed)]), options)
    if COMM.allreduce(int(not np.array_equal(collapsed.dofmap.list, problem.V.dofmap.list))):
        with refused("another ordering"):
            problem.space(**options).solve(L)

    twin = fem.functionspace(fine, ("Lagrange", 1))
    expected, problem.bcs = problem.fine_solution(), [dirichlet(twin)]
    L = inner(constant(fine, 1), ufl.TestFunction(twin)) * dx
    assert distance(problem.space(**options).solve(L, rtol=1e-11).u, expected) < 1e-8


@slow
@too_coarse
def test_forms_that_are_written_in_unusual_ways(case):
    problem, options = case
    fine, (u, v), plain = problem.V.mesh, problem.arguments, problem.a
    w = fem.Function(problem.V)
    quadrature = basix.ufl.quadrature_element("triangle", degree=2)
    at_points = nodal(fem.functionspace(fine, quadrature), rough)
    half = np.sort(mesh.locate_entities(fine, 2, lambda x: x[0] < 0.51))
    half = half[half < fine.topology.index_map(2).size_local]
    for problem.a in [  # noqa: B020
        ufl.lhs(plain - problem.L),
        ufl.derivative(ufl.action(plain, w) - problem.L, w),
        ufl.adjoint(plain),
        at_points * inner(grad(u), grad(v)) * dx(degree=2),
        plain + inner(u, v) * dx(scheme="vertex", degree=1),
        plain + inner(u, v) * dx(3, subdomain_data=[(3, half)]),
        plain + 1e-3 * ufl.CellDiameter(fine) * inner(grad(u), grad(v)) * dx,
    ]:
        assert_solves(problem, options)


@too_coarse
def test_load_on_a_submesh(case):
    problem, options = case
    fine = problem.V.mesh
    cells = mesh.locate_entities(fine, 2, lambda x: x[0] > 0.49)
    part, cell_map = mesh.create_submesh(fine, 2, cells)[:2]
    dx_part = ufl.Measure("dx", fine, subdomain_data=mesh.meshtags(fine, 2, np.sort(cells), 1))(1)
    L = inner(cellwise(part, rough), problem.arguments[1]) * dx_part
    problem.L = inner(cellwise(fine, rough), problem.arguments[1]) * dx_part
    assert_solves(problem, options, fem.form(L, entity_maps=[cell_map]))
    with refused("several meshes"):
        problem.space(**options).solve(L)


@too_coarse
def test_data_of_another_type_or_mesh(case):
    problem, options = case
    space, (u, v) = problem.space(**options), problem.arguments
    elsewhere = nodal(fem.functionspace(box(3), ("Lagrange", 1)), rough)
    # FFCx waits for a form that another process is compiling, so each case has forms of its own.
    own_dx = dx(degree=len(space.interpolation))
    for L, cause in [
        (inner(elsewhere, v) * dx(problem.V.mesh), "several meshes"),
        (inner(fem.Constant(problem.V.mesh, np.float32(1)), v) * dx, "float32"),
        (ufl.conj(v) ** 2 * own_dx, "could not compile"),
    ]:
        with refused(cause):
            space.solve(L)
    with refused("could not compile"):
        space.update(problem.a + u * inner(u, v) * own_dx)
    if not COMPLEX:
        lossy = fem.Function(problem.V, dtype=complex)
        bc = fem.dirichletbc(lossy, problem.bcs[0].dof_indices()[0])
        for call in [
            lambda: space.update((1 + 1j) * problem.a),
            lambda: space.update(lossy * inner(grad(u), grad(v)) * dx),
            lambda: space.solve(inner(fem.Constant(problem.V.mesh, 1j), v) * dx),
            lambda: space.solve(fem.form(inner(lossy, v) * dx, dtype=np.complex128)),
            lambda: signlod.LODSpace(problem.a, bcs=[bc]),
        ]:
            with refused("complex build"):
                call()


@slow
@pytest.mark.parametrize(("cell", "degree"), [(cell, p) for cell in CELLS[1::2] for p in (1, 3)])
def test_dofs_in_tensor_product_order(cell, degree):
    plain = diffusion(None, box(8 if cell == "quadrilateral" else 4, cell), degree=degree)
    domain = plain.V.mesh
    element = basix.create_tp_element(
        basix.ElementFamily.P, domain.basix_cell(), degree, basix.LagrangeVariant.gll_warped
    )
    V = fem.functionspace(domain, basix.ufl.wrap_element(element))
    arguments = dict(zip(plain.arguments, (ufl.TrialFunction(V), ufl.TestFunction(V)), strict=True))
    a, L = (ufl.replace(form, arguments) for form in (plain.a, plain.L))
    bcs = [dirichlet(V)]
    assert distance(signlod.solve(a, L, bcs=bcs), plain.fine_solution()) < 1e-8
    options = {"H": 0.5, "layers": 1, "degree": 1}
    found = signlod.LODSpace(a, bcs=bcs, **options).solve(L).u
    assert distance(found, plain.space(**options).solve(plain.L).u) < 1e-8
