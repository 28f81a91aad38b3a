"""The progress bars of `adapt` and `estimate_error`, and their refusal of a compiled load."""

import pytest
from dolfinx import fem
from support import COMM
from support.expectations import refused
from support.media import flat
from support.meshes import box
from support.problems import diffusion

import dolfinx_signlod as signlod


@pytest.mark.parametrize("progress", [True, False])
def test_rank_0_shows_the_progress(progress, capsys):
    problem = diffusion(None, box(4), flat(5.0))
    a, L, options = problem.a, problem.L, {"bcs": problem.bcs, "progress": progress}
    signlod.estimate_error(a, L, problem.fine_solution(), **options)
    answer = signlod.adapt(a, L, rtol=0.5, **options)
    shown = capsys.readouterr().err
    for text in ("estimate_error", "2/2", f"{answer.history[-1].dofs} dofs, error"):
        assert (text in shown) == (progress and COMM.rank == 0)


def test_a_compiled_load_is_refused_with_the_reason():
    problem = diffusion(None, box(4), flat(5.0))
    u = fem.Function(problem.V)
    with refused("must be a UFL form.*next degree"):
        signlod.estimate_error(problem.a, fem.form(problem.L), u, bcs=problem.bcs)
