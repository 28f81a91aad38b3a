# %% [markdown]
# # A body of revolution: two gold spheres, one nanometre apart
#
# If a structure is the same at every angle about an axis, Maxwell's equations separate into one
# problem in 2D for each azimuthal order. A few orders are enough, so even a very narrow gap is
# cheap to resolve. This tutorial computes the spectra of a gold dimer, and the field in its gap.
#
# Run it with `python demo_dimer.py`, or under `mpirun`. Lengths are in nanometres.

# %%
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import MeshData, model_to_mesh

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A wave needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD
gold = RefractiveIndexMaterial("main", "Au", "Johnson")

# %% [markdown]
# ## The mesh
#
# The mesh is half a disc in the coordinates $(\rho, z)$, with a perfectly matched layer (PML)
# around the air. The cells are smallest at the origin, which is the middle of the gap.

# %%
PML_RADIUS = 200.0
PML_WIDTH = 400.0
METAL = 1
AIR = 2
PML = 3


def mesh_spheres(centres: list[float], radius: float) -> MeshData:
    """Mesh spheres with these centres on the axis, in curved cells."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        outer = PML_RADIUS + PML_WIDTH

        def add_half_disc(z: float, radius: float) -> tuple[int, int]:
            right = shapes.addRectangle(0, -outer, 0, outer, 2 * outer)
            disc = shapes.addDisk(0, z, 0, radius, radius)
            return shapes.intersect([(2, disc)], [(2, right)])[0][0]

        discs = [add_half_disc(0, outer), add_half_disc(0, PML_RADIUS)]
        discs += [add_half_disc(z, radius) for z in centres]
        _, (everything, in_air, *in_spheres) = shapes.fragment(discs, [])
        shapes.synchronize()
        metal = {piece for pieces in in_spheres for piece in pieces}
        regions = {METAL: metal, AIR: set(in_air) - metal, PML: set(everything) - set(in_air)}
        for tag, pieces in regions.items():
            gmsh.model.addPhysicalGroup(2, [piece for _, piece in pieces], tag)

        def size_at(dim: int, tag: int, rho: float, z: float, _: float, default: float) -> float:
            to_surface = min(abs(np.hypot(rho, z - centre) - radius) for centre in centres)
            return min(0.1 + 0.25 * np.hypot(rho, z), radius / 6 + 0.4 * to_surface, 70)

        gmsh.model.mesh.setSizeCallback(size_at)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(2)
    meshed = model_to_mesh(gmsh.model, comm, rank=0, gdim=2)
    gmsh.finalize()
    return meshed


# %% [markdown]
# ## The equation of one order
#
# The scattered field of the order $m$, in the components $(\rho, \varphi, z)$, is
# $(u_\rho, \, i w / \rho, \, u_z) \, e^{im\varphi}$. Its part $u$ in the plane takes edge elements,
# and $w$ takes Lagrange elements. With
# $q = (m u_z - \partial_z w, \; \partial_\rho w - m u_\rho) / \rho$, the weak form of Maxwell's
# equations is the sesquilinear form of the energy
#
# $$
# \int \left( |q|^2 + |\nabla \times u|^2
# - k^2 \varepsilon \left( |u|^2 + |w / \rho|^2 \right) \right) \rho \, d\rho \, dz .
# $$
#
# On the axis $w$ is zero, and so is $u_z$ unless $m = 0$. We impose these as Dirichlet conditions
# on the subspaces of the mixed element.
#
# The incident wave travels at right angles to the axis, with its electric field along the axis. Its
# part of order $m$ is $e_z \, i^m J_m(k\rho)$, and the orders $m$ and $-m$ absorb and scatter
# alike. The cross sections and the PML are the same as for [the sphere in 3D](demo_sphere.py).

# %%
PML_SHIFT = 800j  # the complex shift of the radius at the far end of the layer


def solve_order(
    meshed: MeshData, order: int, wavelengths: np.ndarray, permittivities: np.ndarray
) -> dict[str, np.ndarray]:
    """Return one order's part of the cross sections, and of E_z at the origin."""
    domain = meshed.mesh
    parts = [element("N1curl", "triangle", 3), element("Lagrange", "triangle", 3)]
    V = fem.functionspace(domain, mixed_element(parts))
    u, w = ufl.TrialFunctions(V)
    v, t = ufl.TestFunctions(V)
    dx = ufl.Measure(
        "dx", domain, subdomain_data=meshed.cell_tags, metadata={"quadrature_degree": 7}
    )
    k, eps, m = (fem.Constant(domain, default_scalar_type(value)) for value in (1, 1, order))
    x = ufl.SpatialCoordinate(domain)
    rho = x[0]
    incident = ufl.as_vector([0, 1j**order * ufl.bessel_J(order, ufl.real(k) * rho)])

    r = ufl.sqrt(ufl.dot(x, x))
    depth = ufl.max_value(ufl.real(r) - PML_RADIUS, 0) / PML_WIDTH
    stretch = 1 + 2 * PML_SHIFT * depth / PML_WIDTH
    along_r = (1 + PML_SHIFT * depth**2 / r) ** 2 / stretch
    radial_part = ufl.outer(x / r, x / r)
    Lambda = along_r * radial_part + stretch * (ufl.Identity(2) - radial_part)

    q_trial, q_test = (ufl.perp(ufl.grad(s) - m * p) / rho for p, s in [(u, w), (v, t)])
    curls = ufl.inner(ufl.inv(Lambda) * q_trial, q_test)
    curls += ufl.inner(ufl.curl(u), ufl.curl(v)) / stretch
    fields = ufl.inner(Lambda * u, v) + stretch * ufl.inner(w, t) / rho**2
    a = (curls - k**2 * fields) * rho * dx - k**2 * (eps - 1) * fields * rho * dx(METAL)
    L = k**2 * (eps - 1) * ufl.inner(incident, v) * rho * dx(METAL)

    axis = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-6)
    bcs = []
    for subspace in [V.sub(0), V.sub(1)] if order else [V.sub(1)]:
        zero = fem.Function(subspace.collapse()[0])
        dofs = fem.locate_dofs_topological((subspace, zero.function_space), 1, axis)
        bcs.append(fem.dirichletbc(zero, dofs, subspace))

    sweep = signlod.Sweep(a, L, {k: 2 * np.pi / wavelengths, eps: permittivities}, bcs=bcs)
    intensity = ufl.inner(incident + u, incident + v) + ufl.inner(w, t) / rho**2
    forward = ufl.inner(incident + u, incident)
    absorption = sweep.evaluate(2 * np.pi * k * eps * intensity * rho * dx(METAL)).imag
    extinction = sweep.evaluate(2 * np.pi * k * (eps - 1) * forward * rho * dx(METAL)).imag
    scattered_z = sweep.sample([(0, 0)])[:, 0, 1]  # by (wavelength, point, component)
    field = (order == 0) + scattered_z
    return {"absorption": absorption, "scattering": extinction - absorption, "field": field}


def spectra(
    meshed: MeshData, wavelengths: np.ndarray, permittivities: np.ndarray, highest: int = 2
) -> dict[str, np.ndarray]:
    """Add up the orders from -highest to highest."""
    first, *others = (
        solve_order(meshed, order, wavelengths, permittivities) for order in range(highest + 1)
    )
    return {name: first[name] + 2 * sum(other[name] for other in others) for name in first}


RADIUS = 40.0
GAP = 1.0
dimer = mesh_spheres([-RADIUS - GAP / 2, RADIUS + GAP / 2], RADIUS)
wavelengths = np.linspace(450, 800, 141)
results = spectra(dimer, wavelengths, gold.get_epsilon(wavelengths))

# %% [markdown]
# ## The picture
#
# The plasmon of one sphere is near 520 nm. The gap moves it far to the red, and concentrates its
# field. In a gap as narrow as this, a real metal would also show a nonlocal response.
#
# ![The cross sections of the dimer, and the field in its gap](../docs/images/photonics-dimer.png)

# %%
if comm.rank == 0:
    enhancement = np.abs(results["field"]) ** 2
    peak = enhancement.argmax()
    print(f"|E|² in the gap peaks at {wavelengths[peak]:.0f} nm, with {enhancement[peak]:.3g}.")
    output = Path("output")
    output.mkdir(exist_ok=True)
    np.savez(output / "dimer", wavelengths=wavelengths, **results)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for name in ("absorption", "scattering"):
        left.plot(wavelengths, results[name], label=name)
    left.set(xlabel="wavelength (nm)", ylabel="cross section (nm²)")
    left.legend()
    right.semilogy(wavelengths, enhancement, color="C3")
    right.set(xlabel="wavelength (nm)", ylabel="|E / E₀|² in the middle of the gap")
    figure.savefig(output / "photonics-dimer.png", dpi=90)
    print(f"The picture and the spectra are in {output}/.")
