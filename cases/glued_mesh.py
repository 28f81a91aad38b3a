"""The reference for a `Tiling`: one DOLFINx mesh that is glued together from all tiles."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import KDTree

from cases.diffusion import Field
from cases.tile_kinds import Kind, cell_data, create_forms
from dolfinx_signlod import TiledSolution


class Glued:
    """The mesh of all tiles, with its forms. Each rank holds a complete copy.

    Attributes:
        a: The bilinear form.
        L: The load.
        bcs: The Dirichlet condition.
    """

    def __init__(
        self,
        kinds: Sequence[Kind],
        degree: int,
        layout: np.ndarray,
        amplitude: np.ndarray | complex = 1,
        walls: Field | None = None,
        boundary_values: Field | None = None,
    ) -> None:
        """Glue the meshes of some kinds. They have one cell type, and may be distributed."""
        first = kinds[0].mesh
        dim = first.topology.dim
        parts = [_whole(kind) for kind in kinds]
        self._lower = parts[0][0].min(axis=(0, 1))
        self._size = parts[0][0].max(axis=(0, 1)) - self._lower
        self._shape = layout.shape
        tiles = list(np.ndindex(layout.shape))
        nodes = np.concatenate([parts[layout[tile]][0] + tile * self._size for tile in tiles])
        points = nodes.reshape(-1, dim)
        levels = _levels([(own - self._lower) / self._size for own, _ in parts])
        top = levels[0].max()
        rounded = np.concatenate([levels[layout[tile]] + top * np.array(tile) for tile in tiles])
        rounded = rounded.reshape(-1, dim)
        keys = np.ravel_multi_index(tuple(rounded.T), rounded.max(axis=0) + 1)
        _, distinct, cells = np.unique(keys, return_index=True, return_inverse=True)
        element = first.ufl_domain().ufl_coordinate_element()
        cells = cells.reshape(nodes.shape[:2])
        domain = mesh.create_mesh(MPI.COMM_SELF, cells, element, points[distinct])

        amplitudes = np.broadcast_to(amplitude, layout.shape)
        data = {}
        for name in {"f": None} | {name: None for _, own in parts for name in own}:
            zero = np.zeros(1 if name in ("f", "c") else dim)
            blocks = []
            for tile in tiles:
                own_nodes, own = parts[layout[tile]]
                block = own.get(name, np.broadcast_to(zero, (len(own_nodes), len(zero))))
                blocks.append(block * amplitudes[tile] if name in ("f", "q") else block)
            data[name] = np.concatenate(blocks)[domain.topology.original_cell_index]
        self.a, self.L = create_forms(domain, degree, dict(sorted(data.items())))

        V = self.a.arguments()[0].ufl_function_space()
        self._x = x = V.tabulate_dof_coordinates()
        ends = (x[:, :dim] - self._lower) / (self._size * layout.shape)
        is_wall = (np.abs(np.abs(ends - 0.5) - 0.5) < 1e-9).any(axis=1)
        if walls is not None:
            is_wall &= walls(x.T)
        g = fem.Function(V)
        if boundary_values is not None:
            g.x.array[:] = boundary_values(x.T)
        self.bcs = [fem.dirichletbc(g, np.flatnonzero(is_wall).astype(np.int32))]
        self._tree = KDTree(x[:, :dim], balanced_tree=False)

    def error(self, solution: TiledSolution, u: fem.Function) -> float:
        """Return the relative H¹ error of a solution, against a function on this mesh."""
        difference = fem.Function(u.function_space)
        for tile in np.ndindex(self._shape):
            field = solution.u(*tile)
            V = field.function_space
            own = V.tabulate_dof_coordinates()[:, : len(tile)], field.x.array
            x, values = map(np.concatenate, zip(*V.mesh.comm.allgather(own), strict=True))
            dofs = self._tree.query(x + tile * self._size)[1]
            difference.x.array[dofs] = values - u.x.array[dofs]
        return _gradient_norm(difference) / _gradient_norm(u)


def _levels(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Replace each number by its place in the sorted list of all, ignoring round-off."""
    values = np.unique(np.concatenate([array.ravel() for array in arrays]))
    ranks = np.cumsum(np.diff(values, prepend=values[0]) > 1e-9)
    return [ranks[values.searchsorted(array)] for array in arrays]


def _whole(kind: Kind) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the nodes of a kind by (cell, node, axis), and its data, for all ranks' cells."""
    domain = kind.mesh
    dim = domain.topology.dim
    owned = domain.topology.index_map(dim).size_local

    def gathered(array: np.ndarray) -> np.ndarray:
        return np.concatenate(domain.comm.allgather(array[:owned]))

    nodes = gathered(domain.geometry.x[domain.geometry.dofmaps[0], :dim])
    return nodes, {name: gathered(values) for name, values in cell_data(kind).items()}


def _gradient_norm(u: fem.Function) -> float:
    return abs(fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx))) ** 0.5
