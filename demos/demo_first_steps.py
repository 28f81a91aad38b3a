# %% [markdown]
# # First steps: a metal wire in a field
#
# This tutorial takes one small problem through three calls of the package:
#
# - `solve`, for one load (that is, one right-hand side),
# - `LODSpace`, for many loads,
# - `Sweep`, for many values of the permittivity.
#
# Run it with `python demo_first_steps.py`, or under `mpirun`.
#
# ## The problem
#
# A wire of radius $0.2$ and permittivity $\varepsilon = -10$ lies in air, in the middle of a
# grounded box. A charge density $f$ gives the potential $u$, with
#
# $$
# -\nabla \cdot (\sigma \nabla u) = f \quad \text{in } (0, 1)^2,
# \qquad u = 0 \quad \text{on the walls}.
# $$
#
# The coefficient $\sigma$ is $\varepsilon$ in the wire and 1 around it, so it changes sign. The
# mesh should fit the wire, and gmsh makes one that does.

# %%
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
WIRE = 1
AIR = 2

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    shapes = gmsh.model.occ
    box = shapes.addRectangle(0, 0, 0, 1, 1)
    wire = shapes.addDisk(0.5, 0.5, 0, 0.2, 0.2)
    surfaces, _ = shapes.fragment([(2, box)], [(2, wire)])
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [wire], WIRE)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in surfaces if tag != wire], AIR)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.01)
    gmsh.model.mesh.generate(2)
model = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
gmsh.finalize()
domain = model.mesh

# %% [markdown]
# We write the forms and the boundary condition exactly as for DOLFINx's `LinearProblem`. The charge
# is a broad cloud. Its centre and the permittivity are `Constant`s, since we will vary both.

# %%
V = fem.functionspace(domain, ("Lagrange", 1))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
dx = ufl.Measure("dx", domain, subdomain_data=model.cell_tags)

eps = fem.Constant(domain, default_scalar_type(-10))
laplace = ufl.inner(ufl.grad(u), ufl.grad(v))
a = eps * laplace * dx(WIRE) + laplace * dx(AIR)

centre = fem.Constant(domain, np.array([0.2, 0.3], default_scalar_type))
ray = ufl.SpatialCoordinate(domain) - centre
L = ufl.inner(ufl.exp(-ufl.dot(ray, ray) / 0.3**2), v) * dx

domain.topology.create_connectivity(1, 2)
walls = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bc = fem.dirichletbc(default_scalar_type(0), walls, V)

# %% [markdown]
# ## One load: `solve`
#
# `solve` returns the finite element solution on this mesh. It chooses the solver itself.

# %%
u_h = signlod.solve(a, L, bcs=[bc])

# %% [markdown]
# ## Many loads: `LODSpace`
#
# An `LODSpace` has a small basis that is adapted to the medium, by the Localized Orthogonal
# Decomposition (LOD). Building it takes longer than one `solve`, but each load is cheap afterwards.
# Its solutions approximate the finite element solution $u_h$. For our load, we measure the relative
# error of the electric field. Where you have no $u_h$ to compare with, the solution's attribute
# `error` is an estimate of the same number.


# %%
def field_norm(w: ufl.core.expr.Expr) -> float:
    """Return ‖∇w‖."""
    local = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(w), ufl.grad(w)) * dx))
    return np.sqrt(comm.allreduce(local.real))


space = signlod.LODSpace(a, bcs=[bc])
error = field_norm(space.solve(L).u - u_h) / field_norm(u_h)
if comm.rank == 0:
    print(space)
    print(f"The space has an error of {error:.2%}.")

# %% [markdown]
# Now we move the cloud across the box, and record the mean potential of the wire. The load is
# compiled once, and only its `Constant` changes.
#
# A solution's `evaluate` computes an integral of the field. In the form that we give it, the trial
# function `u` stands for the solution.

# %%
load = fem.form(L)
mean_in_wire = u / (np.pi * 0.2**2) * dx(WIRE)

positions = np.linspace(0.1, 0.9, 21)
by_position = []
for position in positions:
    centre.value = [position, 0.3]
    by_position.append(space.solve(load).evaluate(mean_in_wire).real)

# %% [markdown]
# ## Many permittivities: `Sweep`
#
# A sweep solves for a whole list of values of a `Constant`, at the cost of a few solves. Its
# `evaluate` returns one number for each value. We put the cloud back in its first place, so that
# the sweep and the space both cover the case $\varepsilon = -10$. Their results agree.

# %%
centre.value = [0.2, 0.3]
permittivities = np.linspace(-20, -2, 181)
sweep = signlod.Sweep(a, L, {eps: permittivities}, bcs=[bc])
by_permittivity = sweep.evaluate(mean_in_wire).real
if comm.rank == 0:
    print(sweep)
    print(f"The wire's potential is {by_permittivity[100]:.5f} in the sweep.")
    print(f"The wire's potential is {np.interp(0.2, positions, by_position):.5f} in the space.")

# %% [markdown]
# ## The picture
#
# Under `mpirun`, each MPI rank holds a part of the potential. We gather the parts, and rank 0 draws
# them.

# %%
owned = V.dofmap.index_map.size_local
points = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned]))
potential = np.concatenate(comm.allgather(u_h.x.array[:owned].real))

if comm.rank == 0:
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    figure.colorbar(left.tricontourf(points[:, 0], points[:, 1], potential, 20))
    left.add_patch(plt.Circle((0.5, 0.5), 0.2, fill=False, color="white"))
    left.set(title="solve: the potential", aspect="equal")
    middle.plot(positions, by_position, "o-")
    middle.set(title="LODSpace", xlabel="position of the cloud", ylabel="potential of the wire")
    right.plot(permittivities, by_permittivity)
    right.set(title="Sweep", xlabel="permittivity", ylabel="potential of the wire")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tutorial-first_steps.png")
    print("The picture is output/tutorial-first_steps.png")

# %% [markdown]
# ![The results of the three calls](../docs/images/tutorial-first_steps.png)
#
# Next, read [which call to make](../docs/index.md#which-call-to-make), and how to set up
# [your own problem](../docs/guide.md).
