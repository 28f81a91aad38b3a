"""Meshes of the unit square or cube whose numbering gives edges and facets any orientation."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh

#: Symmetries of the reference cells that generate all others, as orders of their vertices.
TURNS = {
    "triangle": [[1, 2, 0], [1, 0, 2]],
    "tetrahedron": [[1, 2, 3, 0], [1, 0, 2, 3]],
    "quadrilateral": [[1, 3, 0, 2], [1, 0, 3, 2]],
    "hexahedron": [[1, 3, 0, 2, 5, 7, 4, 6], [0, 2, 4, 6, 1, 3, 5, 7], [1, 0, 3, 2, 5, 4, 7, 6]],
}


def scrambled(n: int, cell: str, seed: int = 0, comm: MPI.Intracomm = MPI.COMM_WORLD) -> mesh.Mesh:
    """Return n cells a side, with random vertex numbers and each cell turned at random."""
    kind = mesh.CellType[cell]
    if cell in ("triangle", "quadrilateral"):
        whole = mesh.create_unit_square(MPI.COMM_SELF, n, n, kind)
    else:
        whole = mesh.create_unit_cube(MPI.COMM_SELF, n, n, n, kind)
    random = np.random.default_rng(seed)
    x = whole.geometry.x[:, : whole.topology.dim]
    numbers = random.permutation(len(x))
    cells = numbers[whole.geometry.dofmaps[0]]
    for turn in 6 * TURNS[cell]:
        is_turned = random.random(len(cells)) < 0.5
        cells[is_turned] = cells[is_turned][:, turn]
    element = basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],))
    given = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[given], element, x[numbers.argsort()][given])
