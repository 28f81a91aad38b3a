"""The boxes and the media that all families draw.

Each strategy lists its plainest choice first, which is where Hypothesis shrinks to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from hypothesis import strategies as st
from numpy.typing import ArrayLike

IS_COMPLEX = np.dtype(default_scalar_type).kind == "c"
DIMENSIONS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
SHAPES = ["disc", "square", "stripes", "rings", "pixels", "chessboard", "laminate"]

#: Tells for points, by (axis, point), whether they belong to something, or gives a value there.
type OfPoints = Callable[[np.ndarray], np.ndarray]


def decades(low: float, high: float) -> st.SearchStrategy[float]:
    """Draw a number from 10^low to 10^high, in steps of a quarter of a decade."""
    return st.integers(round(4 * low), round(4 * high)).map(lambda i: float(f"{10 ** (i / 4):.3g}"))


def sometimes[T](plain: T, others: st.SearchStrategy[T]) -> st.SearchStrategy[T]:
    """Draw the plain value about half of the time."""
    return st.booleans().flatmap(lambda is_other: others if is_other else st.just(plain))


@dataclass(frozen=True)
class Box:
    """A box with a structured mesh. Its "own" coordinates run from 0 to 1 along each axis."""

    cell: str
    cells: int  # along each axis
    unit: float = 1.0  # the length of the first side
    aspect: float = 1.0  # the last side over the first
    offset: float = 0.0  # the distance of the lower corner from the origin, in sides

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return DIMENSIONS[self.cell]

    @property
    def sides(self) -> np.ndarray:
        """The length along each axis."""
        return self.unit * np.array([1] * (self.dim - 1) + [self.aspect])

    def create_mesh(self) -> mesh.Mesh:
        """Return a new mesh of the box."""
        corners = [self.offset * self.sides, (self.offset + 1) * self.sides]
        create = mesh.create_rectangle if self.dim == 2 else mesh.create_box
        return create(MPI.COMM_WORLD, corners, [self.cells] * self.dim, mesh.CellType[self.cell])

    def own(self, x: np.ndarray) -> np.ndarray:
        """Return the box's own coordinates of points by (axis, point)."""
        return x[: self.dim] / self.sides[:, None] - self.offset

    def face(self, axis: int, place: int) -> OfPoints:
        """Return the marker of the face at which an own coordinate is 0 or 1."""
        return lambda x: np.abs(self.own(x)[axis] - place) < 1e-6


@st.composite
def boxes(draw: st.DrawFn, cells: dict[str, Sequence[int]], most_aspect: float = 2) -> Box:
    """Draw a box, given the sizes to choose from for each kind of cell.

    Its aspect ratio is up to 10^`most_aspect`.
    """
    cell = draw(st.sampled_from(list(cells)))
    return Box(
        cell,
        draw(st.sampled_from(cells[cell])),
        unit=draw(st.sampled_from([1.0, 1e-7, 400.0])),
        aspect=draw(sometimes(1.0, decades(-most_aspect, most_aspect))),
        offset=draw(st.sampled_from([0.0, -0.5, 30.0])),
    )


@dataclass(frozen=True)
class Medium:
    """An inclusion in a host of the coefficient 1."""

    shape: str
    contrast: complex  # the coefficient of the inclusion
    roughness: float = 0.0  # over how many decades the coefficient varies at random
    seed: int = 0  # of the inclusion's place and size, and of the roughness

    def inside(self, y: np.ndarray) -> np.ndarray:
        """Tell which points of the unit box are in the inclusion, which may cross its faces."""
        random = np.random.default_rng(self.seed)
        centre = random.uniform(0, 1, (len(y), 1)) if self.seed else 0.5
        radius = random.uniform(0.15, 0.35)
        ray = (y - centre + 0.5) % 1 - 0.5
        match self.shape:
            case "disc":
                return np.linalg.norm(ray, axis=0) < radius
            case "square":
                return np.abs(ray).max(axis=0) < radius
            case "stripes":
                return np.abs(ray[self.seed % len(y)]) < radius / 2
            case "rings":
                return np.abs(np.linalg.norm(ray, axis=0) - radius) < 0.08
            case "chessboard":
                return ray.prod(axis=0) > 0
            case "laminate":
                return ray[self.seed % len(y)] * 6 % 1 < radius
        return _pixels(y, random, 6) < radius

    def factor(self, y: np.ndarray) -> np.ndarray:
        """Return the positive random factor of the coefficient, at points of the unit box."""
        return 10 ** (self.roughness * (_pixels(y, np.random.default_rng(self.seed + 1), 8) - 0.5))

    def sigma(self, y: np.ndarray) -> np.ndarray:
        """Return the coefficient at points of the unit box."""
        return np.where(self.inside(y), self.contrast, 1) * self.factor(y)


def _pixels(y: np.ndarray, random: np.random.Generator, count: int) -> np.ndarray:
    """Return a function with a random value from 0 to 1 on each pixel of the unit box."""
    values = random.random((count,) * len(y))
    return values[tuple((y % 1 * count).astype(int) % count)]


@st.composite
def contrasts(draw: st.DrawFn, most: float = 6) -> complex:
    """Draw the coefficient of a conductor, an insulator or a metal, up to 10^±`most`.

    A metal keeps clear of the critical contrasts of a cube. On the complex build it may be lossy.
    """
    if draw(st.booleans()):
        value = -(draw(decades(1, most)) ** draw(st.sampled_from([1, -1])))
    else:
        value = draw(decades(-most, most))
    loss = draw(sometimes(0.0, decades(-3, 0))) if IS_COMPLEX else 0
    return complex(value, loss * abs(value)) if loss else value


@st.composite
def media(draw: st.DrawFn, most_contrast: float = 6, most_roughness: int = 4) -> Medium:
    """Draw a medium, with a contrast and a roughness of up to the given decades."""
    contrast = draw(contrasts(most_contrast))
    may_be_rough = contrast.real > 0  # or else some contrast along the interface would be critical
    roughness = draw(sometimes(0, st.integers(0, most_roughness))) if may_be_rough else 0
    return Medium(draw(st.sampled_from(SHAPES)), contrast, roughness, draw(st.integers(0, 99)))


def constant(domain: mesh.Mesh, value: ArrayLike) -> fem.Constant:
    """Return a Constant in the numbers of this build."""
    return fem.Constant(domain, np.array(value, default_scalar_type))


def cellwise(domain: mesh.Mesh, values: OfPoints) -> fem.Function:
    """Return the DG0 function with the values at the midpoints of the cells."""
    result = fem.Function(fem.functionspace(domain, ("DG", 0)))
    result.interpolate(lambda x: values(x).astype(default_scalar_type))
    return result
