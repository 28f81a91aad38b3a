"""Terms at single points, in the form and in a functional."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support.expectations import with_warnings
from support.meshes import box
from support.problems import constant
from ufl import dx, grad, inner

import dolfinx_signlod as signlod


@pytest.fixture
def terms():
    """The test function, a Constant k, -Δu + k u, its trial function, and the centre's measure."""
    domain = box(4)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = constant(domain, 1)
    centre = mesh.locate_entities(domain, 0, lambda x: np.isclose(x[:2], 0.5).all(axis=0))
    dP = ufl.Measure("dP", domain, subdomain_data=mesh.meshtags(domain, 0, centre, 1))
    return v, k, (inner(grad(u), grad(v)) + k * inner(u, v)) * dx, u, dP(1)


def test_a_point_term_in_the_form_is_warned_of(terms):
    v, k, a, u, dP = terms
    a += k * inner(u, v) * dP
    L = inner(k, v) * dx
    _, messages = with_warnings(lambda: signlod.estimate_error(a, L, signlod.solve(a, L)))
    assert any("a term at a point" in message for message in messages)


def test_a_sweep_evaluates_a_probe_that_mixes_its_constant_with_x(terms):
    v, k, a, u, dP = terms
    values = np.linspace(1, 2, 9)
    sweep = signlod.Sweep(a, inner(1.0, v) * dx, {k: values})  # whose solution is 1 / k
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    probed = sweep.evaluate(ufl.cos(k * x[0]) * u * dP)
    assert probed == pytest.approx(np.cos(values / 2) / values, rel=1e-4)
