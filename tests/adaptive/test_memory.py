"""`adapt` keeps its last answer when the memory runs out."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from support.meshes import box
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


def test_factors_that_do_not_fit_end_the_refinement_with_a_warning(limit_memory):
    """With many components, the factors are far larger than adapt's own rough guess."""
    V = fem.functionspace(box(2), ("Lagrange", 1, (8,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx
    L = inner(ufl.as_vector([ufl.SpatialCoordinate(V.mesh)[0]] * 8), v) * dx
    limit_memory(2.5e6 * np.dtype(default_scalar_type).itemsize)
    with pytest.warns(signlod.AccuracyWarning, match="next mesh has failed. Not enough memory"):
        answer = signlod.adapt(a, L, rtol=1e-4)
    assert len(answer.history) > 1
    assert answer.evaluate(u[3] * dx) == pytest.approx(1 / 2)
