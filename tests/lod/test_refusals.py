"""Bad arguments to a space with moments are refused, with their cause."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from support import COMM
from support.expectations import refused
from support.marks import parallel
from support.media import rough
from support.meshes import box
from support.problems import diffusion

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"H": H}, "H must be a positive length") for H in (0, -1, np.nan, np.inf, "1", True)),
        ({"H": 0.01}, "below the fine mesh size, which is about 0.0625"),
        *(({"degree": p}, "degree must be 0, 1 or 2") for p in (-1, 3, 1.0, "1", True)),
        ({"interpolation": "oswald"}, "needs a coarse mesh"),
        ({"interpolation": lambda cell: cell.hats}, "needs a coarse mesh"),
        ({"symmetrization": "auto"}, "symmetrization needs a coarse mesh"),
    ],
)
def test_bad_options(options, cause):
    with refused(cause):
        diffusion(None, box(16)).space(**options)


@parallel
def test_bad_combinations_and_calls(path):
    problem = diffusion(None, box(16), rough)
    a, bcs, space = problem.a, problem.bcs, problem.space()
    quadratic, finer = diffusion(box(4), box(16), degree=2), diffusion(None, box(20), rough)
    half = mesh.create_rectangle(COMM, [(0, 0), (1, 0.5)], (4, 2))
    space.save(path)
    for call, cause in [
        (lambda: signlod.LODSpace(a, box(4), bcs=bcs, H=0.25), "Give one of them"),
        (lambda: signlod.LODSpace(a, box(4), degree=1, interpolation="oswald"), "degree applies"),
        (lambda: signlod.LODSpace(a, half, bcs=bcs), "does not cover the fine one"),
        (lambda: quadratic.space(interpolation="oswald"), "beyond P1"),
        (lambda: space.solve(problem.L, method="petrov-galerkin"), "nested coarse mesh"),
        (lambda: space.interpolate(fem.Function(problem.V)), "needs a coarse mesh"),
        (lambda: space.patch(16), "an aggregate, from 0 to 15"),
        (lambda: analysis.TCoercivity(a, None, "auto", bcs), "needs a coarse mesh"),
        (lambda: signlod.LODSpace.load(path, a, box(4), bcs), "without a coarse mesh"),
        (lambda: signlod.LODSpace.load(path, 2 * a, bcs=bcs), "another form"),
        (lambda: signlod.LODSpace.load(path, finer.a, bcs=finer.bcs), "another fine mesh"),
        (lambda: signlod.LODSpace(a).solve(problem.L), "load is incompatible"),
    ]:
        with refused(cause):
            call()
