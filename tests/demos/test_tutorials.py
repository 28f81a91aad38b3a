"""Each tutorial runs alone in an empty folder, without a display, and gets the right results."""

import re
import runpy
import shutil
import sys

import pytest
from support.demos import (
    DEMOS,
    assert_pictures,
    assert_reference_percentage,
    percentages,
    printed,
    run_in_turn,
)
from support.marks import both_cores, slow
from support.references import table

pytestmark = slow


def check_flat_interface(folder):
    (error,) = percentages(folder)
    assert_reference_percentage(error, "lod_h1_error", "flat-2", "left_right", 16, 3)
    assert_pictures(folder / "output", 1)


def check_first_steps(folder):
    (error,) = percentages(folder)
    of_sweep, of_space = map(float, re.findall(r"potential is (\S+)", printed(folder)))
    assert 0 < error < 3
    assert of_space == pytest.approx(of_sweep, rel=0.01)
    assert_pictures(folder / "output", 1)


def check_square_inclusion(folder):
    error, macroscopic_error = percentages(folder)
    assert_reference_percentage(error, "lod_h1_error", "square", "crossed", 16, 2)
    assert 5 * error < macroscopic_error < 20
    assert_pictures(folder / "output", 1)


def check_circular_inclusion(folder):
    on_grid, grid_error, on_fitted, fitted_error = percentages(folder)
    assert_reference_percentage(on_grid, "lod_h1_error", "circle", "left_right", 32, 2)
    assert "the package warns" in printed(folder)
    assert grid_error > 90
    assert on_fitted < 2
    assert fitted_error < 4
    assert_pictures(folder / "output", 1)


def check_multiscale(folder):
    lod, plain = percentages(folder)
    case = "multiscale", "left_right", 16, 3
    assert_reference_percentage(lod, "lod_h1_error", *case)
    assert_reference_percentage(plain, "fem_h1_error", *case, digits=0)
    assert_pictures(folder / "output", 1)


def check_patches(folder):
    rows = table(folder / "output" / "decay.csv")
    last = {row["interpolation"]: float(row["norm"]) for row in rows}
    assert last["one-sided"] < 1e-3 < 0.1 < last["oswald"]
    assert_pictures(folder / "output", 3)


def check_inclusion_3d(folder):
    assert float(table(folder / "output" / "ball.csv")[0]["error"]) < 0.15
    assert_pictures(folder / "output", 1)


def check_eigenvalues(folder):
    rows = table(folder / "output" / "eigenvalues.csv")
    assert float(rows[0]["lod"]) < 0 < float(rows[-1]["lod"])
    assert max(float(row["relative_error"]) for row in rows) < 1e-3
    assert_pictures(folder / "output", 1)


def check_many_loads(folder):
    rows = table(folder / "output" / "many_loads.csv")
    assert [float(row["error"]) < 0.03 for row in rows] == [True] * 2
    assert_pictures(folder / "output", 1)


CHECKS = {
    "first_steps": check_first_steps,
    "flat_interface": check_flat_interface,
    "square_inclusion": check_square_inclusion,
    "circular_inclusion": check_circular_inclusion,
    "multiscale": check_multiscale,
    "patches": check_patches,
    "inclusion_3d": check_inclusion_3d,
    "eigenvalues": check_eigenvalues,
    "many_loads": check_many_loads,
}
FLAGS = {"patches": ["--layers", 4], "many_loads": ["--loads", 2]}
SMALL_BALL = {"inclusion_3d": ["--coarse-n", 6, "--fine-n", 12]}


def copy_alone(name, parent):
    (parent / name).mkdir()
    return shutil.copy(DEMOS / f"demo_{name}.py", parent / name)


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [
        pytest.param(1, FLAGS | SMALL_BALL, id="1 rank"),
        pytest.param(2, FLAGS, id="2 ranks", marks=both_cores),
    ],
)
def test_tutorials_run_alone(tmp_path, ranks, flags):
    commands = {}
    for name in CHECKS:
        commands[tmp_path / name] = [copy_alone(name, tmp_path), *flags.get(name, [])]
    run_in_turn(ranks, commands)
    for name, check in CHECKS.items():
        check(tmp_path / name)


@pytest.mark.parametrize(
    "name", ["flat_interface", "square_inclusion", "circular_inclusion", "multiscale"]
)
def test_tutorial_alone_says_where_its_study_is(tmp_path, monkeypatch, name):
    script = str(copy_alone(name, tmp_path))
    monkeypatch.setattr(sys, "argv", [script, "--full"])
    with pytest.raises(SystemExit, match="needs the whole folder demos/"):
        runpy.run_path(script)


def test_help(tmp_path):
    names = [*CHECKS.keys() - {"first_steps"}, "gmsh"]  # first_steps has no flags
    run_in_turn(0, {tmp_path / name: [DEMOS / f"demo_{name}.py", "--help"] for name in names})
    for name in names:
        assert "--output" in printed(tmp_path / name), name
