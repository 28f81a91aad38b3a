# %% [markdown]
# # Scattering from a metal wire and a metal grating
#
# A wire that is not small compared with the wavelength scatters light as well as absorbing it. This
# tutorial computes both spectra for a gold wire, and compares them with the Mie series. It then
# lines up such wires to form a grating, and computes its diffraction orders at oblique incidence.
#
# Run it with `python demo_scattering.py`, or under `mpirun`. Lengths are in nanometres.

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
from scipy.special import h1vp, hankel1, jv, jvp

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A wave needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD
gold = RefractiveIndexMaterial("main", "Au", "Johnson")

# %% [markdown]
# ## The equation
#
# The wires run along $z$, and so does the magnetic field $H$. This is the polarization that
# excites plasmons. With the time dependence $e^{-i\omega t}$ and the vacuum wave number $k$,
#
# $$ -\nabla \cdot \left( \varepsilon^{-1} \nabla H \right) - k^2 H = 0. $$
#
# We split $H = H_\text{in} + u$ into the incident plane wave and the scattered field. The plane
# wave solves the equation in air, so the source of $u$ lies in the wire:
#
# $$
# \int \varepsilon^{-1} \nabla u \cdot \nabla \bar v - k^2 u \bar v
# = \int_\text{wire} \left( 1 - \varepsilon^{-1} \right) \nabla H_\text{in} \cdot \nabla \bar v.
# $$
#
# The scattered field must leave the domain. A perfectly matched layer (PML) absorbs it, by giving
# the outward coordinate an imaginary part that grows with the depth in the layer.

# %%
PML_WIDTH = 400.0
PML_SHIFT = 800.0  # the imaginary part of the coordinate at the far end of the layer


def pml_stretch(depth: ufl.core.expr.Expr) -> tuple[ufl.core.expr.Expr, ufl.core.expr.Expr]:
    """Return what the PML adds to a coordinate, and the derivative of the new coordinate."""
    shift = 1j * PML_SHIFT * (depth / PML_WIDTH) ** 2
    derivative = 1 + 2j * PML_SHIFT * depth / PML_WIDTH**2
    return shift, derivative


# %% [markdown]
# ## One wire
#
# The mesh consists of rings: the wire, the air and the PML. The wire may itself have several
# layers, such as a core and a shell. The rings are tagged 1, 2, ... from the inside.

# %%
PML_RADIUS = 200.0  # where the air ends


def mesh_rings(radii: list[float]) -> MeshData:
    """Mesh concentric rings with these outer radii, in curved cells that grow outwards."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        discs = [(2, gmsh.model.occ.addDisk(0, 0, 0, radius, radius)) for radius in radii]
        _, pieces_of_discs = gmsh.model.occ.fragment(discs, [])
        gmsh.model.occ.synchronize()
        inside = set()
        for tag, pieces in enumerate(pieces_of_discs, start=1):
            gmsh.model.addPhysicalGroup(2, [ring for _, ring in set(pieces) - inside], tag)
            inside = set(pieces)
        gmsh.model.mesh.setSizeCallback(
            lambda dim, tag, x, y, z, default: np.clip(0.13 * np.hypot(x, y), 6, 35)
        )
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    rings = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
    gmsh.finalize()
    return rings


# %% [markdown]
# Both $k$ and $\varepsilon$ are `Constant`s, and `Sweep` varies them together. In the PML the
# radius $r$ becomes $\tilde r$, which turns the coefficient into a tensor.
#
# The cross sections are integrals of the field. The absorption is the loss in the wire,
# $-k^{-1} \int \operatorname{Im}(\varepsilon^{-1}) |\nabla H|^2$. The scattering is the power
# $k^{-1} \operatorname{Im} \oint \bar u \, \partial_r u$ through a circle, which we average over
# all circles in the air. In a form that is given to `evaluate`, both `u` and `v` stand for the
# solution, and `v` is conjugated.


# %%
def scatter(
    layers: dict[float, np.ndarray], wavelengths: np.ndarray
) -> tuple[signlod.Sweep, dict[str, np.ndarray]]:
    """Return the scattered fields and the cross sections of a wire, in nm.

    `layers` gives the outer radius and the permittivities of each layer, from the inside.
    """
    rings = mesh_rings([*layers, PML_RADIUS, PML_RADIUS + PML_WIDTH])
    domain = rings.mesh
    dx = ufl.Measure(
        "dx", domain, subdomain_data=rings.cell_tags, metadata={"quadrature_degree": 4}
    )
    in_air = dx(len(layers) + 1)
    in_pml = dx(len(layers) + 2)

    V = fem.functionspace(domain, ("Lagrange", 2))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    k = fem.Constant(domain, default_scalar_type(1))
    values = {k: 2 * np.pi / wavelengths}
    x = ufl.SpatialCoordinate(domain)
    incident = ufl.exp(1j * k * x[0])

    def helmholtz(sigma: ufl.core.expr.Expr, density: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) - k**2 * density * ufl.inner(u, v)

    r = ufl.sqrt(x[0] ** 2 + x[1] ** 2)
    shift, radial_stretch = pml_stretch(r - PML_RADIUS)
    angular_stretch = (r + shift) / r
    radial_part = ufl.outer(x / r, x / r)
    angular_part = ufl.Identity(2) - radial_part
    ratio = angular_stretch / radial_stretch
    pml_tensor = ratio * radial_part + angular_part / ratio

    a = helmholtz(1, 1) * in_air
    a += helmholtz(pml_tensor, radial_stretch * angular_stretch) * in_pml
    L = 0
    loss = 0
    for tag, permittivities in enumerate(layers.values(), start=1):
        eps = fem.Constant(domain, default_scalar_type(1))
        values[eps] = permittivities
        a += helmholtz(1 / eps, 1) * dx(tag)
        L += (1 - 1 / eps) * ufl.inner(ufl.grad(incident), ufl.grad(v)) * dx(tag)
        loss -= ufl.inner(ufl.grad(incident + u), ufl.grad(incident + v)) / (k * eps) * dx(tag)

    sweep = signlod.Sweep(a, L, values)

    air_width = PML_RADIUS - max(layers)
    outflow = ufl.inner(ufl.dot(ufl.grad(u), x / r), v) / (k * air_width) * in_air
    return sweep, {
        "scattering": sweep.evaluate(outflow).imag,
        "absorption": sweep.evaluate(loss).imag,
    }


WIRE_RADIUS = 50.0
wire_wavelengths = np.linspace(400, 800, 81)
wire_permittivities = gold.get_epsilon(wire_wavelengths)
wire_sweep, cross_sections = scatter({WIRE_RADIUS: wire_permittivities}, wire_wavelengths)
efficiencies = {name: values / (2 * WIRE_RADIUS) for name, values in cross_sections.items()}

# %% [markdown]
# ## The Mie series
#
# A round wire of radius $R$ has an exact solution. With $x = kR$ and $m = \sqrt\varepsilon$, the
# outgoing wave of order $n$ has the coefficient
#
# $$
# a_n = \frac{m J_n(mx) J_n'(x) - J_n'(mx) J_n(x)}{m J_n(mx) H_n'(x) - J_n'(mx) H_n(x)}.
# $$
#
# The efficiency, which is the cross section divided by the diameter, is $\frac2x \sum |a_n|^2$ for
# scattering, and $\frac2x \sum \operatorname{Re} a_n$ for scattering and absorption together.


# %%
def mie_efficiencies(x: np.ndarray, m: np.ndarray) -> dict[str, np.ndarray]:
    """Return the exact efficiencies for these size parameters and refractive indices."""
    n = np.arange(-10, 11)[:, None]
    numerator = m * jv(n, m * x) * jvp(n, x) - jvp(n, m * x) * jv(n, x)
    denominator = m * jv(n, m * x) * h1vp(n, x) - jvp(n, m * x) * hankel1(n, x)
    a_n = numerator / denominator
    scattering = 2 / x * np.sum(np.abs(a_n) ** 2, axis=0)
    extinction = 2 / x * np.sum(a_n.real, axis=0)
    return {"scattering": scattering, "absorption": extinction - scattering}


mie = mie_efficiencies(2 * np.pi * WIRE_RADIUS / wire_wavelengths, np.sqrt(wire_permittivities))

# %% [markdown]
# ## A grating
#
# Thicker wires now repeat along $x$, and the light comes from above at an angle $\theta$. We mesh
# one period, with a PML at the top and at the bottom. The left and the right side must have
# matching vertices, which gmsh's `setPeriodic` provides.

# %%
PERIOD = 600.0
GRATING_RADIUS = 120.0
ANGLE = np.radians(30)
# The layers of the cell, with the heights between which they lie. The wire is in the middle one.
WIRE, BOTTOM_PML, BELOW, MIDDLE, ABOVE, TOP_PML = range(1, 7)
AIR_HEIGHT = 400.0
LAYERS = {
    BOTTOM_PML: (-AIR_HEIGHT - PML_WIDTH, -AIR_HEIGHT),
    BELOW: (-AIR_HEIGHT, -AIR_HEIGHT / 2),
    MIDDLE: (-AIR_HEIGHT / 2, AIR_HEIGHT / 2),
    ABOVE: (AIR_HEIGHT / 2, AIR_HEIGHT),
    TOP_PML: (AIR_HEIGHT, AIR_HEIGHT + PML_WIDTH),
}


def mesh_period() -> MeshData:
    """Mesh one period of the grating, with the wire at the origin."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        wire = (2, shapes.addDisk(0, 0, 0, GRATING_RADIUS, GRATING_RADIUS))
        strips = [
            (2, shapes.addRectangle(-PERIOD / 2, bottom, 0, PERIOD, top - bottom))
            for bottom, top in LAYERS.values()
        ]
        _, (metal, *pieces_of_strips) = shapes.fragment([wire], strips)
        shapes.synchronize()
        gmsh.model.addPhysicalGroup(2, [piece for _, piece in metal], WIRE)
        for tag, pieces in zip(LAYERS, pieces_of_strips, strict=True):
            gmsh.model.addPhysicalGroup(2, [piece for _, piece in set(pieces) - set(metal)], tag)

        def edge(x: float, bottom: float, top: float) -> list[int]:
            found = gmsh.model.getEntitiesInBoundingBox(x - 1, bottom - 1, -1, x + 1, top + 1, 1, 1)
            return [curve for _, curve in found]

        translation = np.eye(4)
        translation[0, 3] = PERIOD
        for heights in LAYERS.values():
            left = edge(-PERIOD / 2, *heights)
            right = edge(PERIOD / 2, *heights)
            gmsh.model.mesh.setPeriodic(1, right, left, translation.ravel())

        def size_at(dim: int, tag: int, x: float, y: float, z: float, default: float) -> float:
            return min(10 + 0.2 * abs(np.hypot(x, y) - GRATING_RADIUS), 30)

        gmsh.model.mesh.setSizeCallback(size_at)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    period = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
    gmsh.finalize()
    return period


# %% [markdown]
# From one period to the next the field gains the phase of the incident wave. So we write it as
# $e^{i k_x x}$ times a periodic envelope, with $k_x = k \sin\theta$. The envelope solves the same
# equation with $\nabla + i k_x e_x$ in place of $\nabla$. From here on `u` is the envelope of the
# scattered field, and `periodic=` joins the two sides.

# %%
period = mesh_period()
domain = period.mesh
dx = ufl.Measure("dx", domain, subdomain_data=period.cell_tags, metadata={"quadrature_degree": 4})
V = fem.functionspace(domain, ("Lagrange", 2))
u = ufl.TrialFunction(V)
v = ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(domain)
k = fem.Constant(domain, default_scalar_type(1))
eps = fem.Constant(domain, default_scalar_type(1))
k_x = k * np.sin(ANGLE)
k_y = k * np.cos(ANGLE)
incident = ufl.exp(-1j * k_y * y)


def bloch_grad(envelope: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """Return the envelope of the gradient of a field."""
    return ufl.grad(envelope) + 1j * k_x * envelope * ufl.unit_vector(0, 2)


_, stretch = pml_stretch(abs(y) - AIR_HEIGHT)
pml_tensor = ufl.as_matrix([[stretch, 0], [0, 1 / stretch]])
in_air = dx((BELOW, MIDDLE, ABOVE))
in_pml = dx((BOTTOM_PML, TOP_PML))
mass = k**2 * ufl.inner(u, v)

a = (ufl.inner(bloch_grad(u), bloch_grad(v)) / eps - mass) * dx(WIRE)
a += (ufl.inner(bloch_grad(u), bloch_grad(v)) - mass) * in_air
a += (ufl.inner(pml_tensor * bloch_grad(u), bloch_grad(v)) - stretch * mass) * in_pml
L = (1 - 1 / eps) * ufl.inner(bloch_grad(incident), bloch_grad(v)) * dx(WIRE)

grating_wavelengths = np.linspace(500, 800, 61)
values = {k: 2 * np.pi / grating_wavelengths, eps: gold.get_epsilon(grating_wavelengths)}
grating_sweep = signlod.Sweep(a, L, values, periodic=[(PERIOD, 0)])

# %% [markdown]
# Away from the wires the field is a sum of plane waves, the diffraction orders. The order $m$ has
# the wave numbers $k_x + 2\pi m / \text{period}$ along the grating and $\beta_m$ across it. Here
# only the orders 0 and -1 propagate. We find the amplitude of each by projecting the field onto
# it, in the air above or below. It carries the fraction $|\text{amplitude}|^2 \beta_m / k_y$ of
# the incident power.
#
# The absorption comes from the loss in the metal. It is computed independently of the orders, so we
# can check that all fractions add up to 1. The sum is wrong if the PML reflects, or if an order has
# been forgotten.

# %%
ORDERS = [0, -1]


def power_in_order(order: int, field: ufl.core.expr.Expr, layer: int) -> np.ndarray:
    """Return the fraction of the power that leaves through a layer of air in one order."""
    lattice_wave_number = 2 * np.pi * order / PERIOD
    beta = ufl.sqrt(k**2 - (k_x + lattice_wave_number) ** 2)
    outgoing_wave = ufl.exp(1j * (lattice_wave_number * x + beta * abs(y)))
    bottom, top = LAYERS[layer]
    area = PERIOD * (top - bottom)
    weighted_amplitude = ufl.sqrt(beta / k_y) * field / outgoing_wave / area * dx(layer)
    return np.abs(grating_sweep.evaluate(weighted_amplitude)) ** 2


fractions = {}
for order in ORDERS:
    fractions[f"reflected, order {order}"] = power_in_order(order, u, ABOVE)
    fractions[f"transmitted, order {order}"] = power_in_order(order, incident + u, BELOW)

loss = -ufl.inner(bloch_grad(incident + u), bloch_grad(incident + v)) / eps
fractions["absorbed"] = grating_sweep.evaluate(loss / (k_y * PERIOD) * dx(WIRE)).imag
balance = sum(fractions.values())

# %% [markdown]
# ## The picture
#
# The wire's plasmon is near 520 nm. At shorter wavelengths the interband transitions of gold
# absorb. At longer ones the grating loses little, and divides the power among its orders. The
# scattered fields on the right die out in the PML, beyond the dashed lines. To draw them we use
# `sweep.sample`, which returns the field at any points, with a row for each wavelength.
#
# ![Spectra and fields of the wire and the grating](../docs/images/photonics-scattering.png)


# %%
def draw_field(
    axes: plt.Axes, x: np.ndarray, y: np.ndarray, field: np.ndarray, wavelength: float
) -> None:
    """Draw the real part of a field on a grid of points."""
    limit = np.abs(field.real).max()
    colours = axes.pcolormesh(x, y, field.real, shading="gouraud", cmap="RdBu_r")
    colours.set_clim(-limit, limit)
    axes.figure.colorbar(colours, label=f"scattered Re H at {wavelength:.0f} nm")
    axes.set(xlabel="x (nm)", ylabel="y (nm)", aspect="equal")


def sample_grid(sweep: signlod.Sweep, i: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the i-th field of a sweep on a grid of points, on every rank."""
    return sweep.sample(np.column_stack([x.ravel(), y.ravel()]))[i].reshape(x.shape)


# The wire, on a polar grid that ends just inside the mesh.
peak = int(efficiencies["scattering"].argmax())
radii, angles = np.meshgrid(np.arange(0, PML_RADIUS + PML_WIDTH, 5), np.linspace(0, 2 * np.pi, 121))
wire_grid = radii * np.cos(angles), radii * np.sin(angles)
wire_field = sample_grid(wire_sweep, peak, *wire_grid)

# Three periods of the grating: the envelope repeats, and the Bloch phase turns it into the field.
shown = len(grating_wavelengths) // 2
top = AIR_HEIGHT + PML_WIDTH
grid_x, grid_y = np.meshgrid(PERIOD * np.linspace(-1.5, 1.5, 181), np.linspace(-top, top, 161))
envelope = sample_grid(grating_sweep, shown, (grid_x + PERIOD / 2) % PERIOD - PERIOD / 2, grid_y)
grating_field = np.exp(1j * values[k][shown] * np.sin(ANGLE) * grid_x) * envelope

if comm.rank == 0:
    output = Path("output")
    output.mkdir(exist_ok=True)
    np.savez(output / "gold_wire", wavelengths=wire_wavelengths, **efficiencies)
    np.savez(output / "gold_grating", wavelengths=grating_wavelengths, **fractions)

    figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    (wire_spectra, wire_map), (grating_spectra, grating_map) = axes
    for name, efficiency in efficiencies.items():
        error = np.abs(efficiency / mie[name] - 1).max()
        print(f"wire: the {name} is within {error:.3%} of the Mie series")
        wire_spectra.plot(wire_wavelengths, efficiency, label=name)
        (dots,) = wire_spectra.plot(wire_wavelengths[::4], mie[name][::4], "k.")
    dots.set_label("Mie series")
    wire_spectra.set(title="gold wire", xlabel="wavelength (nm)", ylabel="efficiency")
    wire_spectra.legend()
    draw_field(wire_map, *wire_grid, wire_field, wire_wavelengths[peak])
    wire_map.add_patch(plt.Circle((0, 0), WIRE_RADIUS, fill=False))
    wire_map.add_patch(plt.Circle((0, 0), PML_RADIUS, fill=False, linestyle="--"))

    imbalance = np.abs(balance - 1).max()
    print(f"grating: reflection, transmission and absorption add up to 1 within {imbalance:.3%}")
    for name, fraction in fractions.items():
        grating_spectra.plot(grating_wavelengths, fraction, label=name)
    grating_spectra.plot(grating_wavelengths, balance, "k", label="sum")
    grating_spectra.set(title="gold grating", xlabel="wavelength (nm)", ylabel="fraction of power")
    grating_spectra.legend(ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0.93))
    draw_field(grating_map, grid_x, grid_y, grating_field, grating_wavelengths[shown])
    for centre in (-PERIOD, 0, PERIOD):
        grating_map.add_patch(plt.Circle((centre, 0), GRATING_RADIUS, fill=False))
    for height in (-AIR_HEIGHT, AIR_HEIGHT):
        grating_map.axhline(height, color="k", linestyle="--", linewidth=1)

    figure.savefig(output / "photonics-scattering.png", dpi=90)
    print(f"The picture and the spectra are in {output}/.")
