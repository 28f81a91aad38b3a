"""The gmsh demo reads what people save, and names what is wrong with the rest in one line."""

import codecs
import importlib

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, io
from support import ROOT
from support.expectations import refused
from support.launch import launch
from support.marks import slow


@pytest.fixture(scope="module")
def demo():
    """The module behind demo_gmsh.py."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "demos")
        return importlib.import_module("tools.own_mesh")


def write_msh(path, order=1, change=lambda: None, **options):
    """A disc "gold" (8) of radius 0.3 in a rectangle "air" (7), with its rim as a group too."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    shapes.fragment(
        [(2, shapes.addRectangle(0, 0, 0, 2, 1))], [(2, shapes.addDisk(1, 0.5, 0, 0.3, 0.3))]
    )
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [3], 7, "air")
    gmsh.model.addPhysicalGroup(2, [2], 8, "gold")
    gmsh.model.addPhysicalGroup(1, [5], 9, "rim")
    change()
    for name, value in {"MeshSizeMax": 0.1, **options}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(order)
    gmsh.write(str(path))
    gmsh.finalize()
    return path


def convert(folder):
    """Have meshio write mesh.msh as XDMF, in a process without DOLFINx and its HDF5."""
    program = """
import meshio
mesh = meshio.read("mesh.msh", "gmsh")
mesh.write("mesh.xdmf")
mesh.write("text.xdmf", data_format="XML")
"""
    launch(0, "-c", program, cwd=folder)


def assert_disc(materials, order=1):
    dx = ufl.Measure("dx", materials.mesh, subdomain_data=materials.tags)
    air, gold = (fem.assemble_scalar(fem.form(1 * dx(tag))).real for tag in (7, 8))
    assert air + gold == pytest.approx(2)
    assert gold == pytest.approx(np.pi * 0.3**2, rel=0.02 if order == 1 else 1e-4)


def mixed_line_ends(content):
    ends = [b"\r\n", b"\n", b"\r", b" \n"]
    return b"".join(line + ends[i % 4] for i, line in enumerate(content.splitlines()))


@slow
@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "edit",
    [
        lambda content: codecs.BOM_UTF8 + content,
        lambda content: content.decode().encode("utf-16"),
        lambda content: content.replace(b"rim", "Süd".encode("cp1252")),
        mixed_line_ends,
    ],
)
def test_edited_text_files(demo, tmp_path, edit, version):
    content = write_msh(tmp_path / "plain.msh", MshFileVersion=version).read_bytes()
    (path := tmp_path / "MY MESH.MSH").write_bytes(edit(content))
    materials = demo.mesh_files.read(path)
    assert_disc(materials)
    given = [demo.material(text) for text in ("gold=-10+1.5i", "7=2")]
    assert demo.values_by_tag(given, materials) == {7: 2, 8: -10 + 1.5j}


@slow
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("quadrilaterals", [0, 1])
def test_binary_meshio_and_dolfinx_files(demo, tmp_path, order, quadrilaterals):
    options = {"Binary": 1, "SubdivisionAlgorithm": quadrilaterals}
    materials = demo.mesh_files.read(write_msh(tmp_path / "mesh.msh", order, **options))
    assert_disc(materials, order)

    convert(tmp_path)
    for name in ("mesh.xdmf", "text.xdmf"):
        assert_disc(demo.mesh_files.read(tmp_path / name), order)

    with io.XDMFFile(MPI.COMM_WORLD, tmp_path / "own.xdmf", "w") as file:
        file.write_mesh(materials.mesh)
        file.write_meshtags(materials.tags, materials.mesh.geometry)
    assert_disc(demo.mesh_files.read(tmp_path / "own.xdmf"), order)
    if order == 2:
        fine, tags = demo.refine_curved(materials.mesh, materials.tags)
        assert_disc(materials._replace(mesh=fine, tags=tags), order)


def tilt():
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.affineTransform([1, 0, 0, 0, 0, 0.8, 0, 0, 0, 0.6, 1, 0])
    gmsh.option.setNumber("Mesh.MeshOnlyEmpty", 1)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda: gmsh.model.mesh.setRecombine(2, 2), "mixed cell types"),
        (lambda: gmsh.model.addPhysicalGroup(2, [2], 11), "a cell is in two groups, 8 and 11"),
        (tilt, "tilted"),
    ],
)
def test_bad_meshes(demo, tmp_path, change, cause, version):
    path = write_msh(tmp_path / "mesh.msh", change=change, MshFileVersion=version)
    assert_refused(demo, path, cause)


def assert_refused(demo, path, cause):
    with refused(cause) as caught:
        demo.mesh_files.read(path)
    assert "\n" not in str(caught.value)


def test_broken_files(demo, tmp_path):
    msh, xdmf = write_msh(tmp_path / "mesh.msh"), tmp_path / "mesh.xdmf"
    convert(tmp_path)
    h5 = xdmf.with_suffix(".h5")
    h5.write_bytes(h5.read_bytes()[:3000])
    assert_refused(demo, xdmf, "cut short")
    h5.unlink()
    assert_refused(demo, xdmf, "mesh.h5 is missing")
    for path in (msh, xdmf):
        path.write_bytes(path.read_bytes()[:-300])
        assert_refused(demo, path, "cut short")
        path.write_bytes(b"")
        assert_refused(demo, path, "empty")
        path.unlink()
        assert_refused(demo, path, "no such file")
