"""Comparing a `Tiling` with the finite element solution on the mesh of all its tiles."""

import numpy as np

import dolfinx_signlod as signlod
from cases.glued_mesh import Glued
from cases.tile_kinds import forms_of
from support.problems import linear_problem


def drawn(kinds, *shape, seed=0):
    """A random layout of the kinds."""
    return np.random.default_rng(seed).integers(len(kinds), size=shape)


def reference(kinds, degree, layout, **data):
    """Return the mesh of all tiles, and the finite element solution on it."""
    glued = Glued(kinds, degree, layout, **data)
    return glued, linear_problem(glued.a, glued.L, glued.bcs)


def check(kinds, layout, degree=1, rtols=(1e-2, 1e-5), walls=None, **data):
    """Assert that each tolerance is met, and that the estimate is near the error."""
    forms, loads = forms_of(kinds, degree)
    glued, fine = reference(kinds, degree, layout, walls=walls, **data)
    tiling = signlod.Tiling(forms, layout, walls=walls)
    assert tiling.num_dofs == len(fine.x.array)
    for rtol in rtols:
        solution = tiling.solve(loads, rtol=rtol, **data)
        error = glued.error(solution, fine)
        assert solution.error <= rtol
        assert error < rtol
        assert max(error, solution.error) < 1e-9 or error / 1.5 < solution.error < 4 * error
    return tiling
