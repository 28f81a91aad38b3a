# %% [markdown]
# # A flat interface
#
# This is the first experiment of [the paper](https://arxiv.org/abs/2002.10818) (Section 6.1). It
# shows how to
#
# - write a problem whose coefficient changes sign as a UFL form,
# - solve it in an `LODSpace`, with the paper's method,
# - compare the result with the finite element solution on the fine mesh.
#
# Run it with `mpirun -n 2 python demo_flat_interface.py --tutorial`. Without that flag, and inside
# the project's folder `demos`, it first runs the paper's
# [convergence study](../docs/experiments.md).

# %%
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import dolfinx_signlod as signlod

comm = MPI.COMM_WORLD

# %% [markdown]
# ## The problem
#
# On the unit square $\Omega$ we look for $u$ with
#
# $$
# -\nabla \cdot (\sigma \nabla u) = f \quad \text{in } \Omega,
# \qquad u = 0 \quad \text{on } \partial\Omega.
# $$
#
# The coefficient is $\sigma = 1$ below the line $x_2 = l$, and $\sigma = -2$ above it. The paper
# takes $l = 1/2 - 1/128$, so that the line follows the edges of the fine mesh but cuts through the
# cells of every coarse one. Plain finite elements on a coarse mesh then fail.
#
# The fine mesh has $256 \times 256$ squares, each cut into two triangles. The coefficient is a
# function with one value on each triangle.

# %%
n = 256
level = 1 / 2 - 1 / 128
contrast = 2.0

fine = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.left_right)
sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
sigma.interpolate(lambda x: np.where(x[1] > level, -contrast, 1.0))

# %% [markdown]
# ## The form
#
# The load is chosen so that the solution is known. With the polynomial
#
# $$
# p = x_1 (x_1 - 1) \, x_2 (x_2 - 1) (x_2 - l)
# $$
#
# and $f = 2 \Delta p$, the solution is $p$ above the line and $-2p$ below it. The weak form is to
# find $u \in V$ with $a(u, v) = L(v)$ for all $v \in V$, where
#
# $$
# a(u, v) = \int_\Omega \sigma \nabla u \cdot \nabla v \, dx,
# \qquad L(v) = \int_\Omega f v \, dx.
# $$
#
# We write it exactly as we would for DOLFINx's `LinearProblem`.

# %%
x = ufl.SpatialCoordinate(fine)
p = x[0] * (x[0] - 1) * x[1] * (x[1] - 1) * (x[1] - level)
f = contrast * ufl.div(ufl.grad(p))

V = fem.functionspace(fine, ("Lagrange", 1))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(f, v) * ufl.dx

fine.topology.create_connectivity(1, 2)
boundary = mesh.exterior_facet_indices(fine.topology)
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, boundary), V)

# %% tags=["remove-cell"]
# Inside the project's folder demos, this file also runs the paper's convergence study of this
# problem. You can delete this cell from a copy.
if (Path(sys.argv[0]).parent / "tools" / "convergence_study.py").is_file():
    from tools import convergence_study

    convergence_study.main("flat_interface")  # exits if a flag of the study was given
elif set(sys.argv[1:]) - {"--tutorial"} and "ipykernel" not in sys.modules:
    sys.exit("error: the flags are for the convergence study, which needs the whole folder demos/.")

# %% [markdown]
# ## The LOD solution
#
# The Localized Orthogonal Decomposition (LOD) starts from the hat functions of a coarse mesh, here
# with the cell size $H = 1/16$. It adds a *corrector* to each hat function. The correctors are
# computed on the fine mesh, but only on small *patches*: a coarse cell with $m = 3$ layers of
# coarse cells around it. The corrected functions have the kink at the interface that the hat
# functions lack.
#
# Creating the space computes the correctors. After that, a load costs a system with one unknown for
# each of the 225 inner coarse vertices.
#
# `interpolation="oswald"` asks for the interpolation operator that the paper uses. At some
# contrasts the method [breaks down](../docs/accuracy.md#breakdown) with it. In your own programs,
# leave the argument out and let the package choose.

# %%
coarse = mesh.create_unit_square(comm, 16, 16, diagonal=mesh.DiagonalType.left_right)
space = signlod.LODSpace(a, coarse, bcs=[bc], layers=3, interpolation="oswald")
u_lod = space.solve(L).u

# %% [markdown]
# ## The error
#
# `signlod.solve` returns the finite element solution $u_h$ on the fine mesh. We measure the error
# of LOD against $u_h$ in the $H^1$ seminorm $|w|_1 = \|\nabla w\|_{L^2}$. It is about 5 %.


# %%
def h1_norm(w: ufl.core.expr.Expr) -> float:
    """Return the H¹ seminorm."""
    local = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx))
    return np.sqrt(comm.allreduce(local.real))


u_h = signlod.solve(a, L, bcs=[bc])
error = h1_norm(u_lod - u_h) / h1_norm(u_h)
if comm.rank == 0:
    print(f"Relative H1 error of LOD with H = 1/16 and m = 3: {error:.2%}")

# %% [markdown]
# ## The picture
#
# Each MPI rank holds a part of the mesh. We merge the parts into images, which rank 0 draws.


# %%
def pixels(field: fem.Function) -> np.ndarray:
    """Return a function as an image with a pixel for each fine square, on all ranks."""
    points = field.function_space.tabulate_dof_coordinates()
    column, row = np.floor(n * points[:, :2] + 1e-6).astype(int).T
    image = np.full((n + 1, n + 1), -np.inf)
    image[row, column] = field.x.array.real
    return comm.allreduce(image, op=np.maximum)[:n, :n]


images = {"σ": pixels(sigma), "fine solution": pixels(u_h), "LOD": pixels(u_lod)}
images["error of LOD"] = images["LOD"] - images["fine solution"]

if comm.rank == 0:
    figure, panels = plt.subplots(1, len(images), figsize=(12, 3.5), layout="constrained")
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        limit = np.abs(image).max()
        shown = axes.imshow(image, "RdBu_r", origin="lower", vmin=-limit, vmax=limit)
        axes.set(title=title, xticks=[], yticks=[])
        figure.colorbar(shown, location="bottom", ticks=[-limit, 0, limit], format="%.2g")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tutorial-flat_interface.png")
    print("The picture is output/tutorial-flat_interface.png")

# %% [markdown]
# ![σ, the fine solution, LOD and its error](../docs/images/tutorial-flat_interface.png)
#
# The error is largest at the outer boundary. The interface hardly shows in it, although the coarse
# mesh does not know where the interface is.
