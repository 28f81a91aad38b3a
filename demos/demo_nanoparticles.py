# %% [markdown]
# # Absorption spectra of metal nanoparticles
#
# A particle that is much smaller than the wavelength sees the light as a uniform electric field.
# This tutorial computes how much it absorbs at each wavelength, and the field around it, for a
# silver wire, for two silver wires with a narrow gap, and for a gold sphere.
#
# Run it with `python demo_nanoparticles.py`, or under `mpirun`. Lengths are in nanometres.

# %%
import sys
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, geometry, mesh
from dolfinx.io.gmsh import MeshData, model_to_mesh

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A metal needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD

# %% [markdown]
# ## The metals
#
# The permittivities are those that Johnson and Christy measured. The time dependence is
# $e^{-i\omega t}$, so a loss is a positive imaginary part. The real part is negative over most of
# this range, so the coefficient changes sign between the metal and its host.

# %%
wavelengths = np.linspace(300, 700, 201)
silver = RefractiveIndexMaterial("main", "Ag", "Johnson").get_epsilon(wavelengths)
gold = RefractiveIndexMaterial("main", "Au", "Johnson").get_epsilon(wavelengths)
WATER = 1.33**2

# %% [markdown]
# ## The mesh
#
# The particles are discs in 2D, which stand for long wires, and balls in 3D. A distant round wall
# closes the domain. The cells grow with the distance from the particles, so it costs little to put
# that wall far away. The cells are curved, because the corners of a polygon have plasmons of their
# own. With elements of degree 3, the cells can be large.

# %%
RADIUS = 10.0
METAL = 1
HOST = 2


def mesh_particles(dim: int, centres: list[float], cell_size: float, wall: float) -> MeshData:
    """Mesh particles with these centres on the x axis, inside a wall of that radius."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ

        def add_ball(x: float, radius: float) -> tuple[int, int]:
            if dim == 2:
                return dim, shapes.addDisk(x, 0, 0, radius, radius)
            return dim, shapes.addSphere(x, 0, 0, radius)

        particles = [add_ball(x, RADIUS) for x in centres]
        host, _ = shapes.cut([add_ball(0, wall)], particles, removeTool=False)
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in particles], METAL)
        gmsh.model.addPhysicalGroup(dim, [tag for _, tag in host], HOST)

        def size_at(dim: int, tag: int, x: float, y: float, z: float, default: float) -> float:
            to_surface = min(abs(np.linalg.norm([x - c, y, z]) - RADIUS) for c in centres)
            return cell_size + 0.5 * to_surface

        gmsh.model.mesh.setSizeCallback(size_at)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(2)
    meshed = model_to_mesh(gmsh.model, comm, rank=0, gdim=dim)
    gmsh.finalize()
    return meshed


# %% [markdown]
# ## The problem
#
# The applied field has unit strength and points along $x$. The particles add a potential $u$, so
# the electric field is $E = e_x - \nabla u$. Let $\varepsilon$ be the permittivity of the metal
# divided by that of the host. Gauss's law then says that $u$, which vanishes on the wall, satisfies
#
# $$
# \int_\text{metal} \varepsilon \nabla u \cdot \nabla \bar v
# + \int_\text{host} \nabla u \cdot \nabla \bar v
# = \int_\text{metal} (\varepsilon - 1) \, e_x \cdot \nabla \bar v
# $$
#
# for all test functions $v$. We write this once, with $\varepsilon$ as a `Constant`, and `Sweep`
# solves it for all values of $\varepsilon$ at the cost of a few solves.
#
# The polarizability is the induced dipole moment,
# $\alpha = \int_\text{metal} (\varepsilon - 1) E_x$. In a form that is given to `evaluate`, the
# trial function stands for the solution.


# %%
def polarize(meshed: MeshData, permittivities: np.ndarray) -> tuple[signlod.Sweep, np.ndarray]:
    """Return the potentials and the polarizabilities for these relative permittivities."""
    domain = meshed.mesh
    dim = domain.topology.dim
    V = fem.functionspace(domain, ("Lagrange", 3))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.Measure(
        "dx", domain, subdomain_data=meshed.cell_tags, metadata={"quadrature_degree": 6}
    )
    eps = fem.Constant(domain, default_scalar_type(1))
    applied = ufl.unit_vector(0, dim)

    a = eps * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(METAL)
    a += ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(HOST)
    L = (eps - 1) * ufl.inner(applied, ufl.grad(v)) * dx(METAL)

    domain.topology.create_connectivity(dim - 1, dim)
    wall = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
    grounded = fem.dirichletbc(default_scalar_type(0), wall, V)

    sweep = signlod.Sweep(a, L, {eps: permittivities}, bcs=[grounded])
    E = applied - ufl.grad(u)
    return sweep, sweep.evaluate((eps - 1) * E[0] * dx(METAL))


# %% [markdown]
# ## The near field
#
# `sweep.u(i)` is the potential at the wavelength with the index `i`, as an ordinary `Function`.
# For the picture we sample $|E|$ on a grid of pixels in the plane $z = 0$.

# %%
pixel_x = np.linspace(-30, 30, 241)
pixel_y = np.linspace(-20, 20, 161)


def near_field(potential: fem.Function) -> np.ndarray:
    """Return |E| on the grid of pixels, on every rank."""
    domain = potential.function_space.mesh
    dim = domain.topology.dim
    E = fem.Function(fem.functionspace(domain, ("DG", 2, (dim,))))
    formula = ufl.unit_vector(0, dim) - ufl.grad(potential)
    E.interpolate(fem.Expression(formula, E.function_space.element.interpolation_points))

    x, y = np.meshgrid(pixel_x, pixel_y)
    points = np.column_stack([x.ravel(), y.ravel(), np.zeros(x.size)])
    candidates = geometry.compute_collisions_points(geometry.bb_tree(domain, dim), points)
    cells = geometry.compute_colliding_cells(domain, candidates, points)
    on_this_rank = np.diff(cells.offsets) > 0
    first_cells = cells.array[cells.offsets[:-1][on_this_rank]]

    strength = np.zeros(len(points))
    strength[on_this_rank] = np.linalg.norm(E.eval(points[on_this_rank], first_cells), axis=-1)
    comm.Allreduce(MPI.IN_PLACE, strength, MPI.MAX)
    return strength.reshape(x.shape)


# %% [markdown]
# ## Three spectra
#
# The absorption cross section is $k \operatorname{Im} \alpha$, where $k$ is the wave number in the
# host. For a wire it is a length, and for a sphere an area. Dividing it by the geometric cross
# section, the particles' `shadow`, gives the absorption efficiency.


# %%
class Spectrum(NamedTuple):
    """The results for one arrangement of particles."""

    polarizability: np.ndarray
    efficiency: np.ndarray
    peak: int  # the index of the wavelength with the largest polarizability
    near_field: np.ndarray  # at that wavelength


def spectrum(meshed: MeshData, metal: np.ndarray, host: float, shadow: float) -> Spectrum:
    """Solve for all wavelengths, given the permittivities of the metal and of the host."""
    sweep, polarizability = polarize(meshed, metal / host)
    k = 2 * np.pi * np.sqrt(host) / wavelengths
    peak = int(polarizability.imag.argmax())
    efficiency = k * polarizability.imag / shadow
    return Spectrum(polarizability, efficiency, peak, near_field(sweep.u(peak)))


GAP = 2.0
offset = RADIUS + GAP / 2
wire = mesh_particles(2, [0], cell_size=1.5, wall=200 * RADIUS)
dimer = mesh_particles(2, [-offset, offset], cell_size=1.0, wall=200 * RADIUS)
sphere = mesh_particles(3, [0], cell_size=3.5, wall=20 * RADIUS)

spectra = {
    "silver wire": spectrum(wire, silver, host=1, shadow=2 * RADIUS),
    "silver dimer": spectrum(dimer, silver, host=1, shadow=4 * RADIUS),
    "gold sphere in water": spectrum(sphere, gold, host=WATER, shadow=np.pi * RADIUS**2),
}

# %% [markdown]
# ## The picture
#
# One wire has a single plasmon, where $\varepsilon = -1$. In the dimer it splits into a series of
# plasmons at longer wavelengths, whose field is concentrated in the gap. The sphere's plasmon is
# near $\varepsilon = -2$, and the larger loss of gold makes it broad.
#
# ![Absorption spectra and near fields](../docs/images/photonics-nanoparticles.png)

# %%
if comm.rank == 0:
    output = Path("output")
    output.mkdir(exist_ok=True)
    figure, axes = plt.subplots(2, 3, figsize=(12, 5.6), layout="constrained")
    for (name, result), (above, below) in zip(spectra.items(), axes.T, strict=True):
        peak_wavelength = wavelengths[result.peak]
        print(
            f"{name}: plasmon at {peak_wavelength:.0f} nm, "
            f"absorption efficiency {result.efficiency[result.peak]:.2f}"
        )
        np.savez(output / name.replace(" ", "_"), wavelengths=wavelengths, **result._asdict())

        above.plot(wavelengths, result.efficiency)
        above.set(title=name, xlabel="wavelength (nm)", ylabel="absorption efficiency")
        colours = below.pcolormesh(pixel_x, pixel_y, result.near_field, cmap="inferno", vmin=0)
        below.set(xlabel="x (nm)", ylabel="y (nm)", aspect="equal")
        figure.colorbar(colours, label=f"|E| at {peak_wavelength:.0f} nm")
    figure.savefig(output / "photonics-nanoparticles.png", dpi=90)
    print(f"The picture and the spectra are in {output}/.")
