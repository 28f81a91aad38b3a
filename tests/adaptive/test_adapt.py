"""`adapt` and `estimate_error` against known answers, at their limits, and with bad input."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, COMPLEX
from support.expectations import refused, with_warnings
from support.marks import parallel, slow, slow_after
from support.media import flat
from support.meshes import CELLS, box
from support.norms import h1_error, integral
from support.problems import cellwise, constant, diffusion, dirichlet, nodal
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from cases import quasistatic
from cases.quasistatic import error_of_disc

LOSS = 0.2j if COMPLEX else 0


def adapt(problem, **options):
    return signlod.adapt(
        problem.a, problem.L, **{"goal": problem.goal, **problem.conditions, **options}
    )


def true_error(problem, answer):
    return problem.error_of(answer.evaluate(problem.goal))


@parallel
@slow_after(1)
@pytest.mark.parametrize("shift", [None, (0.25, 0.25)], ids=["plates", "corners on the seam"])
def test_obnosovs_squares(shift):
    problem = quasistatic.cell("squares", -4 + LOSS, 0.2, shift=shift)
    answer = adapt(problem, rtol=1e-3)
    assert max(true_error(problem, answer), answer.error) < 1e-3 < 0.03 < answer.history[0].error
    assert answer.history[-1].dofs < (15_000 if shift else 3000)
    assert answer.u().function_space.dofmap.index_map.size_global == answer.history[-1].dofs


@slow
@pytest.mark.parametrize("trace_degree", [None, 1])
def test_the_field_of_a_curved_disc_near_its_plasmon(trace_degree):
    problem = quasistatic.ball(-1.2, 0.3)
    answer = adapt(problem, goal=None, rtol=0.02, trace_degree=trace_degree)
    assert answer.error / 2 < error_of_disc(answer.u(), -1.2) < 0.02


def test_one_mesh_serves_a_spectrum():
    problem = quasistatic.cell("squares", 1, 0.2)
    values = -np.geomspace(3.6, 30, 12) + LOSS
    answer = adapt(problem, values={problem.eps: values}, rtol=2e-3)
    assert problem.eps.value == 1
    assert abs(answer.evaluate(problem.goal) / problem.exact(values) - 1).max() < 2e-3
    assert integral(answer.u(0) * dx) == pytest.approx(
        answer.evaluate(problem.a.arguments()[1] * dx)[0]
    )


@slow
def test_an_insulating_cube():
    problem = quasistatic.block(1e-6, dim=3, h=0.5)
    assert true_error(problem, adapt(problem, rtol=0.02)) < 0.02


def manufactured(cell, degree):
    """σ u is smooth, so the flux across the flat interface is continuous."""
    domain = box(8 if cell in CELLS[:2] else 4, cell)
    problem = diffusion(None, domain, flat(5.0), degree=degree)
    x = ufl.SpatialCoordinate(domain)
    smooth = ufl.sin(2 * np.pi * x[1]) * ufl.sin(np.pi * x[0])
    smooth *= ufl.sin(np.pi * x[2]) if len(x) == 3 else 1
    problem.L = inner(grad(smooth), grad(problem.arguments[1])) * dx(degree=6)
    return problem, grad(smooth) / problem.sigma


@slow_after(1)
@pytest.mark.parametrize("cell", CELLS)
def test_the_estimate_on_every_cell_type(cell):
    problem, gradient = manufactured(cell, 2 if cell == "triangle" else 1)
    u = problem.fine_solution()
    squares = [integral(inner(e, e) * dx(degree=6)).real for e in (grad(u) - gradient, gradient)]
    estimate = signlod.estimate_error(problem.a, problem.L, u, bcs=problem.bcs)
    assert estimate.error == pytest.approx((squares[0] / squares[1]) ** 0.5, rel=0.25)
    owned = estimate.cells.function_space.dofmap.index_map.size_local
    assert COMM.allreduce(estimate.cells.x.array[:owned].sum()) == pytest.approx(estimate.error)


@slow
def test_the_estimate_of_a_goal_allows_for_a_corner_and_points_at_it():
    problem = quasistatic.cell("squares", -3.3 + LOSS, 0.05)
    u, _ = with_warnings(lambda: signlod.solve(problem.a, problem.L, **problem.conditions))
    estimate = signlod.estimate_error(
        problem.a, problem.L, u, goal=problem.goal, **problem.conditions
    )
    assert 2 / 3 < estimate.error / problem.error_of(problem.goal_of(u)) < 2
    x = estimate.cells.function_space.tabulate_dof_coordinates()[:, :2]
    near = np.linalg.norm(x - 0.25, axis=1) < 0.06
    assert COMM.allreduce(estimate.cells.x.array[near].real.sum()) > 0.9 * estimate.error


@slow
def test_an_exact_solution_needs_no_refinement():
    problem = diffusion(None, box(4), flat(5.0))
    problem.bcs = [dirichlet(problem.V, lambda x: 300 + x[0])]
    answer = signlod.adapt(problem.a, constant(problem.V.mesh, 0) * problem.L, bcs=problem.bcs)
    assert answer.history == [(25, 0)]


@slow
def test_a_swept_boundary_value_and_a_tensor():
    problem = diffusion(None, box(4), flat(5.0))
    domain = problem.V.mesh
    u, v = problem.arguments
    level = constant(domain, 0)
    tensor = cellwise(domain, lambda x: np.outer([1, 0, 0, 2], 1 + x[0]), (2, 2))
    a = inner(tensor * grad(u), grad(v)) * dx + inner(u.dx(0), v) * dx
    bcs = [fem.dirichletbc(level, problem.bcs[0].dof_indices()[0], problem.V)]
    answer = signlod.adapt(
        a, inner(level, v) * dx, {level: [1, 3]}, bcs=bcs, goal=u.dx(0) ** 2 * dx, rtol=0.1
    )
    assert len(answer.history) > 1
    assert h1_error(answer.u(1), 3 * answer.u(0)) < 1e-4
    assert answer.evaluate(u * ufl.ds) == pytest.approx([4, 12])


def test_each_limit_is_named(limit_memory):
    problem = quasistatic.cell("squares", -4 + LOSS, 0.2)
    with pytest.warns(signlod.AccuracyWarning, match="exceed max_dofs. Raise that. Or raise"):
        answer = adapt(problem, rtol=1e-6, max_dofs=700)
    assert 100 < answer.history[-1].dofs <= 700
    assert answer.error / 3 < true_error(problem, answer) < 3 * answer.error

    problem.eps.value = -2
    _, messages = with_warnings(lambda: adapt(problem))
    assert "critical interval" in messages[0]
    assert "(0.25, 0.25) have reached the round-off" in messages[1]
    assert "absorb_corners" in messages[1]

    problem.eps.value = -10
    limit_memory(4e6)
    with pytest.warns(signlod.AccuracyWarning, match="not fit in memory.*give a goal"):
        adapt(problem, goal=None, rtol=1e-6)


@slow
def test_a_goal_that_is_zero():
    problem = quasistatic.ball(-5, 0.3)
    u = problem.a.arguments()[1]
    with pytest.warns(signlod.AccuracyWarning, match="goal seems to be zero"):
        answer = adapt(problem, goal=u * dx)
    assert abs(answer.evaluate(u * dx)) < 1e-3
    assert adapt(problem, goal=constant(u.ufl_function_space().mesh, 0) * u * dx).error == 0


def test_bad_input():
    problem, other = diffusion(None, box(4), flat(5.0)), diffusion(None, box(4))
    a, L, bcs = problem.a, problem.L, problem.bcs
    u, v = problem.arguments
    edges = fem.Function(fem.functionspace(problem.V.mesh, ("N1curl", 1)))
    for arguments, options, cause in [
        ((a, fem.form(L)), {}, "must be a UFL form"),
        ((a, L), {"goal": other.L}, "another space"),
        ((a, L), {"goal": problem.sigma * dx}, "goal takes a UFL form"),
        ((a, L), {"rtol": 0}, "between 0 and 1"),
        ((a, L), {"max_dofs": 0.5}, "max_dofs must be"),
        ((a, L), {"trace_degree": 1}, "below the degree 1"),
        ((a, L, {constant(problem.V.mesh, 1): [1]}), {}, "in neither a nor L"),
        ((a, inner(edges, grad(v)) * dx), {}, "cannot take the Function"),
    ]:
        with refused(cause):
            signlod.adapt(*arguments, bcs=bcs, **options)
    for cell in CELLS[1::2]:
        tensor_cells = diffusion(None, box(2, cell))
        with refused(f"this mesh has {cell} cells"):
            signlod.adapt(tensor_cells.a, tensor_cells.L, bcs=tensor_cells.bcs)
    for field, cause in [
        (fem.Function(other.V), "another space"),
        (u, "Expected a Function"),
        (nodal(problem.V, lambda x: np.nan * x[0]), "NaN"),
    ]:
        with refused(cause):
            signlod.estimate_error(a, L, field, bcs=bcs)
    with refused("index of a value"):
        signlod.adapt(a, L, bcs=bcs, rtol=0.9).u(1)
