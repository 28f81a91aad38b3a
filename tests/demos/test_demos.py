"""The demos run without a display and get the right results, and each tutorial runs alone."""

import csv
import json
import re
import runpy
import shutil
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread
from support.launch import ROOT, launch

DEMOS = ROOT / "demos"

# Starting Python and loading the kernels takes as long as a demo does. So one interpreter runs
# several scripts in turn, each as `python script flags` would in its folder.
RUN_IN_TURN = """
import contextlib, json, os, runpy, sys, warnings
from mpi4py import MPI

path = sys.path[1:]
for folder, command in json.loads(sys.argv[1]):
    print("Running", *command, flush=True)
    os.chdir(folder)
    sys.argv = command
    sys.path[:] = [os.path.dirname(command[0]), *path]
    with open(f"printed-{MPI.COMM_WORLD.rank}.txt", "w", encoding="utf-8") as printed:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            try:
                with warnings.catch_warnings():
                    runpy.run_path(command[0], run_name="__main__")
            except SystemExit as end:
                if end.code:
                    raise
"""


def run_in_turn(ranks, commands):
    """Run commands, given by the folder in which each is to run."""
    jobs = []
    for folder, command in commands.items():
        folder.mkdir(exist_ok=True)
        jobs.append((str(folder), [str(word) for word in command]))
    python = "-W", "error::UserWarning", "-m", "mpi4py"
    launch(ranks, *python, "-c", RUN_IN_TURN, json.dumps(jobs), seconds=600)


def printed(folder):
    """What rank 0 printed. The other ranks must be silent."""
    first, *others = sorted(folder.glob("printed-*.txt"))
    assert [path.read_text() for path in others] == [""] * len(others)
    return re.sub(r".* is compiling its kernels.*\n", "", first.read_text(encoding="utf-8"))


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def reference(problem, diagonal, coarse_n, layers):
    """The errors of the independent implementation."""
    case = dict(problem=problem, diagonal=diagonal, coarse_n=str(coarse_n), layers=str(layers))
    rows = table(ROOT / "tests" / "reference" / "paper.csv")
    (row,) = (row for row in rows if case.items() <= row.items())
    return {key: float(value) for key, value in row.items() if key not in case}


def assert_pictures(folder, count):
    pictures = [imread(path)[..., :3] for path in folder.glob("*.png")]
    assert len(pictures) == count
    assert all((np.ptp(picture, axis=2) > 0.2).mean() > 0.002 for picture in pictures)  # colour


def percentages(folder):
    return [float(number) for number in re.findall(r"([\d.]+)%", printed(folder))]


def assert_reference_percentage(found, error, *case, digits=2):
    expected = reference(*case)
    assert found == round(100 * expected[error] / expected["uh_h1"], digits)


# ---- The tutorials, each copied alone into an empty folder ----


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
        pytest.param(2, FLAGS, id="2 ranks", marks=[pytest.mark.both_cores, pytest.mark.slow]),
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


# ---- The commands, in the folder demos ----


def test_help(tmp_path):
    names = [*CHECKS.keys() - {"first_steps"}, "gmsh"]  # which has no flags
    run_in_turn(0, {tmp_path / name: [DEMOS / f"demo_{name}.py", "--help"] for name in names})
    for name in names:
        assert "--output" in printed(tmp_path / name), name


STUDIES = {
    "flat-2": ["flat_interface", "--coarse-n", 8, 16, "--brief"],
    "square": ["square_inclusion", "--coarse-n", 8, 16, "--layers", 2],
    "circle": ["circular_inclusion", "--coarse-n", 16, 32, "--layers", 2],
    "multiscale": ["multiscale", "--coarse-n", 8, 16, "--layers", 3],
}
OWN_MESH = ["--sigma", "7=-3", "8=1", "--layers", 5]
GMSH = {
    "refined": ["gmsh"],
    "as it is": ["gmsh", "--levels", 0],
    "msh": ["gmsh", "--mesh", "../own.msh", *OWN_MESH],
    "xdmf": ["gmsh", "--mesh", "../own.xdmf", *OWN_MESH],
}

WRITE_MESHES = """
from support.helpers import *
import dolfinx.io, dolfinx.io.gmsh, gmsh
gmsh.initialize()
shapes = gmsh.model.occ
outer, inner = shapes.addRectangle(0, 0, 0, 2, 1), shapes.addDisk(1, 0.5, 0, 0.3, 0.3)
shapes.fragment([(2, outer)], [(2, inner)])
shapes.synchronize()
for tag, (_, surface) in zip((7, 8), gmsh.model.getEntities(2)):
    gmsh.model.addPhysicalGroup(2, [surface], tag)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.12)
gmsh.model.mesh.generate(2)
gmsh.write("own.msh")
data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, COMM, 0, gdim=2)
with dolfinx.io.XDMFFile(COMM, "own.xdmf", "w") as file:
    file.write_mesh(data.mesh)
    file.write_meshtags(data.cell_tags, data.mesh.geometry)
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A folder with the results of the commands above, on two ranks."""
    parent = tmp_path_factory.mktemp("commands")
    launch(0, "-c", WRITE_MESHES, cwd=parent)
    commands = {}
    for case, (name, *flags) in (STUDIES | GMSH).items():
        commands[parent / case] = [DEMOS / f"demo_{name}.py", "--output", parent / case, *flags]
    run_in_turn(2, commands)
    return parent


@pytest.mark.parametrize("stem", STUDIES)
@pytest.mark.both_cores
def test_experiments_of_the_paper(results, stem):
    rows = table(results / stem / f"{stem}.csv")
    assert rows
    for row in rows:
        expected = reference(row["problem"], row["diagonal"], row["coarse_n"], row["layers"])
        for key, value in expected.items():
            assert float(row[key]) == pytest.approx(value, rel=1e-4), key
    assert_pictures(results / stem, 2)
    fields = ElementTree.parse(results / stem / f"{stem}.xdmf").iter("Attribute")
    assert {"LOD", "sigma"} <= {field.get("Name").removeprefix("real_") for field in fields}


@pytest.mark.both_cores
def test_brief_result(results):
    assert len(printed(results / "flat-2").splitlines()) == 4
    lod, plain = percentages(results / "flat-2")
    case = "flat-2", "left_right", 16, 3
    assert_reference_percentage(lod, "lod_h1_error", *case, digits=1)
    assert_reference_percentage(plain, "fem_h1_error", *case, digits=1)


@pytest.mark.parametrize("case", GMSH)
@pytest.mark.both_cores
def test_gmsh(results, case):
    assert float(table(results / case / "gmsh.csv")[0]["error"]) < 0.02
    assert_pictures(results / case, 1)


@pytest.mark.both_cores
def test_own_meshes(results):
    msh, xdmf = (float(table(results / case / "gmsh.csv")[0]["error"]) for case in ("msh", "xdmf"))
    assert msh == pytest.approx(xdmf, rel=1e-6)
    code, output = launch(2, DEMOS / "demo_gmsh.py", "--mesh", "own.msh", cwd=results, check=False)
    assert code != 0
    assert "materials [7, 8]" in output


@pytest.mark.both_cores
def test_error_on_one_rank_ends_the_run(tmp_path):
    (tmp_path / "flat-2.csv").mkdir()  # only rank 0 writes it, while rank 1 goes on
    flags = "--output", tmp_path, "--fine-n", 16, "--coarse-n", 4
    code, output = launch(2, DEMOS / "demo_flat_interface.py", *flags, check=False, seconds=60)
    assert code != 0
    assert "IsADirectoryError" in output
