# %% [markdown]
# # A square inclusion with an oscillating coefficient
#
# This is the experiment of Section 6.2 of [the paper](https://arxiv.org/abs/2002.10818). It shows
#
# - a coefficient that varies on a scale far smaller than a coarse cell,
# - the two parts of a `Solution`: the fine field `u` and the macroscopic part `u_coarse`.
#
# Run it with `mpirun -n 2 python demo_square_inclusion.py --tutorial`. Without that flag, and
# inside the project's folder `demos`, it first runs the paper's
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
from dolfinx_signlod import analysis

comm = MPI.COMM_WORLD

# %% [markdown]
# ## The problem
#
# We solve $-\nabla \cdot (\sigma \nabla u) = f$ on the unit square, with $u = 0$ on its boundary.
# The coefficient is negative in $\Omega_- = [0.25, 0.75]^2$, and oscillates on both sides with the
# period $\varepsilon = 2^{-7}$:
#
# $$
# \sigma = \begin{cases}
# -5 + \frac12 \sin\frac{2\pi x_1}{\varepsilon} + \frac12 \cos\frac{2\pi x_2}{\varepsilon}
# & \text{in } \Omega_-, \\[1ex]
# \frac34 + \frac18 \cos\frac{2\pi x_1}{\varepsilon} + \frac18 \sin\frac{2\pi x_2}{\varepsilon}
# & \text{elsewhere.}
# \end{cases}
# $$
#
# A right-angled corner makes the problem ill-posed if the ratio of $|\sigma|$ on its two sides lies
# between 1/3 and 3. Here it is at least 4. The load is $f = 0.1$ below $x_2 = 0.1$, and 1 above.


# %%
def coefficient(x: np.ndarray) -> np.ndarray:
    """Return σ at points of shape (3, n)."""
    phase = 2 * np.pi * 2**7 * x
    negative = -5 + (np.sin(phase[0]) + np.cos(phase[1])) / 2
    positive = 0.75 + (np.cos(phase[0]) + np.sin(phase[1])) / 8
    inside = (np.abs(x[0] - 0.5) < 0.25) & (np.abs(x[1] - 0.5) < 0.25)
    return np.where(inside, negative, positive)


n = 256
fine = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.crossed)
cellwise = fem.functionspace(fine, ("DG", 0))
sigma = fem.Function(cellwise)
sigma.interpolate(coefficient)
f = fem.Function(cellwise)
f.interpolate(lambda x: np.where(x[1] < 0.1, 0.1, 1.0))

# %% [markdown]
# ## The form
#
# $$
# a(u, v) = \int_\Omega \sigma \nabla u \cdot \nabla v \, dx,
# \qquad L(v) = \int_\Omega f v \, dx.
# $$

# %%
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

    convergence_study.main("square_inclusion")  # exits if a flag of the study was given
elif set(sys.argv[1:]) - {"--tutorial"} and "ipykernel" not in sys.modules:
    sys.exit("error: the flags are for the convergence study, which needs the whole folder demos/.")

# %% [markdown]
# ## The LOD solution and its macroscopic part
#
# A coarse square of side $H = 1/16$ holds $8 \times 8$ periods. The coarse cells on one side of the
# interface are therefore copies of each other. The package detects that, and solves identical
# corrector problems only once.
#
# The method finds a coarse function $u_H$, and subtracts its correctors $Q_m u_H$:
#
# $$
# u_{\mathrm{LOD}} = (1 - Q_m) \, u_H.
# $$
#
# `solution.u` is $u_{\mathrm{LOD}}$, and `solution.u_coarse` is $u_H$. Since $u_H$ lives on the
# coarse mesh, we carry it to the fine mesh with the matrix from `analysis.prolongation`.

# %%
coarse = mesh.create_unit_square(comm, 16, 16, diagonal=mesh.DiagonalType.crossed)
space = signlod.LODSpace(a, coarse, bcs=[bc], layers=2, interpolation="oswald")
solution = space.solve(L)

u_H = fem.Function(V)
analysis.prolongation(V, coarse).mult(solution.u_coarse.x.petsc_vec, u_H.x.petsc_vec)
u_H.x.scatter_forward()

# %% [markdown]
# ## The error
#
# We compare both with the finite element solution on the fine mesh, in the $H^1$ seminorm. This
# norm measures the gradient, which only the corrected field gets right.


# %%
def h1_norm(w: ufl.core.expr.Expr) -> float:
    """Return the H¹ seminorm."""
    local = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx))
    return np.sqrt(comm.allreduce(local.real))


u_h = signlod.solve(a, L, bcs=[bc])
error = h1_norm(solution.u - u_h) / h1_norm(u_h)
macroscopic_error = h1_norm(u_H - u_h) / h1_norm(u_h)
if comm.rank == 0:
    print(f"Relative H1 error of LOD with H = 1/16 and m = 2: {error:.2%}")
    print(f"Relative H1 error of its macroscopic part: {macroscopic_error:.2%}")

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


images = {"σ": pixels(sigma), "LOD": pixels(solution.u), "macroscopic part": pixels(u_H)}
images["LOD minus its macroscopic part"] = images["LOD"] - images["macroscopic part"]

if comm.rank == 0:
    figure, panels = plt.subplots(1, len(images), figsize=(12, 3.5), layout="constrained")
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        limit = np.abs(image).max()
        shown = axes.imshow(image, "RdBu_r", origin="lower", vmin=-limit, vmax=limit)
        axes.set(title=title, xticks=[], yticks=[])
        figure.colorbar(shown, location="bottom", ticks=[-limit, 0, limit], format="%.2g")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tutorial-square_inclusion.png")
    print("The picture is output/tutorial-square_inclusion.png")

# %% [markdown]
# ![σ, LOD, its macroscopic part and the rest](../docs/images/tutorial-square_inclusion.png)
#
# The last panel is what the correctors add. It is largest at the corners of the inclusion, where
# the solution is singular. The oscillations of $\sigma$ are too fine to show in the first panel.
