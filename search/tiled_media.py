"""A medium of tiles, as the forms of its kinds and as one problem on the glued mesh."""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from ufl import dot, dx, grad, inner

import dolfinx_signlod as signlod
from search.draws import Box, Medium, cellwise, constant

HOLES = ["pore", "moat in the tile", "moat around the vertex", "slit"]
WALLS = ["all", "one side", "two sides", "a patch"]
DRIVES = ["source", "applied field", "wall values"]


@dataclass(frozen=True)
class TiledMedium:
    """The problem -div(σ T ∇u) + b·∇u + c (u - level) = f - div q, with u - level given on walls.

    Points y are in the own coordinates of the first tile. Their whole part is a tile's index.
    """

    box: Box
    degree: int
    kinds: tuple[Medium, ...]
    shape: tuple[int, ...]
    anisotropy: float  # the first eigenvalue of T; the others are 1
    angle: float  # of its eigenvector
    reaction: float  # c, in the units of the box; a negative one makes a wave
    convection: float  # b, likewise
    holes: str
    walls: str
    drive: str
    level: float
    seed: int

    @property
    def layout(self) -> np.ndarray:
        """The kind of each tile."""
        return np.random.default_rng(self.seed).integers(len(self.kinds), size=self.shape)

    @property
    def amplitudes(self) -> np.ndarray:
        """The factor of each tile's load. It is 1 if the load holds the level."""
        if (self.level and self.reaction) or self.seed % 2 == 0:
            return np.ones(self.shape)
        return np.random.default_rng(self.seed).normal(size=self.shape)

    def is_wall(self, x: np.ndarray) -> np.ndarray:
        """Tell which points of the outer boundary have Dirichlet data."""
        y = self.box.own(x)
        match self.walls:
            case "one side":
                return y[self.seed % len(y)] < 1e-6
            case "two sides":
                return (y[0] < 1e-6) | (y[0] > self.shape[0] - 1e-6)
            case "a patch":
                return y.sum(axis=0) < 1.4321
        return np.full(x.shape[1], True)

    def wall_values(self, x: np.ndarray) -> np.ndarray:
        """Return the Dirichlet data, less the level."""
        y = self.box.own(x)
        return (self.drive == "wall values") * (y[0] + np.sin(y[-1]))

    def create_mesh(self, shape: tuple[int, ...]) -> mesh.Mesh:
        """Return the mesh of a block of tiles."""
        box = self.box
        corners = [box.offset * box.sides, (box.offset + np.array(shape)) * box.sides]
        create = mesh.create_rectangle if box.dim == 2 else mesh.create_box
        whole = create(
            MPI.COMM_WORLD, corners, box.cells * np.array(shape), mesh.CellType[box.cell]
        )
        if self.holes == "none":
            return whole
        midpoints = whole.geometry.x[whole.geometry.dofmaps[0]].mean(axis=1).T
        pixels = np.floor(box.own(midpoints) % 1 * box.cells)
        depths = np.minimum(pixels, box.cells - 1 - pixels)  # from the faces, along each axis
        is_hole = {
            "pore": depths.min(axis=0) >= box.cells // 3,
            "moat in the tile": depths.min(axis=0) == box.cells // 4,
            "moat around the vertex": depths.max(axis=0) == box.cells // 4,
            "slit": pixels[-1] == box.cells // 2,
        }[self.holes]
        return mesh.create_submesh(whole, box.dim, np.flatnonzero(~is_hole).astype(np.int32))[0]

    def forms_of_kind(self, kind: int) -> tuple[ufl.Form, ufl.Form]:
        """Return a and L of one kind."""
        one_tile = np.ones((1,) * self.box.dim, int)
        return self.forms(kind * one_tile, one_tile, self.level)

    def forms(
        self, layout: np.ndarray, amplitudes: np.ndarray, level: float
    ) -> tuple[ufl.Form, ufl.Form]:
        """Return a and L on the mesh of a layout."""
        box = self.box
        domain = self.create_mesh(layout.shape)
        V = fem.functionspace(domain, ("Lagrange", self.degree))
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)

        def tiles(x: np.ndarray) -> tuple[np.ndarray, ...]:
            return tuple(box.own(x).astype(int))

        def sigma_at(x: np.ndarray) -> np.ndarray:
            y = box.own(x) % 1 + 1e-7 * np.pi  # so that no midpoint lies on an interface
            return np.choose(layout[tiles(x)], [kind.sigma(y) for kind in self.kinds])

        along = np.array([np.cos(self.angle), np.sin(self.angle), 0])[: box.dim]
        tensor = constant(domain, np.eye(box.dim) + (self.anisotropy - 1) * np.outer(along, along))
        b = constant(domain, self.convection * along / box.unit)
        c = self.reaction / box.unit**2
        sigma = cellwise(domain, sigma_at)
        a = sigma * inner(tensor * grad(u), grad(v)) * dx
        a += inner(dot(b, grad(u)) + constant(domain, c) * u, v) * dx

        f = constant(domain, (self.drive == "source") / box.sides.min() ** 2 + c * level)
        q = constant(domain, (self.drive == "applied field") * along / box.unit)
        amplitude = cellwise(domain, lambda x: amplitudes[tiles(x)])
        weight = cellwise(domain, lambda x: sigma_at(x) * (1 + box.own(x)[0] % 1))
        return a, amplitude * (inner(f, v) + weight * inner(q, grad(v))) * dx


class Glued:
    """A medium on its glued mesh, solved with SciPy.

    Attributes:
        solution: u - level at the dofs, with the mean 0 for u on an island. None if there is none.
        round_off: About the relative error that round-off leaves in the gradient of u.
    """

    def __init__(self, medium: TiledMedium) -> None:
        self._medium = medium
        a, L = medium.forms(medium.layout, medium.amplitudes, 0)
        v, u = a.arguments()
        self._V = u.ufl_function_space()
        self._x = self._V.tabulate_dof_coordinates().T
        self._laplacian = _matrix(inner(grad(u), grad(v)) * dx)
        A = _matrix(a)
        f = fem.assemble_vector(fem.form(L)).array
        masses = fem.assemble_vector(fem.form(ufl.conj(v) * dx)).array.real

        y = medium.box.own(self._x).T
        is_fixed = ((y < 1e-6) | (y > np.array(medium.shape) - 1e-6)).any(axis=1)
        is_fixed &= medium.is_wall(self._x)
        count, parts = connected_components(sp.csr_array((np.ones(A.nnz), A.indices, A.indptr)))
        is_island = (np.bincount(parts, is_fixed) == 0) & (medium.reaction == 0)
        on_islands = is_island[parts]
        g = medium.wall_values(self._x) * is_fixed
        self.solution = None
        if is_island.all() or (is_island.any() and (medium.drive == "source" or medium.convection)):
            return

        is_fixed[np.unique(parts, return_index=True)[1][is_island]] = True
        factors = splu(A[~is_fixed][:, ~is_fixed].tocsc(), permc_spec="MMD_AT_PLUS_A")
        solution = g.astype(f.dtype)
        for _ in range(2):  # the second step shows the round-off
            change = np.zeros_like(solution)
            change[~is_fixed] = factors.solve((f - A @ solution)[~is_fixed])
            solution += change
        weights = sp.csr_array((masses, (parts, np.arange(len(parts)))), (count, len(parts)))
        means = (weights @ solution) / weights.sum(axis=1)
        self.solution = solution - on_islands * (means[parts] + medium.level)
        noise = np.random.default_rng(0).normal(size=len(g)) * np.spacing(
            np.abs(solution) + medium.level
        )
        self.round_off = 10 * (self.norm(change) + self.norm(noise)) / self.norm(solution)

    def norm(self, values: np.ndarray) -> float:
        """Return the H¹ seminorm, from the differences along the edges, which lose no digits."""
        K = self._laplacian.tocoo()
        return abs(K.data.real @ np.abs(values[K.row] - values[K.col]) ** 2 / 2) ** 0.5

    def squares_by_tile(self) -> np.ndarray:
        """Return ∫ |∇u|² of the solution over each tile."""
        u = fem.Function(self._V)
        u.x.array[:] = self.solution
        cellwise = fem.functionspace(self._V.mesh, ("DG", 0))
        form = inner(inner(grad(u), grad(u)), ufl.TestFunction(cellwise)) * dx
        tiles = self._medium.box.own(cellwise.tabulate_dof_coordinates().T).astype(int)
        squares = np.zeros(self._medium.shape)
        np.add.at(squares, tuple(tiles), fem.assemble_vector(fem.form(form)).array.real)
        return squares

    def field_of(self, solution: signlod.TiledSolution) -> np.ndarray:
        """Return the field of a tiling at the dofs."""
        box = self._medium.box
        tree = KDTree(box.own(self._x).T)
        values = np.zeros(self._x.shape[1], self.solution.dtype)
        for tile in np.ndindex(self._medium.shape):
            u = solution.u(*tile)
            y = box.own(u.function_space.tabulate_dof_coordinates().T).T + tile
            values[tree.query(y)[1]] = u.x.array
        return values

    def samples(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return random points, many of them just inside their cells, and a function there."""
        domain = self._V.mesh
        random = np.random.default_rng(self._medium.seed)
        corners = basix.geometry(domain.basix_cell())
        weights = 10 ** random.uniform(-8, 0, (500, len(corners)))
        X = weights @ corners / weights.sum(axis=1, keepdims=True)
        cells = random.integers(len(domain.geometry.dofmaps[0]), size=len(X))
        geometry = domain.ufl_domain().ufl_coordinate_element().basix_element
        nodes = domain.geometry.x[domain.geometry.dofmaps[0][cells]]
        points = (geometry.tabulate(0, X)[0] * nodes).sum(axis=1)
        basis = self._V.element.basix_element.tabulate(0, X)[0, :, :, 0]
        return points, (basis * values[self._V.dofmap.list[cells]]).sum(axis=1)


def _matrix(form: ufl.Form) -> sp.csr_array:
    return sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())
