# %% [markdown]
# # A metal ball in 3D
#
# The calls are the same in three dimensions. This tutorial shows how to
#
# - solve on hexahedra,
# - judge a result by its residual, without a fine solution,
# - write it for ParaView, and render it with PyVista.
#
# Run it with `mpirun -n 2 python demo_inclusion_3d.py`. It needs no display.

# %%
import argparse
import csv
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pyvista
import ufl
from dolfinx import default_scalar_type, fem, io, mesh, plot

import dolfinx_signlod as signlod

comm = MPI.COMM_WORLD

parser = argparse.ArgumentParser(description="A ball with σ = -contrast in the unit cube.")
parser.add_argument("--output", type=Path, default="output", help="folder for the results (output)")
parser.add_argument("--contrast", type=float, default=25.0, help="|σ| in the ball (%(default)s)")
parser.add_argument(
    "--coarse-n", type=int, default=10, help="coarse cells a side, 1/H (%(default)s)"
)
parser.add_argument("--fine-n", type=int, default=30, help="fine cells a side, 1/h (%(default)s)")
parser.add_argument("--layers", type=int, default=2, help="layers of a patch, m (%(default)s)")
options = parser.parse_args([] if "ipykernel" in sys.modules else None)  # a notebook has no flags
if min(options.coarse_n, options.fine_n, options.layers) < 1:
    parser.error("--coarse-n, --fine-n and --layers must be at least 1")
options.output.mkdir(parents=True, exist_ok=True)

# %% [markdown]
# ## The problem and its form
#
# A ball of radius 0.3 with $\sigma = -25$ lies in the middle of the unit cube, where otherwise
# $\sigma = 1$. We solve $-\nabla \cdot (\sigma \nabla u) = f$ with $f = 1$, and with $u = 0$ on the
# boundary:
#
# $$
# a(u, v) = \int_\Omega \sigma \nabla u \cdot \nabla v \, dx,
# \qquad L(v) = \int_\Omega f v \, dx.
# $$

# %%
n = options.fine_n
fine = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
cellwise = fem.functionspace(fine, ("DG", 0))
sigma = fem.Function(cellwise, name="sigma")
sigma.interpolate(lambda x: np.where(np.linalg.norm(x - 0.5, axis=0) < 0.3, -options.contrast, 1.0))
f = fem.Function(cellwise)
f.x.array[:] = 1

V = fem.functionspace(fine, ("Lagrange", 1))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(f, v) * ufl.dx

fine.topology.create_connectivity(2, 3)
boundary = mesh.exterior_facet_indices(fine.topology)
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 2, boundary), V)

# %% [markdown]
# ## The LOD solution
#
# With $m$ layers, the coarse cell size $H$ and the fine cell size $h$, the time for a patch grows
# like $(m H / h)^6$ in 3D, so a coarse cell should hold only a few fine cells along each side. Here
# it holds three. We do not pass `interpolation`, so the package tests the paper's operator on this
# medium, and takes another operator if the test fails.
#
# The ball is a staircase of hexahedra. We compare with the fine solution on that staircase, and so
# silence the [warning about the mesh](../docs/true-answer.md) that a small `--fine-n` would give.

# %%
warnings.filterwarnings("ignore", "The mesh may mislead", signlod.AccuracyWarning)
coarse_n = options.coarse_n
coarse = mesh.create_unit_cube(comm, coarse_n, coarse_n, coarse_n, mesh.CellType.hexahedron)
space = signlod.LODSpace(a, coarse, bcs=[bc], layers=options.layers)
solution = space.solve(L)

# %% [markdown]
# ## The residual and the error
#
# `solution.residual` needs no fine solution. It is roughly the relative error in the energy norm
# $(\int_\Omega |\sigma| \, |\nabla w|^2 \, dx)^{1/2}$. This mesh is small enough to compute the
# fine solution too, and with it the error in the $H^1$ seminorm.


# %%
def h1_norm(w: ufl.core.expr.Expr) -> float:
    """Return the H¹ seminorm."""
    local = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx))
    return np.sqrt(comm.allreduce(local.real))


residual = solution.residual  # this is collective, so all ranks must read it
u_h = signlod.solve(a, L, bcs=[bc])
error = h1_norm(solution.u - u_h) / h1_norm(u_h)
if comm.rank == 0:
    print(f"interpolation {space.interpolation}, m = {space.layers}")
    print(f"relative H1 error {error:.2e}, residual {residual:.2e}")

# %% [markdown]
# ## A file for ParaView

# %%
solution.u.name = "u"
with io.XDMFFile(comm, options.output / "ball.xdmf", "w") as file:
    file.write_mesh(fine)
    file.write_function(solution.u)
    file.write_function(sigma)

# %% [markdown]
# ## The picture
#
# Each MPI rank sends the cells that it owns to rank 0, which joins them into one grid and draws it.

# %%
owned = np.arange(fine.topology.index_map(3).size_local, dtype=np.int32)
own_sigma = sigma.x.array.real[cellwise.dofmap.list[owned, 0]]
parts = comm.gather((plot.vtk_mesh(V, owned), solution.u.x.array.real, own_sigma))

if comm.rank == 0:
    with open(options.output / "ball.csv", "w", newline="") as file:
        csv.writer(file).writerows([("error", "residual"), (error, residual)])

    pyvista.vtk_verbosity("error")  # without a display, VTK warns before it renders off-screen
    pieces = []
    for arrays, u_values, sigma_values in parts:
        piece = pyvista.UnstructuredGrid(*arrays)
        piece.point_data["u"] = u_values
        piece.cell_data["sigma"] = sigma_values
        pieces.append(piece)
    grid = pyvista.merge(pieces)

    plotter = pyvista.Plotter(shape=(1, 2), window_size=[920, 515], off_screen=True, border=False)
    ball = grid.threshold(0, scalars="sigma", invert=True)
    plotter.add_mesh(ball, color="steelblue", show_edges=True, edge_color="white")
    plotter.add_mesh(grid.outline(), color="black")

    plotter.subplot(0, 1)
    bar = {"title": "LOD solution", "n_labels": 2, "fmt": "%.2g", "color": "black"}
    planes = grid.slice_orthogonal()
    plotter.add_mesh(planes, scalars="u", cmap="Reds", lighting=False, scalar_bar_args=bar)
    plotter.add_mesh(grid.outline(), color="black")

    plotter.link_views()
    plotter.camera_position = [(3.3, 2.4, 2.1), (0.5, 0.5, 0.35), (0, 0, 1)]
    plotter.screenshot(options.output / "ball.png")
    plotter.close()
    print(f"The results are in {options.output}")

# %% [markdown]
# ![The ball, and the solution on three planes](../docs/images/tutorial-inclusion_3d.png)
#
# The solution is nearly constant in the ball, as the potential in a good conductor would be.
