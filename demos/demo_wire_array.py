# %% [markdown]
# # Finite arrays of silver wires, from a few kinds of tile
#
# A metamaterial often consists of a few kinds of unit cell, repeated many times. A `Tiling` calls
# each such cell a *tile*. It needs one mesh for each *kind* of tile, and never a mesh of the whole
# medium. This tutorial sends a plane wave through a graded array of silver wires with a defect.
# Then it finds the mean absorption of arrays whose wires are drawn at random.
#
# Run it with `python demo_wire_array.py`, or under `mpirun`. Lengths are in nanometres.

# %%
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.io.gmsh import MeshData, model_to_mesh

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A metal needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD

WAVELENGTH = 450.0
PITCH = 150.0
RADII = [20.0, 30.0, 40.0, 50.0]
k = 2 * np.pi / WAVELENGTH
silver = complex(RefractiveIndexMaterial("main", "Ag", "Johnson").get_epsilon(WAVELENGTH))

# %% [markdown]
# ## The meshes
#
# Every kind has its own mesh of the same square, here with a wire in its middle. The meshes must
# match where two tiles meet, so each side of the square gets the same number of cells.

# %%
WIRE = 1
HOST = 2


def mesh_tile(radius: float) -> MeshData:
    """Mesh the square with curved cells that fit a wire."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        square = 2, shapes.addRectangle(0, 0, 0, PITCH, PITCH)
        wire = 2, shapes.addDisk(PITCH / 2, PITCH / 2, 0, radius, radius)
        (host,), _ = shapes.cut([square], [wire], removeTool=False)
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(2, [wire[1]], WIRE)
        gmsh.model.addPhysicalGroup(2, [host[1]], HOST)
        for _, side in gmsh.model.getBoundary([host, wire], oriented=False):
            gmsh.model.mesh.setTransfiniteCurve(side, 11)
        for _, circle in gmsh.model.getBoundary([wire], oriented=False):
            gmsh.model.mesh.setTransfiniteCurve(circle, 33)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    meshed = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
    gmsh.finalize()
    return meshed


# %% [markdown]
# ## The kinds
#
# The magnetic field points along the wires, so $\sigma = 1/\varepsilon$. The incident wave is
# $u_0 = e^{ikx}$, and the scattered field $u$ satisfies
#
# $$
# \int \sigma \nabla u \cdot \nabla \bar v - k^2 u \bar v
# = \int_\text{wires} (1 - \sigma) \nabla u_0 \cdot \nabla \bar v .
# $$
#
# The forms of a kind are written in the coordinates of its own mesh. The phase of the incident wave
# differs from tile to tile, and enters later as the `amplitude` of each tile's load.
#
# A perfectly matched layer (PML) is made of tiles too. They stretch $x$, $y$ or both by $1 + i$.
# The absorption cross section of a wire is
# $-\operatorname{Im} \sigma \int |\nabla (u_0 + u)|^2 / k$.

# %%
forms = []
loads = []
losses = []
waves = []


def add_kind(meshed: MeshData, eps: complex = 1, s_x: complex = 1, s_y: complex = 1) -> int:
    """Add the kind with this permittivity in its wire and these stretches. Return its number."""
    domain = meshed.mesh
    V = fem.functionspace(domain, ("Lagrange", 3))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.Measure(
        "dx", domain, subdomain_data=meshed.cell_tags, metadata={"quadrature_degree": 6}
    )
    sigma = fem.Constant(domain, default_scalar_type(1 / eps))
    stretch = fem.Constant(domain, np.diag([s_y / s_x, s_x / s_y]).astype(complex))
    mass = fem.Constant(domain, default_scalar_type(k**2 * s_x * s_y))
    wave = fem.Function(V)
    wave.interpolate(lambda x: np.exp(1j * k * x[0]))

    diffusion = ufl.inner(stretch * ufl.grad(u), ufl.grad(v))
    forms.append(sigma * diffusion * dx(WIRE) + diffusion * dx(HOST) - mass * ufl.inner(u, v) * dx)
    load = (1 - sigma) * ufl.inner(ufl.grad(wave), ufl.grad(v)) * dx(WIRE)
    loss = -ufl.imag(sigma) / k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(WIRE)
    loads.append(None if eps == 1 else load)
    losses.append(None if eps == 1 else loss)
    waves.append(wave)
    return len(forms) - 1


meshes = [mesh_tile(radius) for radius in RADII]
plain = meshes[-1]
AIR = add_kind(plain)
WIRES = np.array([add_kind(meshed, silver) for meshed in meshes])
PML_X = add_kind(plain, s_x=1 + 1j)
PML_Y = add_kind(plain, s_y=1 + 1j)
PML_XY = add_kind(plain, s_x=1 + 1j, s_y=1 + 1j)

# %% [markdown]
# ## The layout
#
# A *layout* is an array with the number of the kind of each tile. Its first index runs along $x$.
# We put air around the wires, and three tiles of PML around that. By default, the field is zero on
# the outer boundary.

# %%
DEPTH = 3


def surrounded(wires: np.ndarray, margin: int) -> np.ndarray:
    """Return the layout of some wires with `margin` tiles of air around them, and the PML."""
    inner = np.pad(wires, margin, constant_values=AIR)
    layout = np.pad(inner, DEPTH, constant_values=PML_XY)
    layout[:, DEPTH:-DEPTH] = PML_X
    layout[DEPTH:-DEPTH, :] = PML_Y
    layout[DEPTH:-DEPTH, DEPTH:-DEPTH] = inner
    return layout


def illuminate(tiling: signlod.Tiling) -> tuple[signlod.TiledSolution, np.ndarray]:
    """Return the scattered field, and the absorption cross section of each tile."""
    columns, _ = np.indices(tiling.layout.shape)
    solution = tiling.solve(loads, amplitude=np.exp(1j * k * PITCH * columns), rtol=1e-3)
    return solution, solution.evaluate(losses, incident=waves).real


# %% [markdown]
# ## A graded array with a defect
#
# The wires get thicker towards the middle row, and one of them is missing. `sample` gives the field
# at any points of the whole medium, and `solution.u(i, j)` would give it in one tile.

# %%
grading = [0, 0, 1, 1, 2, 2, 3, 3, 3, 2, 2, 1, 1, 0, 0]
graded = np.tile(WIRES[grading], (6, 1))
graded[3, 7] = AIR

tiling = signlod.Tiling(forms, surrounded(graded, margin=5))
solution, absorption = illuminate(tiling)
graded_layout = tiling.layout
summary = f"{tiling}: error {solution.error:.0e}, absorption {absorption.sum():.2f} nm"

pixel_x, pixel_y = (
    PITCH * np.linspace(DEPTH, count - DEPTH, 16 * count) for count in graded_layout.shape
)
x, y = np.meshgrid(pixel_x, pixel_y)
scattered = solution.sample(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
total_field = scattered + np.exp(1j * k * x)

# %% [markdown]
# ## Random arrays
#
# `update` takes a new layout, and keeps all that was computed for the kinds, including the basis
# functions on their faces. So each array of 5 × 5 random wires costs one small solve. All MPI ranks
# must draw the same layouts.

# %%
random = np.random.default_rng(1)
layouts = [surrounded(random.choice(WIRES, (5, 5)), margin=2) for _ in range(20)]
cross_sections = np.zeros(len(layouts))
for i, layout in enumerate(layouts):
    tiling.update(layout)
    cross_sections[i] = illuminate(tiling)[1].sum()
uncertainty = cross_sections.std(ddof=1) / np.sqrt(len(layouts))

# %% [markdown]
# ## The picture
#
# ![The field in the graded array, and the absorption](../docs/images/photonics-wire_array.png)

# %%
if comm.rank == 0:
    print(summary)
    print(f"Random arrays absorb {cross_sections.mean():.2f} ± {uncertainty:.2f} nm on average.")
    output = Path("output")
    output.mkdir(exist_ok=True)
    radii = np.zeros(len(forms))
    radii[WIRES] = RADII
    np.savez(
        output / "wire_array",
        graded=radii[graded_layout],
        absorption=absorption,
        random=radii[np.array(layouts)],
        cross_sections=cross_sections,
    )

    figure, axes = plt.subplots(1, 3, figsize=(12, 4.6), layout="constrained")
    colours = axes[0].pcolormesh(pixel_x, pixel_y, abs(total_field), cmap="inferno", vmin=0)
    axes[0].set(xlabel="x (nm)", ylabel="y (nm)", aspect="equal")
    figure.colorbar(colours, label="|H|, lit from the left")
    of_wires = absorption[DEPTH + 5 : -DEPTH - 5, DEPTH + 5 : -DEPTH - 5]
    colours = axes[1].imshow(of_wires.T, origin="lower")
    axes[1].set(xlabel="column", ylabel="row")
    figure.colorbar(colours, label="absorption cross section (nm)")
    axes[2].hist(cross_sections)
    axes[2].axvline(cross_sections.mean(), color="black", label="mean")
    axes[2].set(xlabel="absorption cross section (nm)", ylabel="random arrays")
    axes[2].legend()
    figure.savefig(output / "photonics-wire_array.png", dpi=90)
    print(f"The picture and the cross sections are in {output}/.")
