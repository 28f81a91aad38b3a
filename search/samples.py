"""A result's `sample` against DOLFINx's evaluation of its field, in cells that are known."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

#: A sample may differ by this fraction of the largest value, which is round-off.
SAMPLED = 1e-8
_POINTS = 20


def sampling_error(u: fem.Function, sample: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the largest relative difference at some random points, on a mesh of flat cells."""
    geometry = u.function_space.mesh.geometry
    random = np.random.default_rng(0)
    cells = random.integers(len(geometry.dofmaps[0]), size=_POINTS, dtype=np.int32)
    nodes = geometry.x[geometry.dofmaps[0][cells]]
    weights = random.dirichlet(np.full(nodes.shape[1], 4), _POINTS)
    points = np.einsum("pn,pni->pi", weights, nodes)
    expected = u.eval(points, cells)
    difference = np.abs(sample(points).reshape(expected.shape) - expected).max()
    return difference and difference / np.abs(expected).max()
