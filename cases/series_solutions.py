"""Solutions of the photonics tutorials' problems by series and closed formulas, without a mesh.

The time dependence is exp(-iωt). A permittivity is relative to that of the host, and a
polarizability is the integral of (ε - 1) E over the particles, for an applied field of strength 1.
"""

import numpy as np
from refractiveindex import RefractiveIndexMaterial
from scipy.special import erfc, h1vp, hankel1, jv, jvp


def johnson_christy(metal: str, wavelengths: np.ndarray) -> np.ndarray:
    """Return the measured permittivity of a metal, by Johnson and Christy."""
    return RefractiveIndexMaterial("main", metal, "Johnson").get_epsilon(wavelengths)


def wire_polarizability(eps: np.ndarray, radius: float) -> np.ndarray:
    """Return the quasistatic polarizability of a round wire, for a field across it."""
    return 2 * np.pi * radius**2 * (eps - 1) / (eps + 1)


def sphere_polarizability(eps: np.ndarray, radius: float) -> np.ndarray:
    """Return the quasistatic polarizability of a sphere."""
    return 4 * np.pi * radius**3 * (eps - 1) / (eps + 2)


def dimer(eps: np.ndarray, radius: float, gap: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the polarizability of two wires along the applied field, and the field between them.

    In bipolar coordinates (ξ, η) with foci at ±c, the surfaces are ξ = ±ξ₀, and the induced
    potential between them is Σ Aₙ sinh(nξ) cos(nη). The dipole moment follows from its decay near
    ξ = η = 0, and the middle of the gap is ξ = 0, η = π.
    """
    xi = np.arccosh(1 + gap / (2 * radius))
    c = radius * np.sinh(xi)
    n = np.arange(1, 100)[:, None]
    A = 2 * c * (eps - 1) * np.exp(-n * xi) / (np.cosh(n * xi) + eps * np.sinh(n * xi))
    polarizability = 4 * np.pi * c * np.sum(n * A, axis=0)
    gap_field = 1 - 2 / c * np.sum((-1) ** n * n * A, axis=0)
    return polarizability, gap_field


def obnosov(s: complex) -> complex:
    """Return Obnosov's effective coefficient of a square array of squares that fill a quarter."""
    return np.sqrt((1 + 3 * s) / (3 + s))


def perrins(s: np.ndarray, f: float) -> np.ndarray:
    """Return the effective coefficient of a square array of discs with the area fraction f.

    This is the truncated series of Perrins, McKenzie and McPhedran (1979). It fails near s = -1.
    """
    T = (1 + s) / (1 - s)
    multipoles = 0.305827 * f**4 * T / (T**2 - 1.402958 * f**8) + 0.013362 * f**8
    return 1 - 2 * f / (T + f - multipoles)


def _outgoing_over_regular(
    n: np.ndarray, layers: dict[float, np.ndarray], k: np.ndarray
) -> np.ndarray:
    """Return tₙ such that Jₙ(kr) + tₙ Hₙ(kr) is a magnetic field H_z around a layered wire.

    The ratio of ∂H/∂r / ε to H is continuous, which carries tₙ from each layer to the next.
    """
    indices = [np.sqrt(eps + 0j) for eps in layers.values()]
    t = 0
    for radius, inner, outer in zip(layers, indices, [*indices[1:], 1], strict=True):
        z = inner * k * radius
        ratio = (jvp(n, z) + t * h1vp(n, z)) / (jv(n, z) + t * hankel1(n, z)) / inner
        z = outer * k * radius
        t = -(jvp(n, z) - outer * ratio * jv(n, z)) / (h1vp(n, z) - outer * ratio * hankel1(n, z))
    return t


def mie_cross_sections(
    layers: dict[float, np.ndarray], wavelengths: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the cross sections of a wire, given each layer's outer radius and permittivities."""
    k = 2 * np.pi / wavelengths
    t = _outgoing_over_regular(np.arange(-12, 13)[:, None], layers, k)
    scattering = 4 / k * np.sum(np.abs(t) ** 2, axis=0)
    extinction = -4 / k * np.sum(t.real, axis=0)
    return {"scattering": scattering, "absorption": extinction - scattering}


def grating_order(
    eps: complex, wavelength: float, radius: float, period: float, angle: float, order: int
) -> tuple[float, float]:
    """Return the reflected and the transmitted power in one order of a row of round wires.

    Each wire radiates Σ bₙ Hₙ(kr) exp(inφ), times its Bloch phase. Graf's addition theorem expands
    the waves of all other wires around one of them. The sums over the row converge slowly, but a
    smooth cut-off makes them fast as long as no order grazes the grating.
    """
    k = 2 * np.pi / wavelength
    k_x = k * np.sin(angle)
    highest = 8
    n = np.arange(-highest, highest + 1)

    neighbours = np.arange(1, 301)
    cut_off = erfc((neighbours - 150) / 30) / 2
    bloch = np.exp(1j * k_x * period * neighbours)
    difference = np.arange(-2 * highest, 2 * highest + 1)[:, None]
    both_sides = 1 / bloch + (-1.0) ** difference * bloch
    lattice_sums = np.sum(
        cut_off * both_sides * hankel1(difference, k * period * neighbours), axis=1
    )
    coupling = lattice_sums[n[None, :] - n[:, None] + 2 * highest]

    t = _outgoing_over_regular(n, {radius: eps}, k)
    direction = angle - np.pi / 2
    incident = 1j**n * np.exp(-1j * n * direction)
    b = np.linalg.solve(np.eye(len(n)) - t[:, None] * coupling, t * incident)

    leaving = np.arccos((k_x + 2 * np.pi * order / period) / k)  # the angle to the x axis
    weights = 2 / (period * k * np.sin(leaving)) * (-1j) ** n * b
    upwards = np.sum(weights * np.exp(1j * n * leaving))
    downwards = np.sum(weights * np.exp(-1j * n * leaving)) + (order == 0)
    obliquity = np.sin(leaving) / np.cos(angle)
    return obliquity * abs(upwards) ** 2, obliquity * abs(downwards) ** 2


def array_absorption(
    eps: complex, wavelength: float, pitch: float, radii: np.ndarray
) -> np.ndarray:
    """Return the absorption cross section of each wire of a finite square array, lit along x.

    `radii` is indexed (x, y), and is 0 where there is no wire. The wave that comes in at a wire is
    Σ aₙ Jₙ(kr) exp(inφ), and the wire sends out bₙ = tₙ aₙ. Graf's addition theorem adds the waves
    of all other wires to the aₙ.
    """
    k = 2 * np.pi / wavelength
    n = np.arange(-6, 7)
    centres = pitch * np.argwhere(radii) @ [1, 1j]
    t = np.concatenate([_outgoing_over_regular(n, {r: eps}, k) for r in radii[radii > 0]])

    rays = (centres[:, None] - centres)[:, None, :, None]
    orders = (n - n[:, None])[:, None]
    coupling = hankel1(orders, k * np.abs(rays)) * np.exp(1j * orders * np.angle(rays))
    coupling = np.where(rays == 0, 0, coupling).reshape(len(t), len(t))
    incident = np.outer(np.exp(1j * k * centres.real), 1j**n).ravel()
    scale = np.sqrt(t)  # keeps the high orders from swamping the others
    b = scale * np.linalg.solve(
        np.eye(len(t)) - scale[:, None] * coupling * scale, scale * incident
    )

    result = np.zeros(radii.shape)
    result[radii > 0] = -4 / k * (np.abs(b) ** 2 * (1 + (1 / t).real)).reshape(-1, len(n)).sum(1)
    return result


def sphere_efficiencies(
    eps: np.ndarray, radius: float, wavelengths: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the efficiencies of a sphere by Mie's series, from Bessel functions of half orders."""
    x = 2 * np.pi * radius / wavelengths
    m = np.sqrt(eps)
    n = np.arange(1, 10)[:, None]
    order = n + 0.5
    inner = jvp(order, m * x) / jv(order, m * x) + 0.5 / (m * x)  # ψ'/ψ for ψ(z) = z jₙ(z)
    ratios = np.array([inner / m, inner * m]) - 0.5 / x
    t = (ratios * jv(order, x) - jvp(order, x)) / (ratios * hankel1(order, x) - h1vp(order, x))
    scattering = np.sum(4 * order / x**2 * np.abs(t) ** 2, axis=(0, 1))
    extinction = np.sum(4 * order / x**2 * t.real, axis=(0, 1))
    return {"scattering": scattering, "absorption": extinction - scattering}
