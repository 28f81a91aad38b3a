"""The paper's four experiments at full size, against an independent implementation."""

import pytest
from support import COMM
from support.expectations import expecting, rough_mesh, too_coarse
from support.marks import slow_after
from support.norms import h1
from support.problems import linear_problem
from support.references import paper_errors

import dolfinx_signlod as signlod
from dolfinx_signlod import problems


@slow_after(1)
@pytest.mark.parametrize(
    ("experiment", "coarse_n", "layers"),
    [
        (problems.flat_interface(), 16, 3),
        (problems.square_inclusion(), 16, 2),
        (problems.circular_inclusion(), 32, 2),
        (problems.multiscale(), 16, 3),
    ],
    ids=["flat", "square", "circle", "multiscale"],
)
@too_coarse
@rough_mesh
@expecting("The contrast .* lies in the critical interval")
def test_the_error_of_the_papers_method(experiment, coarse_n, layers):
    coarse, fine = (experiment.create_mesh(COMM, n) for n in (coarse_n, 256))
    a, L, bcs = experiment.forms(fine)
    space = signlod.LODSpace(a, coarse, bcs=bcs, layers=layers, interpolation="oswald")
    u_h = linear_problem(a, L, bcs)
    expected = paper_errors(experiment.name, experiment.diagonal, coarse_n, layers)
    assert h1(u_h) == pytest.approx(expected["uh_h1"], rel=1e-4)
    assert h1(space.solve(L).u - u_h) == pytest.approx(expected["lod_h1_error"], rel=1e-4)
