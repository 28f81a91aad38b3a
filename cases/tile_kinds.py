"""Kinds of tile for `Tiling`: their meshes, their data and their forms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh

from cases.diffusion import Field
from cases.meshes import with_gmsh

type Balls = Sequence[tuple[float, ...]]  # the centre and the radius of each


class Kind(NamedTuple):
    """A mesh of a box, and the data of -div(σ ∇u) + b·∇u + c u = f - div(q) on it.

    Each coefficient is a function of the coordinates in the box, sampled at the cells' midpoints.
    """

    mesh: mesh.Mesh
    sigma: Field
    f: Field | None = None
    q: Field | None = None  # by (axis, point)
    c: Field | None = None
    b: Field | None = None  # by (axis, point)


def cell_data(kind: Kind) -> dict[str, np.ndarray]:
    """Return each coefficient that a kind has, by (cell, entry). σ is a diagonal tensor."""
    domain = kind.mesh
    dim = domain.topology.dim
    x = domain.geometry.x[domain.geometry.dofmaps[0]].mean(axis=1).T
    widths = {"sigma": dim, "f": 1, "q": dim, "c": 1, "b": dim}
    given = {name: getattr(kind, name) for name in widths if getattr(kind, name) is not None}
    return {name: np.broadcast_to(f(x), (widths[name], x.shape[1])).T for name, f in given.items()}


def create_forms(
    domain: mesh.Mesh, degree: int, data: dict[str, np.ndarray]
) -> tuple[ufl.Form, ufl.Form | None]:
    """Return a and L for data by (cell, entry)."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.dx(degree=2 * degree)
    functions = {}
    for name, values in data.items():
        space = fem.functionspace(domain, ("DG", 0, (values.shape[1],)))
        functions[name] = fem.Function(space)
        functions[name].x.array.reshape(values.shape)[space.dofmap.list[:, 0]] = values
    a = ufl.inner(ufl.elem_mult(functions["sigma"], ufl.grad(u)), ufl.grad(v)) * dx
    loads = []
    if "c" in data:
        a += functions["c"][0] * ufl.inner(u, v) * dx
    if "b" in data:
        a += ufl.inner(ufl.dot(functions["b"], ufl.grad(u)), v) * dx
    if "f" in data:
        loads.append(ufl.inner(functions["f"][0], v) * dx)
    if "q" in data:
        loads.append(ufl.inner(functions["q"], ufl.grad(v)) * dx)
    return a, sum(loads) if loads else None


def forms_of(kinds: Sequence[Kind], degree: int) -> tuple[list[ufl.Form], list[ufl.Form | None]]:
    """Return the bilinear form and the load of each kind."""
    pairs = [create_forms(kind.mesh, degree, cell_data(kind)) for kind in kinds]
    return [a for a, _ in pairs], [L for _, L in pairs]


def mesh_with_discs(comm: MPI.Intracomm, discs: Balls, h: float, order: int = 1) -> mesh.Mesh:
    """Return a mesh of the unit square that fits some discs. They may cross its faces."""

    def build(shapes: Any) -> None:
        square = 2, shapes.addRectangle(0, 0, 0, 1, 1)
        inside = [square]
        if tools := [(2, shapes.addDisk(x, y, 0, r, r)) for x, y, r in discs if r]:
            pieces, (inside, *_) = shapes.fragment([square], tools)
            shapes.remove([piece for piece in pieces if piece not in inside], recursive=True)
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(2, [tag for _, tag in inside], 1)
        for _, curve in gmsh.model.getEntities(1):
            cells = int(np.ceil(shapes.getMass(1, curve) / h - 1e-6))
            gmsh.model.mesh.setTransfiniteCurve(curve, cells + 1)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)

    return with_gmsh(2, build, comm).mesh


def inside(balls: Balls) -> Field:
    """Return the marker of some discs or balls."""
    centres, radii = np.hsplit(np.array(balls), [-1])
    dim = centres.shape[1]
    return lambda x: (np.linalg.norm(x[:dim] - centres[:, :, None], axis=1) < radii).any(axis=0)


def in_applied_field(domain: mesh.Mesh, is_metal: Field, sigma: complex) -> Kind:
    """Return the kind whose u is the potential that a metal adds to a uniform field along x."""
    along_x = np.eye(domain.topology.dim)[:, :1]
    return Kind(
        domain,
        sigma=lambda x: np.where(is_metal(x), sigma, 1),
        q=lambda x: along_x * is_metal(x) * (sigma - 1),
    )


def in_plane_wave(domain: mesh.Mesh, is_metal: Field, eps: complex, k: float) -> Kind:
    """Return the kind whose u is the magnetic field that a metal scatters from exp(ikx)."""
    along_x = np.eye(domain.topology.dim)[:, :1]
    return Kind(
        domain,
        sigma=lambda x: np.where(is_metal(x), 1 / eps, 1),
        q=lambda x: along_x * is_metal(x) * (1 - 1 / eps) * 1j * k * np.exp(1j * k * x[0]),
        c=lambda x: -(k**2),
    )


def with_pml(
    kinds: list[Kind], layout: np.ndarray, k: float, depth: int = 2
) -> tuple[list[Kind], np.ndarray, np.ndarray]:
    """Surround a layout in 2D by tiles of PML. Returns the kinds, the layout and the phases."""
    s = 1 + 2j / k
    layers = [
        Kind(
            kinds[0].mesh,
            sigma=lambda x, sx=sx, sy=sy: np.array([[sy / sx], [sx / sy]]),
            c=lambda x, sx=sx, sy=sy: -(k**2) * sx * sy,
        )
        for sx, sy in [(s, 1), (1, s), (s, s)]
    ]
    along_x, along_y = (np.pad(np.zeros(n, int), depth, constant_values=1) for n in layout.shape)
    layer = along_x[:, None] + 2 * along_y
    layout = np.where(layer > 0, len(kinds) - 1 + layer, np.pad(layout, depth))
    return kinds + layers, layout, np.exp(1j * k * np.indices(layout.shape)[0])
