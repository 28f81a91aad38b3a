"""The module that bounds a UFL expression by interval arithmetic."""

import numpy as np
import pytest
import ufl
from support.meshes import box
from ufl.algorithms import expand_derivatives, expand_indices

from dolfinx_signlod.adaptive.intervals import bounds


def test_interval_bounds_hold_the_values_inside_a_box():
    x, y = ufl.SpatialCoordinate(box(1))
    random = np.random.default_rng(0)
    lower = random.uniform(-3, 3, (200, 2))
    upper = lower + 10 ** random.uniform(-2, 0.5, (200, 2))
    points = random.uniform(lower, upper, (30, 200, 2))
    p, q = points[..., 0], points[..., 1]
    for expression, values in [
        (ufl.sin(3 * x) * ufl.cos(x * y), np.sin(3 * p) * np.cos(p * q)),
        (1 / (0.1 + x * x) - y**3 + x**-2, 1 / (0.1 + p * p) - q**3 + p**-2),
        (abs(x) ** 1.5 / ufl.cosh(y) + 2**x, abs(p) ** 1.5 / np.cosh(q) + 2**p),
        (
            ufl.conditional(ufl.And(x < y, ufl.Not(y > 1)), ufl.tanh(x), ufl.max_value(x, y)),
            np.where((p < q) & (q <= 1), np.tanh(p), np.maximum(p, q)),
        ),
    ]:
        scalar = expand_indices(expand_derivatives(expression))
        assert bounds(scalar, points, points)[0] == pytest.approx(values)
        least, most = bounds(scalar, lower, upper)
        assert ((least <= values + 1e-12) & (values <= most + 1e-12)).all()
