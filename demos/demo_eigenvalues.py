# %% [markdown]
# # Eigenvalues of both signs
#
# An `LODSpace` has a small basis, which you can use for more than solving with a right-hand side.
# This tutorial shows how to
#
# - project forms onto that basis with `space.project`,
# - hand the resulting PETSc matrices to SLEPc,
# - turn a vector of coefficients into a fine function with `space.reconstruct`.
#
# Run it with `mpirun -n 2 python demo_eigenvalues.py`.

# %%
import argparse
import csv
import sys
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx_signlod as signlod

comm = MPI.COMM_WORLD

parser = argparse.ArgumentParser(description="The eigenvalues of -div(σ ∇u) = λ u nearest to zero.")
parser.add_argument("--output", type=Path, default="output", help="folder for the results (output)")
parser.add_argument(
    "--coarse-n", type=int, default=16, help="coarse cells a side, 1/H (%(default)s)"
)
parser.add_argument("--fine-n", type=int, default=128, help="fine cells a side, 1/h (%(default)s)")
options = parser.parse_args([] if "ipykernel" in sys.modules else None)  # a notebook has no flags
if min(options.coarse_n, options.fine_n) < 1:
    parser.error("--coarse-n and --fine-n must be at least 1")
options.output.mkdir(parents=True, exist_ok=True)

# %% [markdown]
# ## The problem and its forms
#
# The medium is the same as for the [flat interface](demo_flat_interface.py): $\sigma = 1$ in the
# lower half of the unit square, and $\sigma = -2$ in the upper. We look for $\lambda$ and $u$, with
# $u = 0$ on the boundary, such that for all $v$
#
# $$
# \int_\Omega \sigma \nabla u \cdot \nabla v \, dx = \lambda \int_\Omega u v \, dx.
# $$
#
# Since $\sigma$ has both signs, so do the eigenvalues. We want the four nearest to zero.

# %%
n = options.fine_n
fine = mesh.create_unit_square(comm, n, n, diagonal=mesh.DiagonalType.left_right)
sigma = fem.Function(fem.functionspace(fine, ("DG", 0)))
sigma.interpolate(lambda x: np.where(x[1] > 1 / 2 - 1 / 128, -2.0, 1.0))

V = fem.functionspace(fine, ("Lagrange", 1))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
mass = ufl.inner(u, v) * ufl.dx

fine.topology.create_connectivity(1, 2)
boundary = mesh.exterior_facet_indices(fine.topology)
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, boundary), V)

# %% [markdown]
# ## The eigensolver
#
# Zero lies in the middle of the spectrum, so we use SLEPc's shift-and-invert transformation, with
# MUMPS as its direct solver.


# %%
def nearest_to_zero(A: PETSc.Mat, M: PETSc.Mat, count: int = 4) -> list[tuple[float, PETSc.Vec]]:
    """Return eigenpairs of A x = λ M x, by ascending λ."""
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(A, M)
    solver.setDimensions(count)
    solver.setTarget(0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)

    ksp = solver.getST().getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps")
    solver.solve()

    pairs = []
    for i in range(count):
        vector = A.createVecRight()
        value = solver.getEigenpair(i, vector)
        pairs.append((value.real, vector))
    return sorted(pairs, key=lambda pair: pair[0])


# %% [markdown]
# ## In the LOD basis
#
# Let the columns of $B$ be the basis functions, and let $A$ and $M$ be the fine matrices.
# `space.project` returns $B^T A B$ and $B^T M B$, which have one row for each coarse degree of
# freedom. For an eigenvector $y$ of these, `space.reconstruct` returns the fine function $B y$.

# %%
coarse_n = options.coarse_n
coarse = mesh.create_unit_square(comm, coarse_n, coarse_n, diagonal=mesh.DiagonalType.left_right)
space = signlod.LODSpace(a, coarse, bcs=[bc])
lod_pairs = nearest_to_zero(space.project(a), space.project(mass))
modes = {f"λ = {value:.4g}": space.reconstruct(vector) for value, vector in lod_pairs}

# %% [markdown]
# ## On the fine mesh
#
# To compare, we solve the fine eigenproblem too. The mass matrix gets zeros on the diagonal at the
# Dirichlet nodes, which moves their eigenvalues to infinity. The two sets agree to better than
# 0.1 %, since the error of an eigenvalue is about the square of the error of its mode.

# %%
A = assemble_matrix(fem.form(a), [bc])
A.assemble()
M = assemble_matrix(fem.form(mass), [bc], diag=0)
M.assemble()
fine_pairs = nearest_to_zero(A, M)

rows = []
for (lod, _), (reference, _) in zip(lod_pairs, fine_pairs, strict=True):
    error = abs(lod / reference - 1)
    rows.append((lod, reference, error))
    if comm.rank == 0:
        print(f"LOD {lod:11.5f}   fine {reference:11.5f}   relative error {error:.1e}")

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


images = {title: pixels(mode) for title, mode in modes.items()}

if comm.rank == 0:
    with open(options.output / "eigenvalues.csv", "w", newline="") as file:
        csv.writer(file).writerows([("lod", "fine", "relative_error"), *rows])

    figure, panels = plt.subplots(1, len(images), figsize=(12, 3.6), layout="constrained")
    for axes, (title, image) in zip(panels, images.items(), strict=True):
        limit = np.abs(image).max()
        axes.imshow(image, "RdBu_r", origin="lower", vmin=-limit, vmax=limit)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(options.output / "eigenvalues.png")
    print(f"The results are in {options.output}")

# %% [markdown]
# ![Four modes of the flat interface](../docs/images/tutorial-eigenvalues.png)
#
# The three modes with a negative eigenvalue cling to the interface. The one with a positive
# eigenvalue fills the lower half, where $\sigma$ is positive.
