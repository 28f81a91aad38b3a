# %% [markdown]
# # A periodic metamaterial
#
# This is the experiment of Section 6.4 of [the paper](https://arxiv.org/abs/2002.10818). It shows
# why a multiscale method is needed: on the same coarse mesh, plain finite elements get even the
# sign of the solution wrong.
#
# Run it with `mpirun -n 2 python demo_multiscale.py --tutorial`. Without that flag, and inside the
# project's folder `demos`, it first runs the paper's [convergence study](../docs/experiments.md).

# %%
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_signlod as signlod
from dolfinx_signlod import analysis

comm = MPI.COMM_WORLD

# %% [markdown]
# ## The problem
#
# We solve $-\nabla \cdot (\sigma \nabla u) = 1$ on the unit square, with $u = 0$ on its boundary.
# The medium has $32 \times 32$ periods. Each period has a square of half its width in the middle,
# where $\sigma = -4$. Elsewhere $\sigma = 1$.


# %%
def coefficient(x: np.ndarray) -> np.ndarray:
    """Return σ at points of shape (3, n)."""
    in_period = (32 * x[:2]) % 1
    inside = (np.abs(in_period - 0.5) < 0.25).all(axis=0)
    return np.where(inside, -4.0, 1.0)


# %% [markdown]
# ## The form
#
# $$
# a(u, v) = \int_\Omega \sigma \nabla u \cdot \nabla v \, dx,
# \qquad L(v) = \int_\Omega f v \, dx, \qquad f = 1.
# $$
#
# We need the forms on two meshes, so we write a function for them.


# %%
def forms(sigma: fem.Function) -> tuple[ufl.Form, ufl.Form, fem.DirichletBC]:
    """Return a, L and the boundary condition on the mesh of σ."""
    domain = sigma.function_space.mesh
    f = fem.Function(sigma.function_space)
    f.x.array[:] = 1

    V = fem.functionspace(domain, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(f, v) * ufl.dx

    domain.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    return a, L, fem.dirichletbc(default_scalar_type(0), dofs, V)


# %% tags=["remove-cell"]
# Inside the project's folder demos, this file also runs the paper's convergence study of this
# problem. You can delete this cell from a copy.
if (Path(sys.argv[0]).parent / "tools" / "convergence_study.py").is_file():
    from tools import convergence_study

    convergence_study.main("multiscale")  # exits if a flag of the study was given
elif set(sys.argv[1:]) - {"--tutorial"} and "ipykernel" not in sys.modules:
    sys.exit("error: the flags are for the convergence study, which needs the whole folder demos/.")

# %% [markdown]
# ## The fine solution and LOD
#
# The fine mesh has eight squares across a period. A coarse square has the side $H = 1/16$, and so
# spans two periods. The paper's method needs at least that many.
#
# That fine mesh does not resolve the corners of the squares, and the package warns of it. We
# compare LOD with the fine solution, as the paper does, and so silence that warning.
# [The true answer](../docs/true-answer.md) explains what to do about it in your own problems.

# %%
warnings.filterwarnings("ignore", "The mesh may mislead", signlod.AccuracyWarning)
n = 256
fine = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.left_right)
sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
sigma.interpolate(coefficient)
a, L, bc = forms(sigma)
u_h = signlod.solve(a, L, bcs=[bc])

coarse = mesh.create_unit_square(comm, 16, 16, diagonal=mesh.DiagonalType.left_right)
space = signlod.LODSpace(a, coarse, bcs=[bc], layers=3, interpolation="oswald")
u_lod = space.solve(L).u

# %% [markdown]
# ## Plain finite elements on the coarse mesh
#
# The gradient of a coarse hat function is constant on a coarse cell $K$. So the coarse matrix sees
# only the mean of the coefficient,
#
# $$
# \frac{1}{|K|} \int_K \sigma \, dx = \frac14 \cdot (-4) + \frac34 \cdot 1 = -\frac14.
# $$
#
# That mean is negative, whereas the medium as a whole acts like a material with a positive
# coefficient. We solve with the mean, and carry the result to the fine mesh.

# %%
mean = fem.Function(fem.functionspace(coarse, ("DG", 0)))
mean.x.array[:] = -1 / 4
a_H, L_H, bc_H = forms(mean)
u_H = signlod.solve(a_H, L_H, bcs=[bc_H])

u_fem = fem.Function(u_h.function_space)
analysis.prolongation(u_h.function_space, coarse).mult(u_H.x.petsc_vec, u_fem.x.petsc_vec)
u_fem.x.scatter_forward()

# %% [markdown]
# ## The errors


# %%
def h1_norm(w: ufl.core.expr.Expr) -> float:
    """Return the H¹ seminorm."""
    local = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx))
    return np.sqrt(comm.allreduce(local.real))


lod_error = h1_norm(u_lod - u_h) / h1_norm(u_h)
fem_error = h1_norm(u_fem - u_h) / h1_norm(u_h)
highest = comm.allreduce(u_h.x.array.real.max(), MPI.MAX)
lowest = comm.allreduce(u_fem.x.array.real.min(), MPI.MIN)
if comm.rank == 0:
    print(f"Relative H1 error of LOD with H = 1/16 and m = 3: {lod_error:.2%}")
    print(f"Relative H1 error of plain finite elements with H = 1/16: {fem_error:.0%}")
    print(f"Their minimum is {lowest:.2g}, whereas the fine solution rises to {highest:.2g}")

# %% [markdown]
# ## The picture


# %%
def pixels(field: fem.Function) -> np.ndarray:
    """Return a function as an image with a pixel for each fine square, on all ranks."""
    points = field.function_space.tabulate_dof_coordinates()
    column, row = np.floor(n * points[:, :2] + 1e-6).astype(int).T
    image = np.full((n + 1, n + 1), -np.inf)
    image[row, column] = field.x.array.real
    return comm.allreduce(image, op=np.maximum)[:n, :n]


images = {
    "σ": pixels(sigma),
    "fine solution": pixels(u_h),
    "LOD": pixels(u_lod),
    "plain finite elements, coarse": pixels(u_fem),
}

if comm.rank == 0:
    figure, panels = plt.subplots(1, len(images), figsize=(12, 3.5), layout="constrained")
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        limit = np.abs(image).max()
        shown = axes.imshow(image, "RdBu_r", origin="lower", vmin=-limit, vmax=limit)
        axes.set(title=title, xticks=[], yticks=[])
        figure.colorbar(shown, location="bottom", ticks=[-limit, 0, limit], format="%.2g")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tutorial-multiscale.png")
    print("The picture is output/tutorial-multiscale.png")

# %% [markdown]
# ![σ, the fine solution, LOD and the coarse FEM](../docs/images/tutorial-multiscale.png)
#
# With $H = 1/32$, which is a single period, the method [breaks down](../docs/accuracy.md#breakdown)
# with Oswald's operator, and the package warns that the space should not be trusted. Leave
# `interpolation` out to let the package choose a method that works.
