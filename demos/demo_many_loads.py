# %% [markdown]
# # Many loads on one space
#
# The correctors depend on the medium, and not on the load (the right-hand side). This tutorial
# shows how to
#
# - build a space once, which is the *offline* phase,
# - compile a load once, and solve for many values of it, which is the *online* phase.
#
# The problem is in 2D so that it runs in seconds. At this size a direct solver that keeps its
# factors is the better choice. [The measurements](../docs/measurements/speed.md) say when a space
# pays off.
#
# Run it with `mpirun -n 2 python demo_many_loads.py`.

# %%
import argparse
import csv
import math
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_signlod as signlod

comm = MPI.COMM_WORLD

parser = argparse.ArgumentParser(description="A source that circles in a periodic metamaterial.")
parser.add_argument("--output", type=Path, default="output", help="folder for the results (output)")
parser.add_argument("--loads", type=int, default=100, help="the number of loads (%(default)s)")
options = parser.parse_args([] if "ipykernel" in sys.modules else None)  # a notebook has no flags
if options.loads < 1:
    parser.error("--loads must be at least 1")
options.output.mkdir(parents=True, exist_ok=True)

# %% [markdown]
# ## The problem and its forms
#
# The medium is the [periodic metamaterial](demo_multiscale.py), with $32 \times 32$ squares in
# which $\sigma = -4$. The load is a broad source whose centre $c$ moves on a circle:
#
# $$
# a(u, v) = \int_\Omega \sigma \nabla u \cdot \nabla v \, dx,
# \qquad L(v) = \int_\Omega f v \, dx,
# \qquad f = \exp\left(-\frac{|x - c|^2}{0.2^2}\right).
# $$
#
# We make $f$ a `Function`. Then only its values change from load to load, and `fem.form` has to
# compile $L$ only once.

# %%
n = 256
fine = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.left_right)
sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
sigma.interpolate(lambda x: np.where((np.abs(32 * x[:2] % 1 - 0.5) < 0.25).all(axis=0), -4.0, 1.0))

V = fem.functionspace(fine, ("Lagrange", 1))
f = fem.Function(V)
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.form(ufl.inner(f, v) * ufl.dx)

fine.topology.create_connectivity(1, 2)
boundary = mesh.exterior_facet_indices(fine.topology)
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, boundary), V)

# %% [markdown]
# ## Offline
#
# The fine mesh does not resolve the corners of the squares. We compare with the fine solution, and
# so silence the [warning about the mesh](../docs/true-answer.md).

# %%
warnings.filterwarnings("ignore", "The mesh may mislead", signlod.AccuracyWarning)
start = time.perf_counter()
coarse = mesh.create_unit_square(comm, 16, 16, diagonal=mesh.DiagonalType.left_right)
space = signlod.LODSpace(a, coarse, bcs=[bc])
if comm.rank == 0:
    print(f"offline: {time.perf_counter() - start:.2f} s")

# %% [markdown]
# ## Online
#
# `space.solve` returns a `Solution`, with the fine field `u` and its macroscopic part `u_coarse`.
# For four of the loads we also ask for the fine solution, by passing `rtol`, and measure the error.


# %%
def h1_norm(w: ufl.core.expr.Expr) -> float:
    """Return the H¹ seminorm."""
    local = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx))
    return np.sqrt(comm.allreduce(local.real))


points = V.tabulate_dof_coordinates()[:, :2]
stride = math.ceil(options.loads / 4)
rows = []
solutions = {}
for i, angle in enumerate(np.linspace(0, 360, options.loads, endpoint=False)):
    centre = 0.5 + 0.25 * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])
    f.x.array[:] = np.exp(-np.sum((points - centre) ** 2, axis=1) / 0.2**2)

    start = time.perf_counter()
    solution = space.solve(L)
    seconds = time.perf_counter() - start

    error = None
    if i % stride == 0:
        u_h = space.solve(L, rtol=1e-8).u
        error = h1_norm(solution.u - u_h) / h1_norm(u_h)
        solutions[f"source at {angle:.0f} degrees"] = solution
        if comm.rank == 0:
            print(f"source at {angle:3.0f} degrees: relative H1 error {error:.3f}")
    rows.append((angle, seconds, error))

if comm.rank == 0:
    median = np.median([seconds for _, seconds, _ in rows])
    print(f"online: {1e3 * median:.1f} ms for each of {len(rows)} loads")

# %% [markdown]
# ## The picture
#
# A solution's `sample` returns the field at any points, on every MPI rank. We take the centres of
# the fine squares.

# %%
x, y = (np.mgrid[:n, :n] + 0.5) / n
pixels = np.column_stack([x.ravel(), y.ravel()])
images = {title: kept.sample(pixels).real.reshape(n, n).T for title, kept in solutions.items()}

if comm.rank == 0:
    with open(options.output / "many_loads.csv", "w", newline="") as file:
        csv.writer(file).writerows([("angle", "seconds", "error"), *rows])

    figure = plt.figure(figsize=(3 * len(images), 3.5), layout="constrained")
    for i, (title, image) in enumerate(images.items()):
        axes = figure.add_subplot(1, len(images), i + 1, title=title, xticks=[], yticks=[])
        shown = axes.imshow(image, "Reds", origin="lower")
        figure.colorbar(shown, location="bottom", ticks=[0, image.max()], format="%.2g")
    figure.savefig(options.output / "many_loads.png")
    print(f"The results are in {options.output}")

# %% [markdown]
# ![The LOD solution for four positions of the source](../docs/images/tutorial-many_loads.png)
