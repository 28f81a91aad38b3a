"""The paper's studies and the tool for mesh files, run from the command line on two ranks."""

from xml.etree import ElementTree

import pytest
from support.demos import (
    DEMOS,
    assert_pictures,
    assert_reference_percentage,
    percentages,
    printed,
    run_in_turn,
)
from support.launch import launch
from support.marks import both_cores, slow
from support.references import paper_errors, table

pytestmark = [both_cores, slow]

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
from support import COMM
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
def test_experiments_of_the_paper(results, stem):
    rows = table(results / stem / f"{stem}.csv")
    assert rows
    for row in rows:
        expected = paper_errors(row["problem"], row["diagonal"], row["coarse_n"], row["layers"])
        for key, value in expected.items():
            assert float(row[key]) == pytest.approx(value, rel=1e-4), key
    assert_pictures(results / stem, 2)
    fields = ElementTree.parse(results / stem / f"{stem}.xdmf").iter("Attribute")
    assert {"LOD", "sigma"} <= {field.get("Name").removeprefix("real_") for field in fields}


def test_brief_result(results):
    assert len(printed(results / "flat-2").splitlines()) == 4
    lod, plain = percentages(results / "flat-2")
    case = "flat-2", "left_right", 16, 3
    assert_reference_percentage(lod, "lod_h1_error", *case, digits=1)
    assert_reference_percentage(plain, "fem_h1_error", *case, digits=1)


@pytest.mark.parametrize("case", GMSH)
def test_gmsh(results, case):
    assert float(table(results / case / "gmsh.csv")[0]["error"]) < 0.02
    assert_pictures(results / case, 1)


def test_own_meshes(results):
    msh, xdmf = (float(table(results / case / "gmsh.csv")[0]["error"]) for case in ("msh", "xdmf"))
    assert msh == pytest.approx(xdmf, rel=1e-6)
    code, output = launch(2, DEMOS / "demo_gmsh.py", "--mesh", "own.msh", cwd=results, check=False)
    assert code != 0
    assert "materials [7, 8]" in output


def test_error_on_one_rank_ends_the_run(tmp_path):
    (tmp_path / "flat-2.csv").mkdir()  # only rank 0 writes it, while rank 1 goes on
    flags = "--output", tmp_path, "--fine-n", 16, "--coarse-n", 4
    code, output = launch(2, DEMOS / "demo_flat_interface.py", *flags, check=False, seconds=60)
    assert code != 0
    assert "IsADirectoryError" in output
