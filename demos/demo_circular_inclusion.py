# %% [markdown]
# # A circular inclusion
#
# This is the experiment of Section 6.3 of [the paper](https://arxiv.org/abs/2002.10818). No mesh of
# squares fits a circle, so the interface is a staircase even on the fine mesh. The tutorial shows
#
# - that LOD approximates the finite element solution on the fine mesh, which may itself be poor,
# - what an `AccuracyWarning` looks like, and how to act on it,
# - how to solve on a mesh from gmsh, with no coarse mesh.
#
# Run it with `mpirun -n 2 python demo_circular_inclusion.py --tutorial`. Without that flag, and
# inside the project's folder `demos`, it first runs the paper's
# [convergence study](../docs/experiments.md).

# %%
import sys
import textwrap
import warnings
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_signlod as signlod

comm = MPI.COMM_WORLD

# %% [markdown]
# ## The problem
#
# We solve $-\nabla \cdot (\sigma \nabla u) = f$ on the unit square, with $u = 0$ on its boundary.
# Let $r$ be the distance from the centre. The coefficient is $\sigma = -2$ for $r < 0.2$, and 1
# elsewhere. With $p(r) = 10^4 \, r^2 (r - 0.2) (r - 0.4)^2$, the exact solution is
#
# $$
# u = \begin{cases}
# p & \text{for } r < 0.2, \\
# -2p & \text{for } 0.2 < r < 0.4, \\
# 0 & \text{beyond,}
# \end{cases}
# $$
#
# if the load is $f = 2 \Delta p = 2 (p'' + p'/r)$ for $r < 0.4$, and zero beyond.

# %%
r = np.polynomial.Polynomial([0, 1])
p = 1e4 * r**2 * (r - 0.2) * (r - 0.4) ** 2
laplacian = p.deriv(2) + p.deriv() // r


def radius(x: np.ndarray) -> np.ndarray:
    """Return the distance of points from the centre."""
    return np.hypot(x[0] - 0.5, x[1] - 0.5)


def exact_solution(x: np.ndarray) -> np.ndarray:
    """Return u at points of shape (3, n)."""
    return p(radius(x)) * np.select([radius(x) < 0.2, radius(x) < 0.4], [1, -2])


# %% [markdown]
# ## The form
#
# $$
# a(u, v) = \int_\Omega \sigma \nabla u \cdot \nabla v \, dx,
# \qquad L(v) = \int_\Omega f v \, dx.
# $$
#
# We take $\sigma$ and $f$ at the midpoint of each cell. We need the forms on two meshes, so we
# write a function for them.


# %%
def forms(fine: mesh.Mesh) -> tuple[ufl.Form, ufl.Form, fem.DirichletBC]:
    """Return a, L and the boundary condition."""
    cellwise = fem.functionspace(fine, ("DG", 0))
    sigma = fem.Function(cellwise)
    sigma.interpolate(lambda x: np.where(radius(x) < 0.2, -2.0, 1.0))
    f = fem.Function(cellwise)
    f.interpolate(lambda x: np.where(radius(x) < 0.4, 2 * laplacian(radius(x)), 0.0))

    V = fem.functionspace(fine, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(f, v) * ufl.dx

    fine.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(fine.topology))
    return a, L, fem.dirichletbc(default_scalar_type(0), dofs, V)


# %% tags=["remove-cell"]
# Inside the project's folder demos, this file also runs the paper's convergence study of this
# problem. You can delete this cell from a copy.
if (Path(sys.argv[0]).parent / "tools" / "convergence_study.py").is_file():
    from tools import convergence_study

    convergence_study.main("circular_inclusion")  # exits if a flag of the study was given
elif set(sys.argv[1:]) - {"--tutorial"} and "ipykernel" not in sys.modules:
    sys.exit("error: the flags are for the convergence study, which needs the whole folder demos/.")

# %% [markdown]
# ## Two errors
#
# There are two errors to tell apart. LOD differs from the fine solution $u_h$, and $u_h$ differs
# from the exact solution. We measure both in the $H^1$ seminorm.


# %%
def h1_norm(w: ufl.core.expr.Expr) -> float:
    """Return the H¹ seminorm."""
    local = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * ufl.dx))
    return np.sqrt(comm.allreduce(local.real))


def report(title: str, u_lod: fem.Function, u_h: fem.Function) -> None:
    """Print both errors."""
    exact = fem.Function(u_h.function_space)
    exact.interpolate(exact_solution)
    lod_error = h1_norm(u_lod - u_h) / h1_norm(u_h)
    fine_error = h1_norm(u_h - exact) / h1_norm(exact)
    if comm.rank == 0:
        print(f"Relative H1 error of LOD on {title}: {lod_error:.2%}")
        print(f"  Error of the fine solution against the exact one's interpolant: {fine_error:.2%}")


# %% [markdown]
# ## On a grid, as in the paper
#
# Each step of the [staircase](../docs/warnings.md#staircases) is a right-angled corner. Such a
# corner makes the problem ill-posed if the *contrast*, the ratio of $|\sigma|$ on its two sides,
# lies between 1/3 and 3. Ours is 2. The package tests each space that it builds, and here it warns.
# We catch the warnings only to print them once, and not on every MPI rank.

# %%
grid = mesh.create_unit_square(comm, 256, 256, diagonal=mesh.DiagonalType.left_right)
coarse = mesh.create_unit_square(comm, 32, 32, diagonal=mesh.DiagonalType.left_right)
a, L, bc = forms(grid)

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", signlod.AccuracyWarning)
    space = signlod.LODSpace(a, coarse, bcs=[bc], layers=2, interpolation="oswald")
    on_grid = space.solve(L).u
    fine_on_grid = signlod.solve(a, L, bcs=[bc])
if comm.rank == 0:
    for warning in caught:
        print(textwrap.fill(f"As expected, the package warns: {warning.message}", 100))

report("the grid", on_grid, fine_on_grid)

# %% [markdown]
# LOD is 16 % from the fine solution. But the fine solution is 91 % from the exact one, so no better
# solver would help. The warnings name the remedy: fit the mesh to the interface.
#
# ## On a mesh that fits the circle
#
# gmsh makes such a mesh on rank 0. This mesh is not a refinement of any coarse mesh, so we pass
# none. The package then groups the fine cells into aggregates itself, and takes
# [moments on those aggregates](../docs/method.md#moments-on-aggregates) as the coarse degrees of
# freedom.

# %%
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    shapes = gmsh.model.occ
    square = shapes.addRectangle(0, 0, 0, 1, 1)
    disc = shapes.addDisk(0.5, 0.5, 0, 0.2, 0.2)
    surfaces, _ = shapes.fragment([(2, square)], [(2, disc)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in surfaces])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.01)
    gmsh.model.mesh.generate(2)
fitted = model_to_mesh(gmsh.model, comm, 0, gdim=2).mesh
gmsh.finalize()

a, L, bc = forms(fitted)
on_fitted = signlod.LODSpace(a, bcs=[bc]).solve(L).u
report("the fitted mesh", on_fitted, signlod.solve(a, L, bcs=[bc]))

# %% [markdown]
# ## The picture
#
# We plot the value at each node against its distance from the centre. The exact solution depends on
# that distance alone, so a good solution lies on one curve.

# %%
profiles = {}
for title, field in {"LOD on the grid": on_grid, "LOD on the fitted mesh": on_fitted}.items():
    distances = radius(field.function_space.tabulate_dof_coordinates().T)
    profiles[title] = comm.gather((distances, field.x.array.real))

if comm.rank == 0:
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    ray = np.linspace((0.5, 0.5), (0.95, 0.5), 300).T
    for axes, (title, parts) in zip(panels, profiles.items(), strict=True):
        axes.plot(*np.concatenate(parts, axis=1), ".", markersize=2, label="LOD")
        axes.plot(radius(ray), exact_solution(ray), "k", linewidth=0.8, label="exact")
        axes.axvline(0.2, color="red", linestyle=":", label="interface")
        axes.set(title=title, xlabel="r", xlim=(0, 0.45))
    panels[0].set_ylabel("u")
    panels[1].legend(markerscale=4)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tutorial-circular_inclusion.png")
    print("The picture is output/tutorial-circular_inclusion.png")

# %% [markdown]
# ![LOD against the radius, on both meshes](../docs/images/tutorial-circular_inclusion.png)
#
# On the grid, the values scatter around the interface. The fitted mesh has far fewer nodes, and its
# solution follows the exact solution.
