# %% [markdown]
# # A metasurface at oblique incidence
#
# A surface that repeats in two directions needs only one unit cell, with `periodic` for its sides.
# This tutorial computes the reflection, the transmission and the absorption of a square lattice of
# gold spheres that lie just under the surface of glass.
#
# Run it with `python demo_metasurface.py`, or under `mpirun`. Lengths are in nanometres.

# %%
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.io.gmsh import MeshData, model_to_mesh
from ufl.core.expr import Expr

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A wave needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD
gold = RefractiveIndexMaterial("main", "Au", "Johnson")

# %% [markdown]
# ## The mesh
#
# The cell is a stack of layers along $z$. From the top they are a perfectly matched layer (PML),
# the air in which we launch the wave, the glass with the sphere, more glass, and another PML.
# Opposite sides must have the same facets, which gmsh's `setPeriodic` provides.

# %%
METAL = 1
AIR = 2
HOST = 3
BELOW = 4
UPPER_PML = 5
LOWER_PML = 6


class Cell(NamedTuple):
    """The dimensions of a unit cell. The air begins at z = 0."""

    period_x: float
    period_y: float
    air: float
    host: float
    below: float
    pml: float


def mesh_cell(cell: Cell, add_metal: Callable[[], int], size_at: Callable[..., float]) -> MeshData:
    """Mesh a cell in curved tetrahedra. `add_metal` gives gmsh a solid that lies in the host."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        tags = [UPPER_PML, AIR, HOST, BELOW, LOWER_PML]
        heights = np.array([cell.pml, cell.air, cell.host, cell.below, cell.pml])
        bottoms = cell.pml + cell.air - heights.cumsum()
        layers = [
            (3, shapes.addBox(0, 0, bottom, cell.period_x, cell.period_y, height))
            for bottom, height in zip(bottoms, heights, strict=True)
        ]
        _, (*pieces_of_layers, metal) = shapes.fragment(layers, [(3, add_metal())])
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(3, [piece for _, piece in metal], METAL)
        for tag, pieces in zip(tags, pieces_of_layers, strict=True):
            gmsh.model.addPhysicalGroup(3, [piece for _, piece in set(pieces) - set(metal)], tag)

        faces = {face: shapes.getCenterOfMass(2, face) for _, face in gmsh.model.getEntities(2)}
        for shift in ([cell.period_x, 0, 0], [0, cell.period_y, 0]):
            translation = np.eye(4)
            translation[:3, 3] = shift
            for face, image in itertools.permutations(faces, 2):
                if np.allclose(np.add(faces[face], shift), faces[image]):
                    gmsh.model.mesh.setPeriodic(2, [image], [face], translation.ravel())

        gmsh.model.mesh.setSizeCallback(lambda dim, tag, x, y, z, default: size_at(x, y, z))
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
    meshed = model_to_mesh(gmsh.model, comm, rank=0, gdim=3)
    gmsh.finalize()
    return meshed


# %% [markdown]
# ## The equation
#
# The wave comes down at the angle $\theta$, with its electric field in the plane of incidence. All
# fields are $e^{i k_x x}$ times a periodic envelope, with $k_x = k \sin\theta$. For the envelope,
# $\nabla + i k_x e_x$ takes the place of $\nabla$.
#
# We launch the wave with a function $\chi$ that rises from 0 to 1 through the air. The unknown is
# $u = E - \chi E_0$. Here $E_0$ is the incident wave. Above the air $u$ is the reflected field, and
# below the air it is the total field. The source of $u$ is
# $k^2 \chi E_0 - \nabla \times \nabla \times (\chi E_0)$, which we need only in the air. This works
# for any structure underneath.
#
# The amplitude of a diffraction order is the mean over a layer of the field divided by the order's
# phase factor. `evaluate` returns scalars, so we take one component of the field at a time.


# %%
def respond(
    cell: Cell,
    meshed: MeshData,
    angle: float,
    wavelengths: np.ndarray,
    permittivities: dict[int, np.ndarray | complex],
    orders: tuple[int, ...] = (0,),
) -> dict[str, np.ndarray]:
    """Return fractions of the incident power, given ε for METAL, HOST and BELOW."""
    domain = meshed.mesh
    V = fem.functionspace(domain, ("N1curl", 2))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.Measure(
        "dx", domain, subdomain_data=meshed.cell_tags, metadata={"quadrature_degree": 4}
    )
    k = fem.Constant(domain, default_scalar_type(1))
    eps = {tag: fem.Constant(domain, default_scalar_type(1)) for tag in permittivities}
    values = {eps[tag]: np.broadcast_to(permittivities[tag], len(wavelengths)) for tag in eps}
    values[k] = 2 * np.pi / wavelengths
    sin, cos = np.sin(angle), np.cos(angle)
    x, _, z = ufl.SpatialCoordinate(domain)

    def curl(envelope: Expr) -> Expr:
        return ufl.curl(envelope) + 1j * k * sin * ufl.as_vector([0, -envelope[2], envelope[1]])

    def maxwell(eps: Expr, stretch: Expr = 1) -> Expr:
        Lambda = ufl.diag(ufl.as_vector([stretch, stretch, 1 / stretch]))
        inverse = ufl.diag(ufl.as_vector([1 / stretch, 1 / stretch, stretch]))
        return ufl.inner(inverse * curl(u), curl(v)) - k**2 * eps * ufl.inner(Lambda * u, v)

    def pml_stretch(depth: Expr) -> Expr:
        return 1 + (0.5 + 1.5j) * wavelengths.max() * depth / cell.pml**2

    a = maxwell(1) * dx(AIR) + sum(maxwell(eps[tag]) * dx(tag) for tag in eps)
    a += maxwell(1, pml_stretch(z - cell.air)) * dx(UPPER_PML)
    a += maxwell(eps[BELOW], pml_stretch(-z - cell.host - cell.below)) * dx(LOWER_PML)
    incident = ufl.exp(-1j * k * cos * z) * ufl.as_vector([cos, 0, sin])
    chi = 3 * (z / cell.air) ** 2 - 2 * (z / cell.air) ** 3
    L = ufl.inner(k**2 * chi * incident - curl(curl(chi * incident)), v) * dx(AIR)

    lattice = [(cell.period_x, 0, 0), (0, cell.period_y, 0)]
    sweep = signlod.Sweep(a, L, values, periodic=lattice)
    area = cell.period_x * cell.period_y
    loss = k * eps[METAL] * ufl.inner(u, v) / (area * cos) * dx(METAL)
    results = {"absorption": sweep.evaluate(loss).imag}

    component = fem.Constant(domain, np.zeros(3, default_scalar_type))
    grating = fem.Constant(domain, default_scalar_type(0))
    for name, field, tag, eps_there, upwards, height in [
        ("reflection", u - (1 - chi) * incident, AIR, 1, 1, cell.air),
        ("transmission", u, BELOW, eps[BELOW], -1, cell.below),
    ]:
        k_z = ufl.sqrt(eps_there * k**2 - (k * sin + grating) ** 2)
        phase = ufl.exp(1j * grating * x + 1j * upwards * k_z * z)
        weight = ufl.sqrt(ufl.real(k_z) / (k * cos)) / (area * height)
        amplitude = weight * ufl.dot(field, component) / phase * dx(tag)
        for order in orders:
            grating.value = 2 * np.pi * order / cell.period_x
            results[f"{name} {order}"] = 0
            for component.value in np.eye(3):
                results[f"{name} {order}"] += np.abs(sweep.evaluate(amplitude)) ** 2
    return results


# %% [markdown]
# ## The lattice of spheres
#
# The period is so short that only the order 0 leaves the surface.

# %%
RADIUS = 60.0
GLASS = 1.45**2
cell = Cell(period_x=250, period_y=250, air=120, host=200, below=80, pml=250)
centre = np.array([125, 125, -100])


def size_near_sphere(*point: float) -> float:
    """Return the size of the cells, which grows with the distance from the sphere's surface."""
    return min(16 + 0.45 * abs(np.linalg.norm(point - centre) - RADIUS), 80)


meshed = mesh_cell(cell, lambda: gmsh.model.occ.addSphere(*centre, RADIUS), size_near_sphere)
wavelengths = np.linspace(540, 800, 66)
materials = {METAL: gold.get_epsilon(wavelengths), HOST: GLASS, BELOW: GLASS}
powers = respond(cell, meshed, np.radians(30), wavelengths, materials)

# %% [markdown]
# ## The picture
#
# The three fractions of the power are computed independently, so their sum is a check of the mesh
# and the PML.
#
# ![Reflection, transmission and absorption](../docs/images/photonics-metasurface.png)

# %%
if comm.rank == 0:
    total = sum(powers.values())
    print(f"The three fractions add up to 1 within {100 * abs(total - 1).max():.2f} %.")
    output = Path("output")
    output.mkdir(exist_ok=True)
    np.savez(output / "metasurface", wavelengths=wavelengths, **powers)
    figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
    for name, fraction in powers.items():
        axes.plot(wavelengths, fraction, label=name.removesuffix(" 0"))
    axes.plot(wavelengths, total, "k:", label="sum")
    axes.set(xlabel="wavelength (nm)", ylabel="fraction of the incident power")
    axes.legend()
    figure.savefig(output / "photonics-metasurface.png", dpi=90)
    print(f"The picture and the spectra are in {output}/.")
