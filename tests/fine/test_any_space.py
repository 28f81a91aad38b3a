"""`solve`, `Sweep`, `estimate_error` and `adapt` beyond scalar diffusion."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from support import COMM, COMPLEX
from support.expectations import ASSEMBLED_ONE_BY_ONE, refused
from support.marks import parallel, slow
from support.meshes import box
from support.norms import h1_error, integral, l2
from support.problems import constant, diffusion, dirichlet, linear_problem, nodal
from ufl import avg, curl, div, dS, dx, grad, inner, jump

import dolfinx_signlod as signlod
from cases.meshes import scrambled

LOSS = 0.5j if COMPLEX else 0


def on_walls(W, function, where=lambda x: x[0] > -1):
    """A condition on a subspace."""
    alone = W.collapse()[0]
    facets = mesh.locate_entities_boundary(W.mesh, 1, where)
    return fem.dirichletbc(
        nodal(alone, function), fem.locate_dofs_topological((W, alone), 1, facets), W
    )


@pytest.fixture(scope="module")
def beam():
    """Forced vibration, with a clamped end that is shaken and a sliding one."""
    V = fem.functionspace(box(10), ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    omega = constant(V.mesh, 1)
    a = 2 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 3 * inner(div(u), div(v))
    a = (a - (omega**2 + LOSS / 10 * omega) * inner(u, v)) * dx
    L = inner(constant(V.mesh, [0, -0.1]), v) * dx
    bcs = [dirichlet(V, lambda x: [1 + 0 * x[0], 0.2 + 0 * x[0]], lambda x: x[0] < 1e-9)]
    bcs.append(on_walls(V.sub(1), lambda x: 0 * x[0], lambda x: x[0] > 1 - 1e-9))
    return a, L, bcs, omega


def test_a_frequency_response_is_that_of_linear_problem(beam):
    a, L, bcs, omega = beam
    omegas = np.linspace(0.5, 9, 60)
    sweep = signlod.Sweep(a, L, {omega: omegas}, bcs=bcs)
    assert int(repr(sweep).split(" vectors")[0].split()[-1]) < 30
    v, u = a.arguments()
    kinetic = sweep.evaluate(omega**2 * inner(u, v) * dx)
    for i in range(0, 60, 4):
        omega.value = omegas[i]
        expected = linear_problem(a, L, bcs)
        assert h1_error(sweep.u(i), expected) < 1e-4
        assert kinetic[i] == pytest.approx(omegas[i] ** 2 * l2(expected) ** 2, rel=2e-4)


@slow
def test_the_estimate_for_a_vector_is_near_the_error():
    V = fem.functionspace(box(4), ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([1 + ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), x[0]])
    a = inner(grad(u), grad(v)) * dx
    L = inner(-div(grad(exact)), v) * dx(degree=4)
    bcs = [on_walls(V.sub(0), lambda x: 1 + 0 * x[0]), on_walls(V.sub(1), lambda x: x[0])]
    field = signlod.solve(a, L, bcs=bcs)
    estimate = signlod.estimate_error(a, L, field, bcs=bcs)
    assert estimate.error == pytest.approx(h1_error(field, exact), rel=0.2)


def maxwell(domain, degree=1):
    """A metal in the left half, with a sheet on all facets, and a perfect conductor around."""
    V = fem.functionspace(domain, ("N1curl", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(domain)
    k = constant(domain, 2)
    eps = ufl.conditional(x[0] < 0.5, constant(domain, -8 + LOSS), 1)
    a = (inner(curl(u), curl(v)) - k**2 * eps * inner(u, v)) * dx
    wave = ufl.as_vector([ufl.cos(k * x[1]), 0])
    return a, inner(wave, v) * dx(degree=4), [dirichlet(V, lambda x: 0 * x[:2])], k


@parallel
def test_a_spectrum_with_edge_elements_and_interior_facets():
    a, L, bcs, k = maxwell(box(8))
    v, u = a.arguments()
    a += 0.01 * k * inner(avg(u), avg(v)) * dS
    ks = np.linspace(1, 2.5, 30)
    sweep = signlod.Sweep(a, L, {k: ks}, bcs=bcs, rtol=1e-6)
    x = ufl.SpatialCoordinate(k.ufl_domain())
    far_field = sweep.evaluate(ufl.cos(k * x[0]) * u[0] * dx)
    for i in (0, 13, 29):
        k.value = ks[i]
        expected = linear_problem(a, L, bcs)
        assert l2(sweep.u(i) - expected) < 1e-6 * l2(expected)
        assert l2(signlod.solve(a, L, bcs=bcs) - expected) < 1e-9 * l2(expected)
        assert far_field[i] == pytest.approx(integral(ufl.cos(k * x[0]) * expected[0] * dx), 1e-5)


@slow
def test_a_far_field_is_assembled_for_a_few_values(probe_every_functional, log):
    a, L, bcs, k = maxwell(box(8))
    v, u = a.arguments()
    sweep = signlod.Sweep(a, L, {k: np.linspace(1, 2.5, 120)}, bcs=bcs)
    wave = ufl.as_vector([ufl.cos(k * ufl.SpatialCoordinate(k.ufl_domain())[1]), 0])
    form = inner(wave + u, wave + v) * dx(degree=4)
    one_by_one = sweep.evaluate(form)
    count = log().count(ASSEMBLED_ONE_BY_ONE)
    probe_every_functional()
    np.testing.assert_allclose(sweep.evaluate(form), one_by_one, rtol=1e-8)
    assert log().count(ASSEMBLED_ONE_BY_ONE) == count > 0


def test_a_free_body_under_a_net_force_is_refused(beam):
    a, L, _, omega = beam
    omega.value = 0
    with refused("nothing fixes a rigid motion"):
        signlod.solve(a, L)


def test_edge_elements_are_estimated_and_adapted():
    def exact(domain):
        x = ufl.SpatialCoordinate(domain)
        return ufl.as_vector([ufl.sin(np.pi * x[1]) * ufl.exp(3 * x[0]), ufl.sin(np.pi * x[0])])

    V = fem.functionspace(scrambled(4, "triangle"), ("N1curl", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(curl(u), curl(v)) - inner(u, v)) * dx
    L = ufl.replace(a, {u: exact(V.mesh)})
    bcs = [dirichlet(V, lambda x: 0 * x[:2])]

    def error(field):
        true = exact(field.function_space.mesh)
        return l2(field - true) / l2(true)

    field = signlod.solve(a, L, bcs=bcs)
    assert signlod.estimate_error(a, L, field, bcs=bcs).error == pytest.approx(error(field), 0.3)
    answer = signlod.adapt(a, L, bcs=bcs, rtol=0.05)
    assert error(answer.u()) < 0.05 < error(field) / 3
    with refused("cannot carry nonzero Dirichlet data"):
        signlod.adapt(a, L, bcs=[dirichlet(V, lambda x: 1 + x[:2])])


def test_a_saddle_point_problem_with_conditions_on_subspaces():
    parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
    W = fem.functionspace(box(4), mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    viscosity = constant(W.mesh, 1)
    a = (viscosity * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    L = inner(constant(W.mesh, [0, 0]), v) * dx
    bcs = [
        on_walls(
            W.sub(0),
            lambda x: [x[1] * (1 - x[1]), 0 * x[0]],
            lambda x: (x[0] < 1e-9) | (abs(x[1] - 0.5) > 0.499),
        )
    ]
    viscosities = np.geomspace(1e-3, 1e3, 7)
    sweep = signlod.Sweep(a, L, {viscosity: viscosities}, bcs=bcs, rtol=1e-8)
    np.testing.assert_allclose(sweep.evaluate(p * dx), viscosities, rtol=1e-7)  # Poiseuille's
    assert signlod.estimate_error(a, L, signlod.solve(a, L, bcs=bcs), bcs=bcs).error < 1e-9


def test_a_sheet_in_a_diffusion_problem_keeps_its_constant_free():
    problem = diffusion(None, box(6), lambda x: 1 + x[0])
    u, v = problem.arguments
    a = problem.a + 0.1 * inner(jump(grad(u)), jump(grad(v))) * dS
    assert (
        h1_error(
            signlod.solve(a, problem.L, bcs=problem.bcs), linear_problem(a, problem.L, problem.bcs)
        )
        < 1e-9
    )
    floating = signlod.solve(a, inner(problem.sigma, v.dx(0)) * dx)
    assert abs(integral(floating * dx)) < 1e-12 < l2(floating)


def test_what_is_only_for_scalar_problems_says_so(beam):
    a, L, bcs, _ = beam
    with refused("trace_degree is for scalar"):
        signlod.solve(a, L, bcs=bcs, trace_degree=1)
    for call in (signlod.LODSpace, signlod.absorb_corners, lambda a: signlod.Tiling([a], [[0]])):
        with refused("for scalar diffusion problems"):
            call(a)


def test_factors_that_would_not_fit_are_refused_with_their_size(beam, limit_memory):
    a, L, bcs, omega = beam
    limit_memory(1e5)
    with refused(r"factorization of 882 dofs would take an estimated 0.00"):
        signlod.solve(a, L, bcs=bcs)
    with refused(r"factorization of 882 dofs would take an estimated 0.00"):
        signlod.Sweep(a, L, {omega: [1, 2]}, bcs=bcs)


@parallel
@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_interior_facets_need_ghost_cells():
    a, L, bcs, _ = maxwell(scrambled(4, "triangle"))
    v, u = a.arguments()
    with refused("GhostMode.shared_facet"):
        signlod.solve(a + inner(avg(u), avg(v)) * dS, L, bcs=bcs)
