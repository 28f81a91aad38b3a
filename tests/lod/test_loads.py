"""Concentrated and rough loads get source correctors, or a warning. Smooth loads need neither."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from support.expectations import with_warnings
from support.marks import slow, slow_after
from support.media import disc, rough, spot, uniform
from support.meshes import box
from support.norms import gathered, h1_error
from support.problems import cellwise, constant, diffusion, dirichlet, nodal
from ufl import dx, inner

import dolfinx_signlod as signlod


@slow
def test_boundary_layer_of_a_strong_reaction():
    problem = diffusion(box(16), box(64), uniform)
    (u, v), problem.bcs = problem.arguments, [dirichlet(problem.V, 1.0)]
    problem.a += 2000 * inner(u, v) * dx
    problem.L = inner(constant(problem.V.mesh, 0), v) * dx
    assert h1_error(problem.space().solve(problem.L).u, problem.fine_solution()) < 0.03


def rough_loads(problem):
    fine, v = problem.V.mesh, problem.arguments[1]
    at = mesh.locate_entities(fine, 0, lambda x: np.hypot(x[0] - 5 / 32, x[1] - 9 / 32) < 1e-9)
    fine.topology.create_connectivity(0, 2)
    dP = ufl.Measure("dP", fine, subdomain_data=mesh.meshtags(fine, 0, at, 1))
    one = constant(fine, 1)
    well = cellwise(fine, lambda x: 1.0 * (abs(x[:2] - 0.1875) < 0.0625).all(axis=0))
    return {
        "spot": inner(nodal(problem.V, spot), v) * dx,
        "spot on a background": inner(10 + nodal(problem.V, spot), v) * dx,
        "well of one coarse cell": inner(well, v) * dx,
        "scattered field": inner(1 - problem.sigma, v.dx(0)) * dx,
        "faint scattered field": inner(1 - problem.sigma, v.dx(0)) * 0.03 * dx + problem.L,
        "point": inner(one, v) * dP(1),
        "point on a background": inner(one, v) * dP(1) + problem.L,
        "all facets": inner(one, ufl.avg(v)) * ufl.dS,
        "noise": inner(nodal(problem.V, lambda x: np.sin(1e4 * x[0] * x[1])), v) * dx,
    }


@slow_after(1)
@pytest.mark.parametrize("coarse_n", [None, 16])
def test_rough_loads_are_accurate_after_a_smooth_one(coarse_n):
    problem = diffusion(coarse_n and box(coarse_n), box(64), disc(20.0))
    space, smooth = problem.space(), problem.L
    for name, problem.L in rough_loads(problem).items():  # noqa: B020
        space.solve(smooth)
        assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.07, name


@slow
@pytest.mark.parametrize("options", [{}, {"interpolation": "oswald", "layers": 2}], ids=str)
def test_no_load_depends_on_those_before(options):
    problem = diffusion(box(16), box(64), disc(20.0))
    v = problem.arguments[1]
    loads = [*list(rough_loads(problem).values())[:5], problem.L]
    for k in (4, 6, 8, 11):
        loads.append(inner(nodal(problem.V, lambda x, k=k: np.sin(k * x[0] + x[1])), v) * dx)

    def outcomes(order):
        space = problem.space(**options)
        found = {i: with_warnings(lambda i=i: space.solve(loads[i]).u) for i in order}
        return {i: (gathered(u)[1].tolist(), messages) for i, (u, messages) in found.items()}

    forwards = outcomes(range(len(loads)))
    backwards = outcomes(reversed(range(len(loads))))
    for i, (values, messages) in forwards.items():
        assert backwards[i] == (pytest.approx(values, rel=1e-9, abs=1e-14), messages)


def test_a_later_load_is_warned_of_where_it_gets_no_correctors():
    problem = diffusion(box(16), box(64), rough)
    space = problem.space(interpolation="oswald")
    space.solve(problem.L)
    with pytest.warns(signlod.AccuracyWarning, match="source_correctors=True"):
        space.solve(rough_loads(problem)["spot"])


@pytest.mark.parametrize("coarse_n", [None, 16])
def test_smooth_loads_cost_neither_an_estimate_nor_correctors(coarse_n, forbid_estimates):
    problem = diffusion(coarse_n and box(coarse_n), box(64), disc(20.0))
    space, v = problem.space(), problem.arguments[1]
    forbid_estimates()
    for phase in range(4):
        problem.L = inner(nodal(problem.V, lambda x, p=phase: 2 + np.sin(4 * x[0] + p)), v) * dx
        assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.06


def test_a_point_source_costs_a_few_patches(log):
    problem = diffusion(None, box(64), lambda x: 1 + x[0])
    problem.space(H=1 / 16).solve(rough_loads(problem)["spot on a background"])
    counts = re.findall(r"(\d+) coarse cells get source correctors", log())
    assert 0 < sum(map(int, counts)) <= 16


def test_advice_leaves_out_what_was_tried():
    problem = diffusion(box(16), box(64), rough)
    L, space = rough_loads(problem)["noise"], problem.space(interpolation="oswald", layers=1)
    solution = space.solve(L, rtol=0.999)
    assert solution.iterations <= 1
    _, messages = with_warnings(lambda: solution.residual)
    assert all("smaller tolerance" in m and "rtol" not in m for m in messages)
    assert messages
