"""Two problems with waves whose answers are published, with the magnetic field out of the plane.

Lengths are in nanometres. The grating's R₋₁ is from PhotonPower/hp-FEM, and the ratio for the slit
and the groove from Burger et al. (arXiv 1310.2732).
"""

from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import grad, inner

import dolfinx_signlod as signlod
from cases.meshes import mesh_shapes

GRATING_REFLECTANCE = 0.07795
SLIT_RATIO = 2.198825944


def _stretch(coordinate: Any, lower: float, upper: float, depth: float) -> Any:
    """Return the factor of a PML of some depth outside an interval."""
    beyond = ufl.max_value(ufl.real(ufl.max_value(lower - coordinate, coordinate - upper)), 0)
    return 1 + 8j * (beyond / depth) ** 2


def grating(rtol: float) -> tuple[float, signlod.Answer]:
    """Return R₋₁ of a silver grating at 405 nm and 50°."""
    period = 400.0
    k = 2 * np.pi / 405
    k_x = k * np.sin(np.radians(50))
    beta_0, beta_1 = np.sqrt(k**2 - np.array([k_x, k_x - 2 * np.pi / period]) ** 2)
    AIR, METAL, BAND = 1, 2, 3

    def draw(shapes: Any) -> list[list[int]]:
        def box(left: float, bottom: float, width: float, height: float) -> int:
            return shapes.addRectangle(left, bottom, 0, width, height)

        metal = [box(0, -200, period, 200), box(100, 0, 200, 148)]
        return [[box(0, -200, period, 1300)], metal, [box(0, 400, period, 100)]]

    data = mesh_shapes(2, draw, lambda *x: 60, periods=((period, 0.0),))
    V = fem.functionspace(data.mesh, ("Lagrange", 2))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)(degree=6)
    x, y = ufl.SpatialCoordinate(data.mesh)
    s = _stretch(y, -1000, 500, 600)

    def helmholtz(sigma: complex) -> Any:
        along_x = inner(u.dx(0) + 1j * k_x * u, v.dx(0) + 1j * k_x * v)
        return sigma * (s * along_x + inner(u.dx(1), v.dx(1)) / s) - k**2 * s * inner(u, v)

    a = helmholtz(1) * dx((AIR, BAND)) + helmholtz(1 / (-4.6631 + 0.2160j)) * dx(METAL)
    # The source in the band sends a wave of the amplitude 1 downwards.
    L = inner(2 * beta_0 / 100j * ufl.exp(-1j * beta_0 * y), v) * dx(BAND)
    amplitude = u * ufl.exp(2j * np.pi * x / period - 1j * beta_1 * y) / (100 * period) * dx(BAND)
    answer = signlod.adapt(a, L, periodic=[(period, 0)], goal=amplitude, rtol=rtol)
    return abs(answer.evaluate(amplitude)) ** 2 * beta_1 / beta_0, answer


def slit(with_groove: bool, rtol: float) -> tuple[float, signlod.Answer]:
    """Return the flux 400 nm behind a slit in a silver film, at 852 nm."""
    k = 2 * np.pi / 852
    silver = -33.22 + 1.17j
    AIR, GLASS, FILM, CUT, DETECTOR = range(1, 6)
    depth = 900.0

    def draw(shapes: Any) -> list[list[int]]:
        def box(left: float, right: float, bottom: float, top: float) -> int:
            return shapes.addRectangle(left, bottom, 0, right - left, top - bottom)

        across = -800 - depth, 400 + depth
        layers = [(-1000 - depth, 400 + depth), (-1000 - depth, -400), (-400, 0)]
        cuts = [box(-50, 50, -400, 0), *([box(-550, -450, -100, 0)] if with_groove else [])]
        return [*([box(*across, *layer)] for layer in layers), cuts, [box(-100, 100, -900, -800)]]

    data = mesh_shapes(2, draw, lambda *x: 150)
    domain = data.mesh
    V = fem.functionspace(domain, ("Lagrange", 3))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    dx = ufl.Measure("dx", domain, subdomain_data=data.cell_tags)(degree=8)
    x, y = ufl.SpatialCoordinate(domain)
    s_x = _stretch(x, -800, 400, depth)
    s_y = _stretch(y, -1000, 400, depth)
    stretched = inner(ufl.diag(ufl.as_vector([s_y / s_x, s_x / s_y])) * grad(u), grad(v))
    materials = {(AIR, CUT): 1, (GLASS, DETECTOR): 2.25, FILM: silver}
    a = sum(
        (stretched / eps - k**2 * s_x * s_y * inner(u, v)) * dx(tags)
        for tags, eps in materials.items()
    )
    # u is what the cuts add to the field of the whole film, of which nothing gets through.
    index = np.sqrt(silver)
    in_film = complex(2 * index / (index + 1)) * ufl.exp(complex(-1j * k * index) * y)
    L = (1 / silver - 1) * inner(grad(in_film), grad(v)) * dx(CUT)

    facets = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[1], -800) & (abs(x[0]) < 101))
    domain.topology.create_connectivity(1, 2)
    dS = ufl.Measure("dS", domain, subdomain_data=mesh.meshtags(domain, 1, np.sort(facets), 1))
    flux = -ufl.imag(ufl.avg(inner(u.dx(1), v))) * dS(1)
    answer = signlod.adapt(a, L, goal=flux, rtol=rtol)
    return answer.evaluate(flux).real, answer
