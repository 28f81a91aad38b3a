# %% [markdown]
# # A gold sphere, with the full Maxwell equations
#
# A particle that is not small compared with the wavelength needs the full Maxwell equations, which
# we discretize with edge (Nédélec) elements. `Sweep` accepts them like any other element. This
# tutorial computes the absorption and the scattering of a gold sphere in 3D, and compares them with
# Mie's series.
#
# Run it with `python demo_sphere.py`, or under `mpirun`. Lengths are in nanometres.

# %%
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io.gmsh import MeshData, model_to_mesh
from scipy.special import spherical_jn, spherical_yn

import dolfinx_signlod as signlod

if not np.issubdtype(default_scalar_type, np.complexfloating):
    sys.exit("A wave needs the complex build of DOLFINx. `make complex` puts it in .venv-complex.")

from refractiveindex import RefractiveIndexMaterial

comm = MPI.COMM_WORLD
gold = RefractiveIndexMaterial("main", "Au", "Johnson")

# %% [markdown]
# ## The mesh
#
# Air surrounds the sphere, and a perfectly matched layer (PML) surrounds the air. The wave travels
# along $z$ with its electric field along $x$. The planes $x = 0$ and $y = 0$ are then mirror
# planes, and a quarter of the domain is enough.

# %%
RADIUS = 40.0
PML_RADIUS = 100.0
PML_WIDTH = 220.0
METAL = 1
AIR = 2
PML = 3


def mesh_sphere(cell_size: float, quarter: bool = True) -> MeshData:
    """Mesh the sphere, the air and the PML, in curved cells that grow away from the metal."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        shapes = gmsh.model.occ
        angle = np.pi / 2 if quarter else 2 * np.pi
        radii = RADIUS, PML_RADIUS, PML_RADIUS + PML_WIDTH
        balls = [(3, shapes.addSphere(0, 0, 0, radius, angle3=angle)) for radius in radii]
        _, pieces_of_balls = shapes.fragment(balls, [])
        shapes.synchronize()
        inside = set()
        for tag, pieces in zip([METAL, AIR, PML], pieces_of_balls, strict=True):
            gmsh.model.addPhysicalGroup(3, [shell for _, shell in set(pieces) - inside], tag)
            inside = set(pieces)

        def size_at(dim: int, tag: int, x: float, y: float, z: float, default: float) -> float:
            to_surface = abs(np.linalg.norm([x, y, z]) - RADIUS)
            return cell_size * min(1 + to_surface / 30, 7)

        gmsh.model.mesh.setSizeCallback(size_at)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(2)
    meshed = model_to_mesh(gmsh.model, comm, rank=0, gdim=3)
    gmsh.finalize()
    return meshed


# %% [markdown]
# ## The equation
#
# The incident wave is $E_0 = e_x e^{ikz}$, with the time dependence $e^{-i\omega t}$. The scattered
# field $u$ has its source in the metal:
#
# $$
# \int \nabla \times u \cdot \nabla \times \bar v - k^2 \varepsilon \, u \cdot \bar v
# = k^2 \int_\text{metal} (\varepsilon - 1) E_0 \cdot \bar v .
# $$
#
# The PML gives the radius a complex value $\tilde r$. That makes it a material whose permittivity
# and permeability are both the tensor `Lambda` in the code below. The stretch does not depend on
# $k$, so the matrix is a sum of only three terms, and the sweep has to assemble only these three.
#
# The tangential field is zero on the mirror plane $x = 0$. The other mirror plane and the outer
# wall keep the natural condition.
#
# The absorption cross section is $k \operatorname{Im} \varepsilon \int |E|^2$. By the optical
# theorem, absorption and scattering add up to $k \operatorname{Im} \int (\varepsilon - 1) E \cdot
# \bar E_0$, which is the far field in the forward direction.

# %%
PML_SHIFT = 330j  # the complex shift of the radius at the far end of the layer


class Scattering:
    """The forms on a mesh of the sphere, with the Constants `k` and `eps`."""

    def __init__(self, meshed: MeshData) -> None:
        domain = meshed.mesh
        V = fem.functionspace(domain, ("N1curl", 2))
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        dx = ufl.Measure(
            "dx", domain, subdomain_data=meshed.cell_tags, metadata={"quadrature_degree": 4}
        )
        self.k = k = fem.Constant(domain, default_scalar_type(1))
        self.eps = eps = fem.Constant(domain, default_scalar_type(1))
        x = ufl.SpatialCoordinate(domain)
        incident = ufl.as_vector([ufl.exp(1j * k * x[2]), 0, 0])

        r = ufl.sqrt(ufl.dot(x, x))
        depth = (r - PML_RADIUS) / PML_WIDTH
        radial_stretch = 1 + 2 * PML_SHIFT * depth / PML_WIDTH
        angular_stretch = 1 + PML_SHIFT * depth**2 / r
        along_r = angular_stretch**2 / radial_stretch
        radial_part = ufl.outer(x / r, x / r)
        angular_part = ufl.Identity(3) - radial_part
        Lambda = along_r * radial_part + radial_stretch * angular_part
        inverse = radial_part / along_r + angular_part / radial_stretch

        def maxwell(over_mu: ufl.core.expr.Expr, eps: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
            return ufl.inner(over_mu * ufl.curl(u), ufl.curl(v)) - k**2 * ufl.inner(eps * u, v)

        self.a = maxwell(1, eps) * dx(METAL) + maxwell(1, 1) * dx(AIR)
        self.a += maxwell(inverse, Lambda) * dx(PML)
        self.L = k**2 * (eps - 1) * ufl.inner(incident, v) * dx(METAL)
        mirror = mesh.locate_entities_boundary(domain, 2, lambda x: abs(x[0]) < 1e-6)
        self.bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 2, mirror))]
        self.absorption = k * eps * ufl.inner(incident + u, incident + v) * dx(METAL)
        self.extinction = k * (eps - 1) * ufl.inner(incident + u, incident) * dx(METAL)

    def sweep(self, wavelengths: np.ndarray) -> signlod.Sweep:
        """Return the scattered fields of a gold sphere."""
        values = {self.k: 2 * np.pi / wavelengths, self.eps: gold.get_epsilon(wavelengths)}
        return signlod.Sweep(self.a, self.L, values, bcs=self.bcs)

    def cross_sections(self, sweep: signlod.Sweep) -> dict[str, np.ndarray]:
        """Return the cross sections of the meshed part of the sphere."""
        absorption = sweep.evaluate(self.absorption).imag
        extinction = sweep.evaluate(self.extinction).imag
        return {"absorption": absorption, "scattering": extinction - absorption}


wavelengths = np.linspace(400, 800, 100)
problem = Scattering(mesh_sphere(cell_size=9.5))
sweep = problem.sweep(wavelengths)
shadow = np.pi * RADIUS**2
efficiencies = {name: 4 * part / shadow for name, part in problem.cross_sections(sweep).items()}

# %% [markdown]
# ## Mie's series
#
# With $x = kR$, $m = \sqrt\varepsilon$ and the Riccati-Bessel functions $\psi_n$ and $\xi_n$, the
# electric multipoles have the coefficients
#
# $$
# a_n = \frac{m \psi_n(mx) \psi_n'(x) - \psi_n'(mx) \psi_n(x)}
#            {m \psi_n(mx) \xi_n'(x) - \psi_n'(mx) \xi_n(x)} .
# $$
#
# The magnetic multipoles have $1/m$ in place of the factor $m$.


# %%
def mie_efficiencies(x: np.ndarray, m: np.ndarray) -> dict[str, np.ndarray]:
    """Return the exact efficiencies for these size parameters and refractive indices."""
    n = np.arange(1, 10)[:, None]

    def riccati(bessel: np.ufunc, z: np.ndarray) -> np.ndarray:
        return np.array([z * bessel(n, z), bessel(n, z) + z * bessel(n, z, derivative=True)])

    inner, inner_slope = riccati(spherical_jn, m * x)
    psi, psi_slope = riccati(spherical_jn, x)
    xi, xi_slope = riccati(spherical_jn, x) + 1j * riccati(spherical_yn, x)
    factors = np.array([m, 1 / m])[:, None]
    numerators = factors * inner * psi_slope - inner_slope * psi
    coefficients = numerators / (factors * inner * xi_slope - inner_slope * xi)
    weights = 2 * (2 * n + 1) / x**2
    scattering = np.sum(weights * np.abs(coefficients) ** 2, axis=(0, 1))
    extinction = np.sum(weights * coefficients.real, axis=(0, 1))
    return {"absorption": extinction - scattering, "scattering": scattering}


mie = mie_efficiencies(2 * np.pi * RADIUS / wavelengths, np.sqrt(gold.get_epsilon(wavelengths)))

# %% [markdown]
# ## The picture
#
# ![The spectra of a gold sphere beside Mie's series](../docs/images/photonics-sphere.png)

# %%
if comm.rank == 0:
    print(sweep)
    output = Path("output")
    output.mkdir(exist_ok=True)
    np.savez(output / "sphere", wavelengths=wavelengths, **efficiencies)
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for name, computed in efficiencies.items():
        errors = 100 * (computed / mie[name] - 1)
        print(f"The {name} is within {abs(errors).max():.2f} % of Mie's series.")
        (line,) = left.plot(wavelengths, computed, label=name)
        left.plot(wavelengths[::4], mie[name][::4], "o", color=line.get_color(), fillstyle="none")
        right.plot(wavelengths, errors)
    left.set(xlabel="wavelength (nm)", ylabel="efficiency")
    left.legend(title="circles: Mie's series")
    right.set(xlabel="wavelength (nm)", ylabel="difference (%)")
    figure.savefig(output / "photonics-sphere.png", dpi=90)
    print(f"The picture and the spectra are in {output}/.")
