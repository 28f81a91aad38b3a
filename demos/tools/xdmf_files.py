"""The nodes, cells and cell tags in an XDMF file, as DOLFINx or meshio writes it.

DOLFINx's own reader fails on compressed data, on point data, and on the facets that meshio keeps.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np
from dolfinx import mesh
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_signlod import SignLODError

_SHAPES = {
    "triangle": "triangle",
    "tri": "triangle",
    "quadrilateral": "quadrilateral",
    "quad": "quadrilateral",
    "tetrahedron": "tetrahedron",
    "tet": "tetrahedron",
    "hexahedron": "hexahedron",
    "hex": "hexahedron",
}
_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "polygon": 2}
_DIMENSIONS |= dict.fromkeys(["triangle", "tri", "quadrilateral", "quad"], 2)  # all others have 3
#: The name and the number of nodes behind each code of a "Mixed" topology.
_CODES = {
    4: ("triangle", 3),
    5: ("quadrilateral", 4),
    6: ("tetrahedron", 4),
    7: ("pyramid", 5),
    8: ("wedge", 6),
    9: ("hexahedron", 8),
    34: ("edge", 3),
    35: ("quadrilateral", 9),
    36: ("triangle", 6),
    37: ("quadrilateral", 8),
    38: ("tetrahedron", 10),
    48: ("hexahedron", 20),
    50: ("hexahedron", 27),
}
_COUNTED_CODES = {1: "polyvertex", 2: "polyline", 3: "polygon"}  # the number of nodes follows these


class _Block(NamedTuple):
    """Consecutive cells of one type."""

    kind: str
    cells: np.ndarray
    first: int  # the place of the first among all cells of the grid

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.kind, 3)


def only_shape(kinds: list[str], shapes: dict[str, str]) -> str:
    """Return DOLFINx's name for the one type of the cells, given as in "Triangle 6"."""
    distinct = sorted(set(kinds))
    if len(distinct) > 1:
        raise SignLODError(f"the mesh has mixed cell types: {', '.join(distinct)}. Use one type.")
    if (shape := shapes.get(distinct[0].split()[0])) is None:
        raise SignLODError(f"cells of the type {distinct[0]} are not supported. Use tetrahedra.")
    return shape


def read(path: Path) -> tuple[np.ndarray, str, np.ndarray, np.ndarray]:
    """Return the nodes, the shape of the cells, their nodes in DOLFINx's order, and their tags."""
    grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Topology") is not None]
    if not grids:
        raise SignLODError("the file has no mesh.")
    blocks = list(_blocks(grids[0], path))
    dim = max(block.dim for block in blocks)
    blocks = [block for block in blocks if block.dim == dim]
    shape = only_shape([f"{block.kind} {block.cells.shape[1]}" for block in blocks], _SHAPES)
    cells = np.concatenate([block.cells for block in blocks])
    x = _data(grids[0].find("Geometry"), path)
    x = x.reshape(-1, len(grids[0].find("Geometry").get("GeometryType", "XYZ")))

    for grid in grids:
        tagged = [block for block in _blocks(grid, path) if block.dim == dim]
        if tagged and (values := _tags(grid, path)) is not None:
            tags = np.concatenate([values[b.first : b.first + len(b.cells)] for b in tagged])
            if grid is not grids[0]:
                corners = len(basix.geometry(basix.CellType[shape]))
                tagged_cells = np.concatenate([block.cells for block in tagged])
                tags = _in_order_of(cells[:, :corners], tagged_cells[:, :corners], tags)
            return x, shape, cells[:, cell_perm_vtk(mesh.CellType[shape], cells.shape[1])], tags
    raise SignLODError(
        "the file has no cell tags. Write them with write_meshtags, or as cell data."
    )


def _in_order_of(cells: np.ndarray, tagged_cells: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """Carry tags over from a list of the same cells in another order."""
    both = np.sort(np.concatenate([cells, tagged_cells]), axis=1)
    numbers, tagged_numbers = np.split(
        np.unique(both, axis=0, return_inverse=True)[1].ravel(), [len(cells)]
    )
    if not np.isin(numbers, tagged_numbers).all():
        raise SignLODError("some cells have no tag. Give each cell a material.")
    by_number = np.zeros(len(both), tags.dtype)
    by_number[tagged_numbers] = tags
    if not np.array_equal(by_number[tagged_numbers], tags):
        raise SignLODError("a cell is in two groups. Give each cell one material.")
    return by_number[numbers]


def _tags(grid: Element, path: Path) -> np.ndarray | None:
    """Return the whole numbers on the cells of a grid; gmsh's physical groups, if it has them."""
    attributes = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
    names = [item.get("Name", "") for item in attributes]
    ranks = [-1 if "physical" in name else name.startswith("gmsh:") for name in names]
    for i in np.argsort(ranks, kind="stable"):
        values = _data(attributes[i], path)
        if values.size == len(values) and np.array_equal(values, np.rint(values)):
            return values.ravel().astype(np.int32)
    return None


def _blocks(grid: Element, path: Path) -> Iterator[_Block]:
    topology = grid.find("Topology")
    kind = (topology.get("TopologyType") or topology.get("Type")).lower().split("_")[0]
    data = _data(topology, path).astype(np.int64)
    if kind != "mixed":
        yield _Block(kind, data.reshape(len(data), -1), 0)
        return
    first = 0
    while len(data):
        counted = data[0] in _COUNTED_CODES
        kind, nodes = (_COUNTED_CODES[data[0]], data[1]) if counted else _CODES[data[0]]
        head = 1 + counted
        rows = data[: len(data) // (head + nodes) * (head + nodes)].reshape(-1, head + nodes)
        count = np.argmin(np.append((rows[:, :head] == rows[0, :head]).all(axis=1), False))
        yield _Block(kind, rows[:count, head:], first)
        data = data[count * (head + nodes) :]
        first += count


def _data(parent: Element, path: Path) -> np.ndarray:
    """Return the array of an element, which may stand in it, in an HDF5 file or in a binary one."""
    item = parent.find("DataItem")
    shape = [int(size) for size in item.get("Dimensions").split()]
    if item.get("Format", "XML") == "XML":
        return np.array(item.text.split(), dtype=float).reshape(shape)
    name, _, dataset = item.text.strip().partition(":/")
    if not (file := path.parent / name).is_file():
        raise SignLODError(f"its data file {name} is missing. Keep the two files in one folder.")
    if item.get("Format") == "Binary":
        kind = item.get("DataType") or item.get("NumberType", "Float")
        return np.fromfile(file, f"{kind[0].lower()}{item.get('Precision', 4)}").reshape(shape)
    import pyfive  # h5py's own copy of the HDF5 library clashes with that of DOLFINx

    with pyfive.File(str(file)) as data:
        return data[dataset][()].reshape(shape)
