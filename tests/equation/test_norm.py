"""The norm in which all errors are measured."""

import numpy as np
import pytest
from dolfinx import fem
from support.meshes import box
from support.norms import integral
from ufl import dx, grad, inner

from dolfinx_signlod.equation.diffusion_space import DiffusionSpace


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_it_is_exact_for_a_rough_function(cell):
    """A rule of one point would miss the modes whose gradient vanishes at a cell's centre."""
    fine = DiffusionSpace(fem.functionspace(box(3, cell), ("Lagrange", 1)))
    values = np.random.default_rng(0).normal(size=fine.num_owned)
    u = fine.function(values)
    assert fine.norm(values) ** 2 == pytest.approx(integral(inner(grad(u), grad(u)) * dx))
