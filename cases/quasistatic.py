"""Quasistatic problems whose true answer is known. Most need the complex build.

Each solves div(ε E) = 0 for E = e₁ - ∇u, with ε = 1 in the host. It is posed on a coarse, ordinary
mesh, as a new user would make it. The true values are

- for a disc, ball or ellipse in a grounded one, by separation of variables;
- for a square array of squares, from Obnosov, and for a chessboard from Keller and Dykhne;
- for a square array of discs, from Perrins, McKenzie and McPhedran (1979);
- for a cube, from Helsing and Perfekt (arXiv 1203.5997).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import MeshData
from ufl import grad, inner

from cases import DATA
from cases.diffusion import Field, everywhere, walls_of
from cases.meshes import COMM, mesh_shapes
from cases.series_solutions import perrins

HOST, METAL = 1, 2


@dataclass
class Known:
    """A problem with its goal. `exact` gives the true goal for a value of the Constant `eps`."""

    a: ufl.Form
    L: ufl.Form
    goal: ufl.Form
    eps: fem.Constant
    exact: Callable[[Any], Any]
    grounded: Field = everywhere  # marks the part of the boundary on which u = 0
    periods: tuple[tuple[float, float], ...] = ()  # of a periodic cell, which is not grounded

    def __post_init__(self) -> None:
        #: The argument `bcs` or `periodic` of the package's calls.
        self.conditions = self._conditions_in(self.a.arguments()[0].ufl_function_space())

    def _conditions_in(self, V: fem.FunctionSpace) -> dict[str, Any]:
        if self.periods:
            return {"periodic": self.periods}
        return {"bcs": [fem.dirichletbc(default_scalar_type(0), walls_of(V, self.grounded), V)]}

    def on_mesh(self, V: fem.FunctionSpace, is_metal: Field) -> tuple[ufl.Form, ufl.Form, dict]:
        """Return a, L and the conditions in a space on another mesh of the same geometry."""
        dim = V.mesh.topology.dim
        cells = np.arange(len(V.dofmap.list), dtype=np.int32)
        tags = np.where(is_metal(mesh.compute_midpoints(V.mesh, dim, cells).T), METAL, HOST)
        cell_tags = mesh.meshtags(V.mesh, dim, cells, tags.astype(np.int32))
        a, L, *_ = _forms(V, cell_tags, self.eps.value)
        return a, L, self._conditions_in(V)

    def error_of(self, value: complex) -> float:
        """Return the relative error of a value of the goal."""
        return float(abs(value / self.exact(complex(self.eps.value)) - 1))

    def goal_of(self, u: fem.Function) -> complex:
        """Return the goal for a field on the problem's own mesh."""
        form = fem.form(ufl.replace(self.goal, dict.fromkeys(self.goal.arguments(), u)))
        return COMM.allreduce(fem.assemble_scalar(form))


def passive_root(square: Any) -> Any:
    """Return the root whose imaginary part is not negative."""
    root = np.sqrt(np.asarray(square, dtype=complex))
    return np.where(root.imag < 0, -root, root)


def _two_phases(data: MeshData, eps: complex, degree: int) -> tuple[Any, ...]:
    """Return `_forms` for Lagrange elements of some degree."""
    return _forms(fem.functionspace(data.mesh, ("Lagrange", degree)), data.cell_tags, eps)


def _forms(V: fem.FunctionSpace, tags: mesh.MeshTags, eps: complex) -> tuple[Any, ...]:
    """Return a, L, the dipole moment ∫ (ε - 1) E₁, and the Constant that holds ε."""
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    rule = {"quadrature_degree": 2 * V.ufl_element().degree}
    dx = ufl.Measure("dx", V.mesh, subdomain_data=tags, metadata=rule)
    constant = fem.Constant(V.mesh, default_scalar_type(eps))
    a = inner(grad(u), grad(v)) * dx(HOST) + constant * inner(grad(u), grad(v)) * dx(METAL)
    L = inner(constant - 1, v.dx(0)) * dx(METAL)
    return a, L, (constant - 1) * (1 - u.dx(0)) * dx(METAL), constant


def ball(eps: complex, h: float, degree: int = 2, order: int = 3, dim: int = 2) -> Known:
    """Pose the polarizability of a unit disc or ball in a grounded one of radius 3."""

    def draw(shapes: Any) -> list[list[int]]:
        if dim == 3:
            return [[shapes.addSphere(0, 0, 0, r)] for r in (3, 1)]
        return [[shapes.addDisk(0, 0, 0, r, r)] for r in (3, 1)]

    def exact(s: Any) -> Any:
        beta = (s - 1) / (s + dim - 1)
        return 2 * (dim - 1) * np.pi * beta / (1 - beta / 3**dim)

    data = mesh_shapes(
        dim, draw, lambda *x: h + 0.3 * (dim - 1) * abs(np.linalg.norm(x) - 1), order
    )
    return Known(*_two_phases(data, eps, degree), exact)


def ellipse(eps: complex, h: float, degree: int, minor: float) -> Known:
    """Pose the polarizability of an ellipse with semi-axes 1 and `minor` in a confocal one."""
    outer = np.sqrt(np.array([1, minor**2]) + 4)

    def draw(shapes: Any) -> list[list[int]]:
        return [[shapes.addDisk(0, 0, 0, *axes)] for axes in (outer, (1, minor))]

    def exact(s: Any) -> Any:
        depolarization = minor / (1 + minor) - minor / outer.prod() * outer[1] / outer.sum()
        return np.pi * minor * (s - 1) / (1 + (s - 1) * depolarization)

    data = mesh_shapes(2, draw, lambda x, y, z: h * (1 + abs(np.hypot(x, y / minor) - 1)), order=3)
    return Known(*_two_phases(data, eps, degree), exact)


def cell(
    name: str, eps: complex, h: float, degree: int = 2, shift: tuple[float, float] | None = None
) -> Known:
    """Pose the effective σ of a lattice of "squares" or "discs", or of a "chessboard".

    Without a `shift` this meshes a quarter of the unit cell, between two plates. With one it meshes
    a periodic cell, in which the pattern is moved by that much.
    """
    width = 0.5 if shift is None else 1.0
    radius = 0.3

    def draw(shapes: Any) -> list[list[int]]:
        centres = np.add(shift or (0, 0), [(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])
        if name == "chessboard":
            centres = np.vstack([centres, centres + 0.5])
        centres = centres[(abs(centres - width / 2) < width / 2 + radius).all(axis=1)]
        if name == "discs":
            metal = [shapes.addDisk(x, y, 0, radius, radius) for x, y in centres]
        else:
            metal = [shapes.addRectangle(x, y, 0, 0.5, 0.5) for x, y in centres - 0.25]
        return [[shapes.addRectangle(0, 0, 0, width, width)], metal]

    def exact(s: Any) -> Any:
        if name == "discs":
            return perrins(s, np.pi * radius**2)
        return passive_root(s if name == "chessboard" else (1 + 3 * s) / (3 + s))

    periods = () if shift is None else ((1.0, 0.0), (0.0, 1.0))
    data = mesh_shapes(2, draw, lambda *x: h, 3 if name == "discs" else 1, periods)
    a, L, dipole, constant = _two_phases(data, eps, degree)
    goal = (1 / width**2) * (dipole + 1 * ufl.dx(data.mesh, subdomain_data=data.cell_tags))
    return Known(a, L, goal, constant, exact, _on_plates, periods)


def _on_plates(x: np.ndarray) -> np.ndarray:
    return np.isclose(abs(x[0] - 0.25), 0.25)


def block(eps: complex, dim: int, degree: int = 2, h: float = 0.25) -> Known:
    """Pose the polarizability of a unit square or cube, inside a distant grounded wall.

    By symmetry, one quadrant or octant is meshed. `exact` holds only for a cube with ε = 0 or
    ε = ∞. For a square see `square_wire_spectrum`.
    """
    wall = 200.0 if dim == 2 else 20.0

    def draw(shapes: Any) -> list[list[int]]:
        if dim == 3:
            return [[shapes.addBox(0, 0, 0, side, side, side)] for side in (wall, 0.5)]
        return [[shapes.addRectangle(0, 0, 0, side, side)] for side in (wall, 0.5)]

    data = mesh_shapes(dim, draw, lambda *x: h + 0.5 * max(0, max(x) - 0.5))
    a, L, dipole, constant = _two_phases(data, eps, degree)

    def walls(x: np.ndarray) -> np.ndarray:
        return np.isclose(x[0], 0) | np.isclose(x.max(axis=0), wall)

    def exact(s: Any) -> Any:
        return 3.644305190268 if abs(s) > 1 else -1.638415712936517

    return Known(a, L, 2**dim * dipole, constant, exact, walls)


def error_of_disc(u: fem.Function, eps: complex) -> float:
    """Return the error in the gradient of a solution of `ball` in 2D."""
    domain = u.function_space.mesh
    x = ufl.SpatialCoordinate(domain)
    squared_radius = ufl.real(ufl.dot(x, x))
    beta = (eps - 1) / (eps + 1)
    amplitude = fem.Constant(domain, u.dtype.type(beta / (1 - beta / 9)))
    dx = ufl.dx(domain, degree=8)
    exact = amplitude * x[0] * (1 / ufl.max_value(squared_radius, 1) - 1 / 9)
    forms = [fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * dx) for w in (u - exact, exact)]
    squares = [abs(domain.comm.allreduce(fem.assemble_scalar(form))) for form in forms]
    return (squares[0] / squares[1]) ** 0.5


def square_wire_spectrum() -> tuple[np.ndarray, np.ndarray]:
    """Return ε of silver at 101 wavelengths, and the true goal of `block` in 2D for each."""
    table = np.loadtxt(DATA / "square_wire.csv", delimiter=",", skiprows=1)
    return table[:, 1] + 1j * table[:, 2], table[:, 3] + 1j * table[:, 4]
