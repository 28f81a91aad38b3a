"""The four experiments in Section 6 of Chaumont-Frelet and Verfürth's paper.

Each is the model problem (2.1) on the unit square,

    -div(σ ∇u) = f,    with u = 0 on the boundary.

The coordinates are written x₁, x₂ and x₃ as in the paper, so x₂ is `x[1]`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

from dolfinx_signlod.lod.symmetry.maps import (
    PointMap,
    PolygonalInclusion,
    Reflection,
    SphericalInclusion,
)

__all__ = ["Problem", "circular_inclusion", "flat_interface", "multiscale", "square_inclusion"]

type _Field = Callable[[Any], Any]


@dataclass(frozen=True)
class Problem:
    """A problem on the unit square or cube. Its functions take points of shape (3, n).

    Attributes:
        name: A short name.
        sigma: The coefficient, which `forms` samples at the midpoints of the fine cells.
        f: The load. It is sampled in the same way, unless `polynomial_load` is set.
        exact: The solution, if it is known.
        symmetrization: A mirror in the interface.
        diagonal: The `DiagonalType` of the mesh that reproduces the paper's results.
        polynomial_load: Whether `f` also takes UFL coordinates, and is integrated exactly.
        dim: 2 or 3.
    """

    name: str
    sigma: _Field
    f: _Field
    exact: _Field | None
    symmetrization: PointMap | str
    diagonal: str = "left_right"
    polynomial_load: bool = False
    dim: int = 2

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim}, diagonal={self.diagonal!r})"

    def create_mesh(self, comm: MPI.Comm, n: int) -> mesh.Mesh:
        """Return a uniform mesh of the domain, of triangles in 2D and of hexahedra in 3D.

        Args:
            comm: The communicator of the mesh.
            n: The number of squares or cubes along each side.
        """
        if self.dim == 3:
            return mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
        return mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType[self.diagonal])

    def forms(self, fine: mesh.Mesh) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
        """Set up the problem with P1 or Q1 elements.

        Args:
            fine: The fine mesh.

        Returns:
            The bilinear form a, the load L, and the list of the Dirichlet conditions.
        """
        V = fem.functionspace(fine, ("Lagrange", 1))
        cellwise = fem.functionspace(fine, ("DG", 0))
        sigma = fem.Function(cellwise, name="sigma")
        sigma.interpolate(self.sigma)
        if self.polynomial_load:
            f = self.f(ufl.SpatialCoordinate(fine))
        else:
            f = fem.Function(cellwise, name="f")
            f.interpolate(self.f)

        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
        L = ufl.inner(f, v) * ufl.dx

        dim = fine.topology.dim
        fine.topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(fine.topology))
        return a, L, [fem.dirichletbc(default_scalar_type(0), dofs, V)]


def flat_interface(contrast: float = 2.0, dim: int = 2, level: float = 0.5 - 2**-7) -> Problem:
    """Return the flat interface of Section 6.1, whose solution is known.

    σ is 1 below the line x₂ = l, and -c above it. With

        w = x₁ (x₁ - 1) x₂ (x₂ - 1) (x₂ - l),

    the solution is -c w below and w above, and the load is f = c Δw. In 3D, w has the further
    factor x₃ (x₃ - 1).

    Args:
        contrast: The contrast c. The paper takes 2 and 1.1.
        dim: 2, as in the paper, or 3.
        level: The height l of the interface. None of the paper's coarse meshes resolves the
            default.
    """

    def w_and_laplacian(x: Any) -> tuple[Any, Any]:
        w = x[1] * (x[1] - 1) * (x[1] - level)
        laplacian = 6 * x[1] - 2 * (level + 1)
        for t in (x[0], x[2]) if dim == 3 else (x[0],):
            laplacian = laplacian * t * (t - 1) + 2 * w
            w = w * t * (t - 1)
        return w, laplacian

    return Problem(
        f"flat-{contrast:g}",
        sigma=lambda x: np.where(x[1] > level, -contrast, 1.0),
        f=lambda x: contrast * w_and_laplacian(x)[1],
        exact=lambda x: np.where(x[1] > level, 1.0, -contrast) * w_and_laplacian(x)[0],
        symmetrization=Reflection((0, level), (0, 1)),
        polynomial_load=True,
        dim=dim,
    )


def square_inclusion() -> Problem:
    """Return the square inclusion of Section 6.2, in which σ oscillates on both sides.

    With the period ε = 2⁻⁷, s = 2π x₁ / ε and t = 2π x₂ / ε,

        σ = -5 + (sin s + cos t) / 2 in the square [0.25, 0.75]², and

        σ = 0.75 + (cos s + sin t) / 8 outside it.

    The load is 0.1 below x₂ = 0.1, and 1 above.
    """

    def sigma(x: np.ndarray) -> np.ndarray:
        s, t = 2 * np.pi * 2**7 * x[:2]
        inside = (np.abs(x[:2] - 0.5) < 0.25).all(axis=0)
        negative = -5 + (np.sin(s) + np.cos(t)) / 2
        positive = 0.75 + (np.cos(s) + np.sin(t)) / 8
        return np.where(inside, negative, positive)

    square = PolygonalInclusion([(0.25, 0.25), (0.75, 0.25), (0.75, 0.75), (0.25, 0.75)])
    return Problem(
        "square",
        sigma=sigma,
        f=lambda x: np.where(x[1] < 0.1, 0.1, 1.0),
        exact=None,
        symmetrization=square,
        diagonal="crossed",
    )


def circular_inclusion() -> Problem:
    """Return the circular inclusion of Section 6.3, whose solution is known.

    With the distance r from the middle of the domain, σ is -2 for r < 0.2 and 1 elsewhere. With

        w = 10⁴ r² (r - 0.2) (r - 0.4)²,

    the solution is w for r < 0.2, then -2 w up to r = 0.4, and 0 beyond.
    """
    profile = 1e4 * np.polynomial.Polynomial.fromroots([0, 0, 0.2, 0.4, 0.4])
    # In polar coordinates, Δw = w'' + w' / r.
    laplacian = profile.deriv(2) + profile.deriv() // np.polynomial.Polynomial([0, 1])

    def radial(function: _Field) -> _Field:
        return lambda x: function(np.hypot(x[0] - 0.5, x[1] - 0.5))

    return Problem(
        "circle",
        sigma=radial(lambda r: np.where(r < 0.2, -2.0, 1.0)),
        f=radial(lambda r: 2 * laplacian(r) * (r < 0.4)),
        exact=radial(lambda r: np.where(r < 0.2, 1, -2) * profile(r) * (r < 0.4)),
        symmetrization=SphericalInclusion((0.5, 0.5), 0.2),
    )


def multiscale() -> Problem:
    """Return the periodic medium of Section 6.4.

    Each cell of the period ε = 2⁻⁵ has a square of side ε/2 in its middle. σ is -4 in these squares
    and 1 around them, and f = 1.
    """

    def sigma(x: np.ndarray) -> np.ndarray:
        return np.where((np.abs(2**5 * x[:2] % 1 - 0.5) < 0.25).all(axis=0), -4.0, 1.0)

    return Problem(
        "multiscale", sigma, f=lambda x: np.ones(x.shape[1]), exact=None, symmetrization="auto"
    )
