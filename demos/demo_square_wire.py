# %% [markdown]
# # The true spectrum of a square silver wire
#
# The field at the corner of a metal is singular, and an ordinary mesh gets it wrong. This tutorial
# shows the false peak that such a mesh gives, the warning about it, and how `adapt` finds the true
# spectrum.
#
# Run it with `python demo_square_wire.py`, or under `mpirun`.
#
# ## The problem
#
# A silver wire with a square cross section lies in vacuum, in a uniform field along one of its
# sides. As in the tutorial on [nanoparticles](demo_nanoparticles.py), the wire adds a potential
# $u$, and we want its polarizability $\alpha = \int_\text{wire} (\varepsilon - 1) E_x$. The
# absorption is proportional to $\operatorname{Im} \alpha$. The side of the square is our unit of
# length.
#
# By symmetry one quadrant is enough. The potential is zero on the $y$ axis and on a distant wall.

# %%
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.io.gmsh import model_to_mesh

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A metal needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD
wavelengths = np.linspace(300, 500, 101)  # in nm
silver = RefractiveIndexMaterial("main", "Ag", "Johnson").get_epsilon(wavelengths)
METAL = 1
VACUUM = 2
WALL = 200.0

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    shapes = gmsh.model.occ
    wire = shapes.addRectangle(0, 0, 0, 0.5, 0.5)
    quadrant = shapes.addRectangle(0, 0, 0, WALL, WALL)
    vacuum, _ = shapes.cut([(2, quadrant)], [(2, wire)], removeTool=False)
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [wire], METAL)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in vacuum], VACUUM)
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, x, y, z, default: 0.05 + 0.4 * max(x - 0.5, y - 0.5, 0)
    )
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
meshed = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
gmsh.finalize()

V = fem.functionspace(meshed.mesh, ("Lagrange", 2))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
dx = ufl.Measure("dx", meshed.mesh, subdomain_data=meshed.cell_tags)
eps = fem.Constant(meshed.mesh, default_scalar_type(1))

laplace = ufl.inner(ufl.grad(u), ufl.grad(v))
a = eps * laplace * dx(METAL) + laplace * dx(VACUUM)
L = ufl.inner(eps - 1, v.dx(0)) * dx(METAL)
alpha = 4 * (eps - 1) * (1 - u.dx(0)) * dx(METAL)

grounded = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | (x.max(0) > WALL - 1e-6))
bc = fem.dirichletbc(default_scalar_type(0), grounded, V)

# %% [markdown]
# ## On the mesh as it is
#
# A sweep solves the discrete problem on this mesh to many digits. But it warns that the mesh may
# mislead: the discrete solution can be far from the true one. We catch the warning here, to print
# it once.

# %%
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", signlod.AccuracyWarning)
    on_mesh = signlod.Sweep(a, L, {eps: silver}, bcs=[bc]).evaluate(alpha)
if comm.rank == 0:
    print(*(warning.message for warning in caught))

# %% [markdown]
# For $\operatorname{Re} \varepsilon$ between $-3$ and $-1/3$, the field near a right angle is a
# wave that runs into the corner and is slowly absorbed on its way. A mesh reflects that wave at its
# smallest cell, and so makes a resonator. Halving all cells only moves the peaks of that resonator
# a little.
#
# ## The true spectrum
#
# `adapt` takes the place of `Sweep`. It refines until its estimate of the error in the `goal` is
# below `rtol` at every wavelength. `evaluate` still takes forms on our original mesh, and carries
# them to the refined one.

# %%
answer = signlod.adapt(a, L, {eps: silver}, bcs=[bc], goal=alpha, rtol=3e-3)
adapted = answer.evaluate(alpha)
if comm.rank == 0:
    print(answer)
    print(f"The first mesh was off by up to {abs(on_mesh.imag / adapted.imag - 1).max():.0%}.")

# %% [markdown]
# The cells at the corner end up many orders of magnitude smaller than the wire. For a metal with
# less loss than silver, they would shrink to the round-off of their coordinates. In that case pass
# `signlod.absorb_corners(a)` in place of `a`, which absorbs the wave before it gets that far.
#
# The result is the true spectrum of our model. `adapt` does not judge the model itself: the wall,
# the optical constants, and the sharp corners, which a real wire does not have.
#
# ## The picture
#
# ![The spectra, the last mesh and the errors](../docs/images/photonics-square_wire.png)

# %%
refined = answer.u().function_space.mesh
cells = refined.geometry.dofmaps[0][: refined.topology.index_map(2).size_local]
triangles = np.concatenate(comm.allgather(refined.geometry.x[cells, :2]))

if comm.rank == 0:
    output = Path("output")
    output.mkdir(exist_ok=True)
    np.savez(output / "square_wire", wavelengths=wavelengths, on_mesh=on_mesh, adapted=adapted)

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    left.plot(wavelengths, adapted.imag, label="adapt")
    left.plot(wavelengths, on_mesh.imag, "--", label="the first mesh")
    left.set(xlabel="wavelength (nm)", ylabel=r"Im $\alpha$ per area")
    left.legend()
    middle.fill([0, 0.5, 0.5, 0], [0, 0, 0.5, 0.5], color="#9ec5e8")
    middle.plot(*triangles[:, [0, 1, 2, 0]].T, color="black", linewidth=0.3)
    middle.set(title="the last mesh", xlim=(0, 0.8), ylim=(0, 0.8), aspect="equal")
    right.semilogy(*np.transpose(answer.history), "o-")
    right.set(xlabel="degrees of freedom", ylabel="estimate of the error")
    figure.savefig(output / "photonics-square_wire.png", dpi=90)
    print(f"The picture and the spectra are in {output}/.")
