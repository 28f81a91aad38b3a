"""Cell problems of homogenization, on unit cells of many shapes."""

import numpy as np
from scipy.spatial import Delaunay
from ufl import dx, grad, inner

from support.glued import SQUARE
from support.meshes import box, curved, from_arrays, scattered, without_cells
from support.problems import diffusion

HEXAGONAL = np.array([(1, 0), (0.5, 3**0.5 / 2)])


def across_the_corner(x):
    """A disc or ball of metal, whose pieces lie in all corners of the unit cell."""
    rays = (x.T - [0.05, -0.1, 0.08] + 0.5) % 1 - 0.5
    return np.where(np.linalg.norm(rays * (np.ptp(x, axis=1) > 0), axis=1) < 0.3, -10.0, 1.0)


def cell_problem(domain, sigma=across_the_corner, degree=1):
    """-div σ (e + ∇u) = 0, where e points along the first axis."""
    problem = diffusion(None, domain, sigma, degree=degree)
    problem.L = -inner(problem.sigma, grad(problem.arguments[1])[0]) * dx
    problem.bcs = []
    return problem


def jittered(n):
    """An unstructured mesh whose opposite faces match."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    inside = ((x > 0) & (x < 1)).all(axis=1, keepdims=True)
    x += np.random.default_rng(0).uniform(-0.3, 0.3, x.shape) / n * inside
    return from_arrays(x, Delaunay(x).simplices, "triangle")


def slanted(n):
    domain = box(n, diagonal="left")
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ HEXAGONAL
    return domain


def hexagon(n):
    """The Wigner-Seitz cell of the hexagonal lattice, which has three pairs of faces."""
    steps = np.stack(np.meshgrid(*[np.arange(-n, n + 1)] * 2), axis=-1).reshape(-1, 2)
    steps = steps[abs(steps.sum(axis=1)) <= n]
    x = steps @ HEXAGONAL[:, ::-1] / (n * 3**0.5)
    cells = Delaunay(x).simplices
    areas = abs(np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]))
    return from_arrays(x, cells[areas > 1e-9], "triangle")


def inner_disc(x):
    return np.where(np.hypot(x[0] - 0.1, x[1] - 0.05) < 0.3, -10.0, 1.0)


def perforated(n):
    """Holes inside the cell and across its faces."""
    return without_cells(n, lambda x: (abs((2 * x[:2] + 0.5) % 1 - 0.5) < 0.13).all(axis=0))


UNIT_CELLS = {
    "unstructured": lambda n: (cell_problem(jittered(n)), SQUARE),
    "scattered": lambda n: (cell_problem(scattered(n)), SQUARE),
    "curved-P2": lambda n: (cell_problem(curved(box(n // 2)), degree=2), SQUARE),
    "perforated": lambda n: (cell_problem(perforated(n)), SQUARE),
    "slanted": lambda n: (cell_problem(slanted(n), inner_disc), HEXAGONAL),
    "hexagon": lambda n: (cell_problem(hexagon(n // 2), inner_disc), HEXAGONAL),
    "other-basis": lambda n: (cell_problem(box(n)), [(1, 0), (2, 1)]),
    "one-direction": lambda n: (cell_problem(box(n)), [(0, 1)]),
    "neumann": lambda n: (cell_problem(box(n), inner_disc), []),
}
