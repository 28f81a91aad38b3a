# %% [markdown]
# # Patches, and the decay of a corrector
#
# LOD computes each corrector on a small patch only. That is accurate if the corrector decays
# quickly away from its cell. This tutorial looks inside the method, and shows
#
# - the standard and the symmetric patches of [the paper](https://arxiv.org/abs/2002.10818),
# - how to measure the decay of a corrector,
# - a *breakdown* of the method, in which the corrector does not decay.
#
# Run it with `mpirun -n 2 python demo_patches.py`.

# %%
import argparse
import csv
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis

comm = MPI.COMM_WORLD

parser = argparse.ArgumentParser(description="Symmetric patches, and the decay of a corrector.")
parser.add_argument("--output", type=Path, default="output", help="folder for the results (output)")
parser.add_argument("--layers", type=int, default=5, help="layers of a patch, m (%(default)s)")
options = parser.parse_args([] if "ipykernel" in sys.modules else None)  # a notebook has no flags
if options.layers < 1:
    parser.error("--layers must be at least 1")
options.output.mkdir(parents=True, exist_ok=True)

# On purpose, the spaces here are tiny or break down. So we silence the package's warnings.
warnings.simplefilter("ignore", signlod.AccuracyWarning)

# %% [markdown]
# ## The form
#
# Both parts use a flat interface $x_2 = l$, with $\sigma = 1$ below it and a negative $\sigma$
# above. The correctors need no load, only the form
#
# $$
# a(u, v) = \int_\Omega \sigma \nabla u \cdot \nabla v \, dx.
# $$
#
# We create the coarse meshes on `MPI.COMM_SELF`. Every MPI rank then has all coarse cells, and
# numbers them in the same way.


# %%
def flat_form(fine: mesh.Mesh, level: float, contrast: float) -> tuple[ufl.Form, fem.DirichletBC]:
    """Return the form with σ = -contrast above x₂ = level, and u = 0 on the boundary."""
    sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
    sigma.interpolate(lambda x: np.where(x[1] > level, -contrast, 1.0))

    V = fem.functionspace(fine, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx

    fine.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(fine.topology))
    return a, fem.dirichletbc(default_scalar_type(0), dofs, V)


def corners(coarse: mesh.Mesh) -> np.ndarray:
    """Return the corners of all triangles, by (cell, corner, coordinate)."""
    return coarse.geometry.x[coarse.geometry.dofmaps[0], :2]


def cell_at(coarse: mesh.Mesh, point: tuple[float, float]) -> int:
    """Return the cell whose midpoint is nearest to a point."""
    midpoints = corners(coarse).mean(axis=1)
    return int(np.linalg.norm(midpoints - point, axis=1).argmin())


# %% [markdown]
# ## Symmetric patches
#
# The standard patch $N^m(K)$ is a coarse cell $K$ with $m$ layers of cells around it. The paper's
# proof needs more: where the patch lies on the side with the larger $|\sigma|$, it must contain its
# mirror image too. That gives the symmetric patch $P^m(K)$. You ask for it with `symmetrization`.

# %%
rectangle = [(0, 0), (4, 6)]
small = mesh.create_rectangle(MPI.COMM_SELF, rectangle, (4, 6))
refined = signlod.refine(mesh.create_rectangle(comm, rectangle, (4, 6)), levels=2)
a, bc = flat_form(refined, level=3, contrast=2)

mirror = signlod.Reflection(point=(0, 3), normal=(0, 1))
space = signlod.LODSpace(a, small, bcs=[bc], layers=1, symmetrization=mirror)

points = [(1.7, 5.3), (1.3, 1.7), (1.7, 4.3), (1.7, 2.3), (1.3, 2.7), (1.7, 3.3)]
patch_figure, panels = plt.subplots(1, len(points), figsize=(11, 3.3), layout="constrained")
for axes, point in zip(panels, points, strict=True):
    patch = space.patch(cell_at(small, point))
    fill = np.full(len(corners(small)), "white")
    fill[patch.cells] = "C1"
    fill[patch.standard_cells] = "C0"
    fill[patch.cell] = "black"
    axes.add_collection(PolyCollection(corners(small), facecolors=fill, edgecolors="gray"))
    interface = axes.axhline(3, color="red", linewidth=2, label="interface, Ω₋ above")
    axes.set(xlim=(0, 4), ylim=(0, 6), aspect="equal", xticks=[], yticks=[])

colours = {"K": "black", "N¹(K)": "C0", "added in P¹(K)": "C1"}
handles = [Patch(color=colour, label=label) for label, colour in colours.items()]
patch_figure.legend(handles=[*handles, interface], loc="outside lower center", ncols=4)

# %% [markdown]
# ![The patches of six cells](../docs/images/patches.png)
#
# ## The decay of a corrector
#
# Now the contrast is 10, and $K$ is a cell that touches the interface. `analysis.corrector_decay`
# returns the fraction of the norm of the cell's correctors $q$ that lies outside $k$ layers:
#
# $$
# \frac{\|q\|_{\Omega \setminus N^k(K)}}{\|q\|_\Omega},
# \qquad \|q\|_D^2 = \int_D |\sigma| \, |\nabla q|^2 \, dx.
# $$
#
# We compare two interpolation operators. Oswald's operator, which the paper uses, averages over
# both sides of the interface. The one-sided operator averages over one side only.

# %%
n = 128
diagonal = mesh.DiagonalType.left_right
fine = mesh.create_unit_square(comm, n, n, diagonal=diagonal)
coarse = mesh.create_unit_square(MPI.COMM_SELF, 16, 16, diagonal=diagonal)
a, bc = flat_form(fine, level=0.5, contrast=10)
cell = cell_at(coarse, (0.52, 0.48))

decays = {}
correctors = {}
for name in ("oswald", "one-sided"):
    space = signlod.LODSpace(a, coarse, bcs=[bc], layers=options.layers, interpolation=name)
    decays[name] = analysis.corrector_decay(space, cell)
    correctors[name] = analysis.element_correctors(space, cell)[0]
    if comm.rank == 0:
        fractions = " ".join(f"{fraction:.1e}" for fraction in decays[name])
        print(f"{name:10} norm outside k = 0, 1, ... layers: {fractions}")

# %% [markdown]
# ## The pictures


# %%
def pixels(field: fem.Function) -> np.ndarray:
    """Return a function as an image with a pixel for each fine square, on all ranks."""
    points = field.function_space.tabulate_dof_coordinates()
    column, row = np.floor(n * points[:, :2] + 1e-6).astype(int).T
    image = np.full((n + 1, n + 1), -np.inf)
    image[row, column] = field.x.array.real
    return comm.allreduce(image, op=np.maximum)[:n, :n]


images = {name: pixels(corrector) for name, corrector in correctors.items()}

if comm.rank == 0:
    patch_figure.savefig(options.output / "patches.png", dpi=110)

    with open(options.output / "decay.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(("interpolation", "layers", "norm"))
        for name, decay in decays.items():
            writer.writerows((name, k, fraction) for k, fraction in enumerate(decay))

    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for name, decay in decays.items():
        axes.semilogy(decay, "o-", label=name)
    axes.set(xlabel="layers k", ylabel="fraction of the corrector's norm outside Nᵏ(K)")
    axes.set(xticks=range(options.layers), title="A cell at a flat interface of contrast 10")
    axes.legend(title="interpolation")
    figure.savefig(options.output / "decay.png", dpi=110)

    figure, panels = plt.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
    for axes, (name, image) in zip(panels, images.items(), strict=True):
        limit = np.abs(image).max()
        figure.colorbar(axes.imshow(image, "RdBu_r", origin="lower", vmin=-limit, vmax=limit))
        axes.set(title=f"corrector, {name}", xticks=[], yticks=[])
    figure.savefig(options.output / "correctors.png")
    print(f"The results are in {options.output}")

# %% [markdown]
# ![The norm outside k layers, for both operators](../docs/images/tutorial-decay.png)
#
# ![A corrector of each operator](../docs/images/tutorial-correctors.png)
#
# With Oswald's operator the corrector runs along the interface to the end of its patch, so cutting
# it off there causes a large error. This is a [breakdown](../docs/accuracy.md#breakdown). Unless
# you name an operator, the package detects the breakdown and takes an operator that avoids it.
