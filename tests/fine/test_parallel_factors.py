"""The factorization on several ranks, for any partition and for a sweep's changing entries."""

import numpy as np
import pytest
from support.expectations import SOLVED_ALONE
from support.marks import parallel
from support.media import flat
from support.meshes import box, scattered, unstructured
from support.norms import distance
from support.problems import constant, diffusion, wavy_load
from ufl import dx, inner

import dolfinx_signlod as signlod

pytestmark = parallel


@pytest.mark.parametrize("convection", [0, 7])
@pytest.mark.parametrize("degree", [1, 2])
def test_one_substitution_gives_the_fine_solution(degree, convection):
    problem = diffusion(None, unstructured(24), flat(9.0), degree=degree)
    u, v = problem.arguments
    problem.a += constant(problem.V.mesh, convection) * inner(u.dx(0), v) * dx
    solution = problem.space(layers=2).solve(problem.L, rtol=1e-9)
    assert solution.iterations == 1
    assert distance(solution.u, problem.fine_solution()) < 1e-9


def test_a_periodic_sweep_takes_the_factors_over(log):
    problem = diffusion(None, box(32), flat(9.0))
    u, v = problem.arguments
    reaction = constant(problem.V.mesh, 0)
    a = problem.a + reaction * inner(u, v) * dx
    options = {"periodic": [(1, 0)]}
    values = -np.geomspace(10, 3000, 12)
    sweep = signlod.Sweep(a, wavy_load(problem.V), {reaction: values}, rtol=1e-7, **options)
    assert SOLVED_ALONE not in log()
    reaction.value = values[-2]
    assert distance(sweep.u(-2), signlod.solve(a, wavy_load(problem.V), **options)) < 1e-6


def test_a_scattered_partition(log):
    problem = diffusion(None, scattered(24), flat(9.0))
    assert distance(problem.solve(), problem.fine_solution()) < 1e-8
    assert "by the route direct" in log()
