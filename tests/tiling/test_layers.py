"""A kind with the layers of `absorb_corners` evaluates forms as a sweep does."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support.expectations import expecting
from support.marks import complex_only
from support.meshes import box
from support.problems import cellwise, constant, dirichlet
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


@complex_only
@expecting("The mesh may mislead")
def test_one_tile_agrees_with_a_sweep():
    V = fem.functionspace(box(16), ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sigma = cellwise(V.mesh, lambda x: np.where(abs(x[:2] - 0.5).max(axis=0) < 0.25, -2, 1))
    a = signlod.absorb_corners(sigma * inner(grad(u), grad(v)) * dx, radius=0.2)
    f = constant(V.mesh, 1)
    L = inner(f, v) * dx
    sweep = signlod.Sweep(a, L, {f: [1]}, bcs=[dirichlet(V)])
    solution = signlod.Tiling([a], [[0]]).solve([L], rtol=1e-6)
    assert solution.evaluate([u * dx])[0] == pytest.approx(sweep.evaluate(u * dx), rel=1e-6)
    with pytest.warns(signlod.AccuracyWarning, match="reaches into the absorbing layers"):
        solution.evaluate([inner(grad(u), grad(v)) * dx])
