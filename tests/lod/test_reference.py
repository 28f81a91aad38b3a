"""The paper's method against values from two independent implementations, in tests/reference."""

import numpy as np
import pytest
from support.expectations import rough_mesh, too_coarse
from support.marks import parallel
from support.meshes import box
from support.norms import gathered, h1, l2, on_fine
from support.problems import diffusion, dirichlet
from support.references import expression, reference

import dolfinx_signlod as signlod

pytestmark = pytest.mark.parametrize("engine", ["condensed", "submesh"])


@parallel
@pytest.mark.parametrize("case", reference("triangles.json"), ids=lambda case: case["name"])
@too_coarse
@rough_mesh
def test_triangles(case, engine):
    coarse, fine = (box(case[n], diagonal=case["diagonal"]) for n in ("coarse_n", "fine_n"))
    problem = diffusion(coarse, fine, expression(case["sigma"]))
    mirror = case["mirror_at_x1"] and signlod.Reflection((0, case["mirror_at_x1"]), (0, 1))
    options = {"layers": case["layers"], "engine": engine, "symmetrization": mirror}
    solution = problem.space(interpolation="oswald", **options).solve(problem.L)

    expected = np.array(case["u_coarse"])
    expected = expected[np.lexsort(expected[:, :2].round(9).T), 2]
    assert abs(gathered(solution.u_coarse)[1] - expected).max() < 1e-8 * abs(expected).max()
    u_h = problem.fine_solution()
    assert h1(solution.u) == pytest.approx(case["u_h1_seminorm"], rel=1e-8)
    assert h1(solution.u - u_h) == pytest.approx(case["h1_error"], rel=1e-8)
    macro_error = l2(on_fine(solution.u_coarse, problem.V) - u_h)
    assert macro_error == pytest.approx(case["macro_l2_error"], rel=1e-8)


@parallel
@pytest.mark.parametrize("case", reference("gridlod.json"), ids=lambda case: case["name"])
@too_coarse
def test_gridlod(case, engine):
    cell = "quadrilateral" if case["dim"] == 2 else "hexahedron"
    meshes = (box(case[n], cell) for n in ("coarse_n", "fine_n"))
    sigma = expression(case["sigma"])
    if case["sigma"].startswith("[["):
        problem = diffusion(*meshes, lambda x: np.reshape(sigma(x), (4, -1)), shape=(2, 2))
    else:
        problem = diffusion(*meshes, sigma)
    if case["dirichlet"] != "all":
        problem.bcs = [dirichlet(problem.V, where=lambda x: np.isclose(abs(x[0] - 0.5), 0.5))]
    space = problem.space(layers=case["layers"], interpolation="oswald", engine=engine)
    for method in ("galerkin", "petrov-galerkin"):
        solution = space.solve(problem.L, method=method)
        expected = np.array(case[method]["u_coarse"])
        assert abs(gathered(solution.u_coarse)[1] - expected).max() < 1e-9 * abs(expected).max()
        assert h1(solution.u) == pytest.approx(case[method]["u_h1_seminorm"], rel=1e-9)
