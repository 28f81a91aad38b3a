"""Progress bars, the log, and what the public objects say of themselves."""

import logging
import os
import pty
import re
import subprocess
import sys

import numpy as np
from support.launch import ENVIRONMENT, PRELUDE, launch, mpirun
from support.marks import both_cores, slow
from support.media import flat, rough
from support.meshes import box
from support.problems import constant, diffusion

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis, problems


@slow
@both_cores
def test_progress_bar_shows_at_a_terminal_under_mpirun():
    terminal, theirs = pty.openpty()
    command = [
        mpirun(),
        "-n",
        "2",
        sys.executable,
        "-c",
        PRELUDE + "diffusion(None, box(8)).space()",
    ]
    streams = {"stdin": subprocess.DEVNULL, "stdout": theirs, "stderr": theirs}
    subprocess.run(command, env=ENVIRONMENT, timeout=200, check=True, **streams)
    os.set_blocking(terminal, False)
    assert b"correctors on rank 0" in os.read(terminal, 10_000)


@slow
@both_cores
def test_progress_bar_is_on_rank_0_alone():
    program = "diffusion(box(4), 1, rough).space(progress=True); diffusion(box(4), 1).space()"
    output = launch(2, "-c", PRELUDE + program)[1]
    assert output.count("correctors on rank 0:   0%") == 1


def test_decisions_go_to_the_log(caplog):
    problem = diffusion(None, box(32), flat(9.0))
    factor = constant(problem.V.mesh, 1)
    with caplog.at_level(logging.INFO, "dolfinx_signlod"):
        problem.solve()
        problem.space(degree=1, layers=2).solve(problem.L, rtol=1e-8)
        signlod.Sweep(factor * problem.a, problem.L, {factor: [1, 2]}, bcs=problem.bcs)
    for decision in [
        "Solved 1,089 dofs by the route direct in 1 step.",
        "Moments of degree 1 with 2 layers leave a test error of",
        "Went on to the fine solution by the route direct in 1 step.",
        "Built Sweep(2 values, 1,089 dofs, 2 vectors",
    ]:
        assert decision in caplog.text


def test_each_public_class_describes_itself():
    problem = diffusion(box(8), 2, flat(3.0))
    mirror = signlod.Reflection((0, 0.5), (0, 2))
    cells = []

    def operator(cell):
        cells.append(cell)
        return cell.moments @ np.linalg.inv(cell.hats.T @ cell.moments)

    diffusion(box(12), 2, rough).space(interpolation=operator)
    space = problem.space(interpolation="moments", degree=1, layers=2)
    factor = constant(problem.V.mesh, 1)
    sweep = signlod.Sweep(factor * problem.a, problem.L, {factor: [1, 2]}, bcs=problem.bcs)
    coercivity = analysis.TCoercivity(problem.a, problem.coarse, mirror, problem.bcs)
    posed = problem.a, problem.L
    estimate = signlod.estimate_error(*posed, problem.fine_solution(), bcs=problem.bcs)
    tiling = signlod.Tiling([problem.a], [[0], [0]])
    described = [
        (tiling, r"Tiling\(2 × 1 tiles of 1 kinds, 2,145 fine dofs\)"),
        (tiling.solve([problem.L]), r"TiledSolution\(.*error .*\)"),
        (estimate, r"Estimate\(error=0\.\d+\)"),
        (
            signlod.adapt(*posed, bcs=problem.bcs, rtol=0.5),
            r"Answer\(1,089 dofs on mesh 1, error .*",
        ),
        (space, r"LODSpace\(moments, degree=1, layers=2, [\d,]+ coarse dofs, test error \S+ %\)"),
        (space.solve(problem.L), r"Solution\(LOD, 1,089 dofs\)"),
        (space.solve(problem.L, rtol=1e-8), r"Solution\(the fine solution, iterations=1, .*"),
        (space.patch(0), r"Patch\(of the cell 0, \d+ coarse cells\)"),
        (sweep, r"Sweep\(2 values, 1,089 dofs, 2 vectors, largest error .*"),
        (cells[0], r"CoarseCell\(3 vertices, 15 fine dofs\)"),
        (mirror, r"Reflection\(\[0.0, 0.5, 0.0\], \[0.0, 1.0, 0.0\]\)"),
        (signlod.SphericalInclusion((0, 1), 2), r"SphericalInclusion\(\[0.0, 1.0, 0.0\], 2\)"),
        (signlod.PolygonalInclusion([(0, 0), (1, 0), (0, 1)]), r"PolygonalInclusion\(\[\[0.0, .*"),
        (coercivity, r"TCoercivity\(1,089 fine dofs, 81 vertices\)"),
        (coercivity.contrast_condition(), r"ContrastCondition\(constant=.*"),
        (problems.multiscale(), r"Problem\('multiscale', dim=2, diagonal='left_right'\)"),
    ]
    for item, pattern in described:
        assert re.fullmatch(pattern, repr(item))
    public = [getattr(m, name) for m in (signlod, analysis, problems) for name in m.__all__]
    classes = {
        kind for kind in public if isinstance(kind, type) and not issubclass(kind, Exception)
    }
    assert classes == {type(item) for item, _ in described}


def test_solve_shows_its_route_and_its_steps_on_request(multigrid_only, capsys):
    problem = diffusion(None, box(32), flat(9.0))
    problem.solve()
    assert "solve:" not in capsys.readouterr().err
    problem.solve(progress=True)
    shown = problem.V.mesh.comm.bcast(capsys.readouterr().err)
    assert re.search(r"solve: [1-9]\d*step .*route multigrid", shown)
