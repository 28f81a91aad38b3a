"""An ill-posed problem gets a warning that names the cause, and a well-posed one gets none."""

import numpy as np
import pytest
import ufl
from support.marks import complex_only, slow, slow_after
from support.media import flat, uniform
from support.meshes import box
from support.norms import h1_error
from support.problems import cellwise, diffusion, dirichlet, nodal
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


def inclusion(contrast, order=np.inf, radius=0.25):
    def sigma(x):
        distances = np.linalg.norm(x[: 2 + x[2].any()] - 0.5, order, axis=0)
        return np.where(distances < radius, -contrast, 1.0)

    return sigma


@pytest.mark.parametrize(
    ("cell", "n", "sigma", "cause"),
    [
        ("triangle", 8, flat(1.0), "contrast at the interface is -1"),
        ("triangle", 8, inclusion(2.0), r"critical interval, about \[0.33, 3\]"),
        ("quadrilateral", 8, inclusion(0.4), "critical interval"),
        ("quadrilateral", 8, inclusion(1.5, order=1, radius=0.3), "critical interval"),
        ("hexahedron", 4, inclusion(2.0), "critical interval"),
    ],
)
def test_ill_posed_problems_are_named(cell, n, sigma, cause):
    with pytest.raises(signlod.AccuracyWarning, match=cause):
        diffusion(box(n, cell), 2 if cell == "hexahedron" else 3, sigma).space()


@pytest.mark.parametrize(
    ("sigma", "remedy"),
    [
        (inclusion(2.0), "Round the corner"),
        (inclusion(2.0, order=2, radius=0.1), "staircase of fine cells, so fit the mesh"),
        (inclusion(1.5, order=1, radius=0.3), "staircase of fine cells, so fit the mesh"),
    ],
)
def test_a_corner_is_to_be_rounded_and_a_staircase_fitted(sigma, remedy):
    problem = diffusion(None, box(32, "quadrilateral"), sigma)
    with pytest.warns(signlod.AccuracyWarning, match=remedy):
        problem.solve()


@slow
def test_sigma_through_zero_is_named():
    problem = diffusion(box(8), 2)
    (u, v), x = problem.arguments, ufl.SpatialCoordinate(problem.V.mesh)
    step = nodal(problem.V, flat(3.0))
    for sigma in (nodal(problem.V, lambda x: x[1] - 0.5), step, x[1] - 0.47):
        problem.a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
        with pytest.raises(signlod.AccuracyWarning, match="passes through zero"):
            problem.space()
    for jump in (ufl.conditional(ufl.real(x[1]) > 0.5, -3, 1), cellwise(problem.V.mesh, flat(3.0))):
        problem.a = ufl.inner(jump * (1 + x[0]) * ufl.grad(u), ufl.grad(v)) * ufl.dx
        assert h1_error(problem.space().solve(problem.L).u, problem.fine_solution()) < 0.1


@slow_after(1)
@pytest.mark.parametrize("entries", [[[4.87, 0], [0, -2]], [[1, 2], [2, 1]]], ids=str)
def test_indefinite_tensor_is_named(entries):
    problem = diffusion(None, box(16), uniform)
    u, v = problem.arguments
    problem.a = inner(ufl.as_matrix(entries) * grad(u), grad(v)) * dx
    with pytest.raises(signlod.AccuracyWarning, match="eigenvalues of both signs"):
        problem.space()


def test_axisymmetric_weight_is_no_zero_of_sigma():
    problem = diffusion(None, box(32), lambda x: np.where(np.hypot(x[0], x[1] - 0.5) < 0.2, -20, 1))
    (u, v), r = problem.arguments, ufl.SpatialCoordinate(problem.V.mesh)[0]
    problem.a = problem.sigma * inner(grad(u), grad(v)) * r * dx
    problem.bcs = [
        dirichlet(problem.V, lambda x: x[1], lambda x: (x[0] > 0.99) | (abs(x[1] - 0.5) > 0.49))
    ]
    assert h1_error(problem.space().solve(problem.L).u, problem.fine_solution()) < 0.1


def test_a_contrast_near_one_is_quoted_as_it_is():
    with pytest.raises(signlod.AccuracyWarning, match=r"interface, -1\.001, lies very near"):
        diffusion(None, box(16), lambda x: np.where(x[1] > 0.5, -1.001, 1)).space()


@complex_only
def test_loss_makes_a_critical_contrast_well_posed_but_leaves_its_corners():
    problem = diffusion(box(16), 2, inclusion(2 - 1j))
    with pytest.warns(signlod.AccuracyWarning, match="^The mesh may mislead.*corner"):
        space = problem.space()
    assert h1_error(space.solve(problem.L).u, problem.fine_solution()) < 0.1
