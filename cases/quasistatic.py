"""Problems whose true answer is known, for `truth.py` and for the tests. Most need a complex build.

Each is posed on a coarse, ordinary mesh, as a new user would make it. The values are

- for a disc, ball or ellipse in a grounded one, by separation of variables;
- for a square array of squares, from Obnosov, and for a chessboard from Keller and Dykhne;
- for a square array of discs, from Perrins, McKenzie and McPhedran (1979);
- for a cube, from Helsing and Perfekt (arXiv 1203.5997).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import MeshData
from ufl import grad, inner

from cases import DATA
from cases.meshes import COMM, mesh_shapes

HOST, METAL = 1, 2


@dataclass
class Known:
    """A problem with its goal. `exact` gives the true goal for a value of the Constant `eps`."""

    a: ufl.Form
    L: ufl.Form
    goal: ufl.Form
    eps: fem.Constant
    exact: Callable[[Any], Any]
    conditions: dict[str, Any] = field(default_factory=dict)  # bcs or periodic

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
    """Return a, L and ∫ (ε - 1) E₁ for the field E = e₁ - ∇u, with ε and V."""
    V = fem.functionspace(data.mesh, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    rule = {"quadrature_degree": 2 * degree}
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags, metadata=rule)
    constant = fem.Constant(data.mesh, default_scalar_type(eps))
    a = inner(grad(u), grad(v)) * dx(HOST) + constant * inner(grad(u), grad(v)) * dx(METAL)
    L = inner(constant - 1, v.dx(0)) * dx(METAL)
    return a, L, (constant - 1) * (1 - u.dx(0)) * dx(METAL), constant, V


def _grounded(V: fem.FunctionSpace, where: Callable[..., np.ndarray]) -> dict[str, Any]:
    dim = V.mesh.topology.dim
    facets = mesh.locate_entities_boundary(V.mesh, dim - 1, where)
    dofs = fem.locate_dofs_topological(V, dim - 1, facets)
    return {"bcs": [fem.dirichletbc(default_scalar_type(0), dofs, V)]}


def _everywhere(x: np.ndarray) -> np.ndarray:
    return np.full(x.shape[1], True)


def ball(eps: complex, h: float, degree: int = 2, order: int = 3, dim: int = 2) -> Known:
    """Return the polarizability of a unit disc or ball in a grounded one of radius 3."""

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
    *forms, V = _two_phases(data, eps, degree)
    return Known(*forms, exact, _grounded(V, _everywhere))


def ellipse(eps: complex, h: float, degree: int, minor: float) -> Known:
    """Return the polarizability of an ellipse of the half axes 1 and `minor` in a confocal one."""
    outer = np.sqrt(np.array([1, minor**2]) + 4)

    def draw(shapes: Any) -> list[list[int]]:
        return [[shapes.addDisk(0, 0, 0, *axes)] for axes in (outer, (1, minor))]

    def exact(s: Any) -> Any:
        depolarization = minor / (1 + minor) - minor / outer.prod() * outer[1] / outer.sum()
        return np.pi * minor * (s - 1) / (1 + (s - 1) * depolarization)

    data = mesh_shapes(2, draw, lambda x, y, z: h * (1 + abs(np.hypot(x, y / minor) - 1)), order=3)
    *forms, V = _two_phases(data, eps, degree)
    return Known(*forms, exact, _grounded(V, _everywhere))


def cell(
    name: str, eps: complex, h: float, degree: int = 2, shift: tuple[float, float] | None = None
) -> Known:
    """Return the effective σ of a lattice of "squares" or "discs", or of a "chessboard".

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
        if name != "discs":
            return passive_root(s if name == "chessboard" else (1 + 3 * s) / (3 + s))
        f = np.pi * radius**2
        T = (1 + s) / (1 - s)
        higher = 0.305827 * f**4 * T / (T**2 - 1.402958 * f**8) + 0.013362 * f**8
        return 1 - 2 * f / (T + f - higher)

    periods = () if shift is None else ((1.0, 0.0), (0.0, 1.0))
    data = mesh_shapes(2, draw, lambda *x: h, 3 if name == "discs" else 1, periods)
    a, L, dipole, constant, V = _two_phases(data, eps, degree)
    goal = (1 / width**2) * (dipole + 1 * ufl.dx(data.mesh, subdomain_data=data.cell_tags))
    plates = _grounded(V, lambda x: np.isclose(abs(x[0] - 0.25), 0.25))
    return Known(a, L, goal, constant, exact, plates if shift is None else {"periodic": periods})


def block(eps: complex, dim: int, degree: int = 2, h: float = 0.25) -> Known:
    """Return the polarizability over the size of a unit square or cube, in a distant wall.

    By symmetry, one quadrant or octant is meshed. It is known for a cube with ε = 0 or ε = ∞.
    """
    wall = 200.0 if dim == 2 else 20.0

    def draw(shapes: Any) -> list[list[int]]:
        if dim == 3:
            return [[shapes.addBox(0, 0, 0, side, side, side)] for side in (wall, 0.5)]
        return [[shapes.addRectangle(0, 0, 0, side, side)] for side in (wall, 0.5)]

    data = mesh_shapes(dim, draw, lambda *x: h + 0.5 * max(0, max(x) - 0.5))
    a, L, dipole, constant, V = _two_phases(data, eps, degree)
    walls = _grounded(V, lambda x: np.isclose(x[0], 0) | np.isclose(x.max(axis=0), wall))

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
