"""Reading a mesh with a material in each cell, from a file of gmsh or an XDMF file.

Rank 0 reads the file into arrays and checks them, so a bad file gives one message on all ranks.
"""

import codecs
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import cell_perm_array

from dolfinx_signlod import SignLODError
from tools import xdmf_files
from tools.command_line import COMM

_GMSH_SHAPES = {
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
}


class Materials(NamedTuple):
    """A mesh with a tag on every cell."""

    mesh: mesh.Mesh
    tags: mesh.MeshTags
    names: dict[str, int]  # the tag of each material that has a name
    remark: str  # where the tags are from, if not from physical groups


class _Arrays(NamedTuple):
    x: np.ndarray
    shape: str
    cells: np.ndarray  # with their nodes in DOLFINx's order
    tags: np.ndarray
    names: dict[str, int]
    remark: str = ""


def read(path: Path) -> Materials:
    """Read a .msh or .xdmf file."""
    readers = {".msh": _read_msh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}

    def arrays() -> _Arrays:
        if not path.is_file():
            raise SignLODError("there is no such file.")
        if path.suffix.lower() not in readers:
            raise SignLODError("this is not a .msh or .xdmf file.")
        if not path.read_bytes().removeprefix(codecs.BOM_UTF8).strip():
            raise SignLODError("the file is empty. Save the mesh again.")
        return readers[path.suffix.lower()](path)

    return _distribute(arrays, str(path))


def generate(build: Callable[[Any], None]) -> Materials:
    """Return the mesh that a function makes with the module `gmsh`."""

    def arrays() -> _Arrays:
        with _gmsh() as gmsh:
            build(gmsh)
            return _from_model(gmsh.model)

    return _distribute(arrays, "gmsh")


def _distribute(read_arrays: Callable[[], _Arrays], source: str) -> Materials:
    """Read the arrays on rank 0, and create the distributed mesh. `source` starts each message."""
    arrays = None
    failure = None
    try:
        if COMM.rank == 0:
            arrays = _checked(read_arrays())
    except SignLODError as error:
        failure = f"{source}: {error}"
    except Exception as error:
        cause = " ".join(str(error).split())
        failure = f"{source}: the file is cut short or damaged ({cause}). Save the mesh again."
    if failure := COMM.bcast(failure):
        raise SignLODError(failure)

    emptied = arrays and arrays._replace(x=arrays.x[:0], cells=arrays.cells[:0])
    emptied = COMM.bcast(emptied)
    arrays = arrays or emptied
    element = _coordinate_element(arrays.shape, arrays.cells.shape[1], arrays.x.shape[1])
    domain = mesh.create_mesh(COMM, arrays.cells, element, arrays.x)
    return Materials(domain, tag_cells(domain, arrays.tags), arrays.names, arrays.remark)


def tag_cells(domain: mesh.Mesh, by_input_order: np.ndarray) -> mesh.MeshTags:
    """Tag the cells of a mesh, given a value for each in the order in which it was created."""
    values = by_input_order[domain.topology.original_cell_index].astype(np.int32)
    return mesh.meshtags(
        domain, domain.topology.dim, np.arange(len(values), dtype=np.int32), values
    )


def _coordinate_element(shape: str, nodes: int, dim: int) -> basix.ufl._ElementBase:
    equispaced = basix.LagrangeVariant.equispaced
    for degree in (1, 2):
        element = basix.ufl.element("Lagrange", shape, degree, equispaced, shape=(dim,))
        if element.basix_element.dim == nodes:
            return element
    raise SignLODError(
        f"cells of the type {shape} with {nodes} nodes are not supported. Use cells of first or "
        "second order, and in gmsh set Mesh.SecondOrderIncomplete = 0."
    )


def _checked(arrays: _Arrays) -> _Arrays:
    """Drop the unused nodes, and the third coordinate of a flat mesh."""
    dim = 2 if arrays.shape in ("triangle", "quadrilateral") else 3
    _coordinate_element(arrays.shape, arrays.cells.shape[1], dim)  # refuses unsupported cells
    used, cells = np.unique(arrays.cells, return_inverse=True)
    x = arrays.x[used].astype(np.float64)
    if not np.isfinite(x).all():
        raise SignLODError("a node has a coordinate that is not a number. Save the mesh again.")
    extent = np.ptp(x, axis=0)
    if (extent[dim:] > 1e-10 * extent.max()).any():
        raise SignLODError(
            "the mesh is a tilted or curved surface in space. Put a flat mesh in the plane z = 0, "
            "and for a solid put its volumes in physical groups."
        )
    cells = cells.reshape(arrays.cells.shape)
    ordered = np.sort(cells, axis=1)
    _, first, inverse = np.unique(ordered, axis=0, return_index=True, return_inverse=True)
    inverse = inverse.ravel()  # NumPy 2.0.0 gives a column
    if len(first) < len(cells):
        twin = int(np.argmax(first[inverse] != np.arange(len(cells))))
        raise _two_groups([arrays.tags[first[inverse[twin]]], arrays.tags[twin]])
    return arrays._replace(x=np.ascontiguousarray(x[:, :dim]), cells=cells)


def _two_groups(tags: list[int]) -> SignLODError:
    return SignLODError(
        f"a cell is in two groups, {tags[0]} and {tags[1]}. Give each cell one material."
    )


def _read_xdmf(path: Path) -> _Arrays:
    return _Arrays(*xdmf_files.read(path), names={})


@contextmanager
def _gmsh() -> Iterator[Any]:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    finally:
        gmsh.finalize()


def _read_msh(path: Path) -> _Arrays:
    with tempfile.TemporaryDirectory() as folder, _gmsh() as gmsh:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_plain_msh(path.read_bytes()))
        gmsh.merge(str(copy))
        return _from_model(gmsh.model)


def _plain_msh(content: bytes) -> bytes:
    """Undo what an editor does to a text file, and check that it is a whole mesh file."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    words = content[:100].split()
    if not words[0].startswith((b"$MeshFormat", b"$NOD", b"$Comments")):
        raise SignLODError("this is not a mesh file of gmsh: it does not begin with $MeshFormat.")
    if b"$EndElements" not in content and b"$ENDELM" not in content:
        raise SignLODError("the file is cut short, or has no elements. Save the mesh again.")
    if words[2] == b"1":  # binary
        return content
    lines = (line.strip() for line in content.splitlines())
    text = b"\n".join(line for line in lines if line) + b"\n"
    try:
        return text.decode().encode()
    except UnicodeDecodeError:  # the names of the groups are in a code page
        return text.decode("cp1252", errors="replace").encode()


def _from_model(model: Any) -> _Arrays:
    """Return the cells of the highest dimension in gmsh's current model, with their tags."""
    dim = next((dim for dim in (3, 2) if len(model.mesh.getElementTypes(dim))), None)
    if dim is None:
        raise SignLODError(
            "the mesh has no cells in 2D or 3D. Put its surfaces in physical groups."
        )
    kinds = [model.mesh.getElementProperties(kind) for kind in model.mesh.getElementTypes(dim)]
    shape = xdmf_files.only_shape([name for name, *_ in kinds], _GMSH_SHAPES)
    nodes_per_cell = kinds[0][3]
    _coordinate_element(shape, nodes_per_cell, dim)  # refuses unsupported cells

    groups = {model.getPhysicalName(dim, tag): tag for _, tag in model.getPhysicalGroups(dim)}
    cells = []
    tags = []
    for _, entity in model.getEntities(dim):
        own_groups = model.getPhysicalGroupsForEntity(dim, entity).tolist() if groups else [entity]
        for nodes in model.mesh.getElements(dim, entity)[2]:
            if not own_groups:
                raise SignLODError(
                    f"the cells of entity {entity} are in no group. Add them to one."
                )
            if len(own_groups) > 1:
                raise _two_groups(own_groups)
            cells.append(nodes.reshape(-1, nodes_per_cell))
            tags.append(np.full(len(cells[-1]), own_groups[0]))

    numbers, x, _ = model.mesh.getNodes()
    order = np.argsort(numbers)
    positions = order[np.searchsorted(numbers, np.concatenate(cells), sorter=order)]
    positions = positions[:, cell_perm_array(mesh.CellType[shape], nodes_per_cell)]
    names = {name: tag for name, tag in groups.items() if name}
    remark = "" if groups else "It has no physical groups, so its entities are the materials."
    return _Arrays(x.reshape(-1, 3), shape, positions, np.concatenate(tags), names, remark)
