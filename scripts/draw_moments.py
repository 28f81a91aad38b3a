"""Draws docs/images/moments.png: an aggregate that the interface cuts, and its moments.

The aggregates and the weights are read from inside a real `LODSpace`. Run it on one rank.
"""

from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import model_to_mesh
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

import dolfinx_signlod as signlod

TARGET = Path(__file__).parents[1] / "docs" / "images" / "moments.png"
CENTRE = np.array([0.5, 0.5])
RADIUS = 0.33
POINT_IN_K = np.array([0.3, 0.3])


def disc_in_square() -> mesh.Mesh:
    """Return a mesh of the unit square that fits the rim of the disc."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    square = shapes.addRectangle(0, 0, 0, 1, 1)
    disc = shapes.addDisk(*CENTRE, 0, RADIUS, RADIUS)
    surfaces = shapes.fragment([(2, square)], [(2, disc)])[0]
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in surfaces])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.018)
    gmsh.model.mesh.generate(2)
    domain = model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=2).mesh
    gmsh.finalize()
    return domain


def build_space(V: fem.FunctionSpace) -> signlod.LODSpace:
    """Return the space of moments of degree 1, for σ = -10 in the disc and 1 outside."""
    sigma = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    sigma.interpolate(lambda x: np.where(in_disc(x[:2].T), -10.0, 1.0))
    a = sigma * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
    bc = fem.dirichletbc(default_scalar_type(0), walls, V)
    return signlod.LODSpace(a, bcs=[bc], H=0.21, degree=1, layers=2)


def in_disc(points: np.ndarray) -> np.ndarray:
    """Tell which points, by (point, coordinate), lie in Ω₋."""
    return np.linalg.norm(points - CENTRE, axis=1) < RADIUS


def outline(triangles: np.ndarray) -> np.ndarray:
    """Return the edges that belong to only one of some triangles."""
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2), axis=1)
    distinct, counts = np.unique(edges, axis=0, return_counts=True)
    return distinct[counts == 1]


def draw_cells(axes: Axes, corners: np.ndarray, line_width: float) -> None:
    """Fill triangles, given by (cell, corner, coordinate), with the colour of their side."""
    colours = np.where(in_disc(corners.mean(axis=1)), "#9ec5e8", "#fbe3c8")
    axes.add_collection(PolyCollection(corners, fc=colours, ec="white", lw=line_width))
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()


def main() -> None:
    """Draw the aggregates, one of them with its three parts, and the weights of its moments."""
    V = fem.functionspace(disc_in_square(), ("Lagrange", 1))
    constraints = build_space(V)._space.basis.constraints
    aggregate_of = constraints.matrices.partition.parent
    layout = constraints.matrices.layout

    x = V.tabulate_dof_coordinates()[:, :2]
    triangles = V.dofmap.list
    K = aggregate_of[np.linalg.norm(x[triangles].mean(axis=1) - POINT_IN_K, axis=1).argmin()]
    own_triangles = triangles[aggregate_of == K]
    own_x = x[layout.split(layout.dofs)[K]]

    figure = Figure((12, 4.6), layout="constrained")
    whole, single, moments = figure.subfigures(1, 3, width_ratios=[1, 1, 1.5])

    axes = whole.subplots()
    whole.suptitle("The aggregates of a disc in a square")
    draw_cells(axes, x[triangles], 0.15)
    for aggregate in np.unique(aggregate_of):
        edges = outline(triangles[aggregate_of == aggregate])
        axes.add_collection(LineCollection(x[edges], colors="gray", lw=0.7))
    axes.add_collection(LineCollection(x[outline(own_triangles)], colors="black", lw=2))
    axes.text(*own_x.mean(axis=0), "K", size=15, ha="center", va="center")

    axes = single.subplots()
    single.suptitle("The three parts of K")
    draw_cells(axes, x[own_triangles], 0.7)
    on_rim = np.isclose(np.linalg.norm(own_x - CENTRE, axis=1), RADIUS)
    inside = in_disc(own_x) & ~on_rim
    outside = ~inside & ~on_rim
    axes.plot(*own_x[on_rim].T, "ko", label="the dofs on Γ")
    axes.text(*own_x[outside].mean(axis=0), "K ∩ Ω₊", size=15, ha="center")
    axes.text(*own_x[inside].mean(axis=0), "K ∩ Ω₋", size=15, ha="center")
    single.legend(loc="outside lower center", frameon=False)

    # The moments stand part after part. The first of each is the mean, whose weights add up to 1.
    weights = constraints.weights[K].real
    first = np.flatnonzero(weights.sum(axis=0) > 0.5)
    parts = np.split(weights.T, first[1:])
    columns = max(len(part) for part in parts)
    moments.suptitle("The weights of its moments: red is positive, blue negative")
    for row, (label, part) in enumerate(zip(["in Ω₊", "in Ω₋", "on Γ"], parts, strict=True)):
        for column, moment in enumerate(part):
            axes = moments.add_subplot(3, columns, row * columns + column + 1)
            limit = np.abs(moment).max()
            axes.scatter(*own_x.T, 22, moment, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axes.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
            if column == 0:
                axes.set_ylabel(label, size=13)
    figure.savefig(TARGET, dpi=110)


if __name__ == "__main__":
    main()
