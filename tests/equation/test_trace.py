"""`trace_degree`, which lowers the degree of the field along the interface."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM
from support.expectations import refused, with_warnings
from support.marks import parallel, slow, slow_after
from support.media import flat
from support.meshes import CELLS, box
from support.norms import distance, h1_error, integral
from support.problems import constant, diffusion, nodal
from ufl import dx, inner

import dolfinx_signlod as signlod
from cases import quasistatic
from cases.quasistatic import error_of_disc
from dolfinx_signlod import analysis


@slow
def test_a_trace_of_lower_degree_removes_the_spikes():
    problem = quasistatic.ball(-2, 0.2, degree=3)
    values = -np.linspace(1.03, 1.2, 60)
    spreads = []
    for degree in (None, 1):
        options = {"trace_degree": degree, "rtol": 1e-7, **problem.conditions}
        sweep, messages = with_warnings(
            lambda options=options: signlod.Sweep(
                problem.a, problem.L, {problem.eps: values}, **options
            )
        )
        errors = [error_of_disc(sweep.u(i), eps) for i, eps in enumerate(values)]
        spreads.append(max(errors) / np.median(errors))
    assert spreads[1] < 1.2 < 3 < spreads[0]
    assert not messages


@pytest.mark.parametrize("degree", [0, 2, 3, 1.5, True, "1"])
def test_a_trace_degree_must_be_below_that_of_the_space(degree):
    problem = diffusion(None, box(4), flat(9.0), degree=2)
    with refused("trace_degree must be"):
        problem.solve(trace_degree=degree)


@slow
@pytest.mark.parametrize("dim", [2, 3])
def test_critical_contrasts_with_a_trace_are_the_true_ones(dim):
    problem = quasistatic.ball(-2, 0.2 if dim == 2 else 0.6, degree=3, order=2, dim=dim)
    largest = analysis.critical_contrasts(problem.a, trace_degree=1, **problem.conditions)[-1]
    assert largest == pytest.approx((dim - 1 + 3**-dim) / (1 - 3**-dim), rel=0.01)


@parallel
@slow_after(2)
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("cell", CELLS)
def test_the_solution_is_linear_along_the_interface_and_satisfies_galerkins_equations(
    cell, periodic, route
):
    problem = diffusion(None, box(4 if cell in CELLS[:2] else 2, cell), flat(9.0), degree=2)
    domain = problem.V.mesh
    u, v = problem.arguments
    x = ufl.SpatialCoordinate(domain)
    factor = constant(domain, 1)
    a = factor * problem.a + inner(u, v) * dx
    L = inner(ufl.sin(6 * x[0] + x[1]), v) * dx
    options = {"periodic": np.eye(len(x))} if periodic else {"bcs": problem.bcs}
    options |= {"trace_degree": 1, "rtol": 1e-10}
    field, _ = with_warnings(lambda: signlod.solve(a, L, **options))
    sweep, _ = with_warnings(lambda: signlod.Sweep(a, L, {factor: [2, 1]}, **options))
    assert h1_error(sweep.u(1), field) < 1e-10
    assert distance(sweep.u(1), field) < 1e-7

    linear = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    linear.interpolate(field)
    back = nodal(problem.V, linear)
    on_interface = np.isclose(problem.V.tabulate_dof_coordinates()[:, 1], 0.5)
    gaps = abs(field.x.array - back.x.array)
    assert (
        gaps[on_interface].max(initial=0) < 1e-9 < 1e-4 < max(COMM.allgather(gaps.max(initial=0)))
    )
    for test in (field, back):
        assert integral(ufl.replace(a, {u: field, v: test})) == pytest.approx(
            integral(ufl.replace(L, {v: test})), rel=1e-7
        )
