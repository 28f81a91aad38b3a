"""The progress bars of a tiling, and its compiled loads."""

import numpy as np
import pytest
from dolfinx import fem
from support import COMM
from support.meshes import box

import dolfinx_signlod as signlod
from cases.tile_kinds import Kind, forms_of


@pytest.fixture(scope="module")
def kinds():
    return forms_of([Kind(box(4), lambda x, s=s: s, f=lambda x: x[0]) for s in (1, 2, 3)], 1)


@pytest.mark.parametrize("progress", [True, False])
def test_rank_0_shows_the_kinds_and_the_solves(kinds, progress, capsys):
    forms, loads = kinds
    tiling = signlod.Tiling(forms, [[0, 1], [2, 0]], progress=progress)
    solution = tiling.solve(loads, progress=progress)
    shown = capsys.readouterr().err
    for text in ("condensing", "3/3", f"error {solution.error:.2g}"):
        assert (text in shown) == (progress and COMM.rank == 0)


def test_compiled_loads_give_the_same_solution(kinds):
    forms, loads = kinds
    first, second = (
        signlod.Tiling(forms, [[0, 1], [2, 0]]).solve(own).sample([(0.7, 1.2)])
        for own in (loads, fem.form(loads))
    )
    assert first.real > 0
    np.testing.assert_allclose(second, first)
