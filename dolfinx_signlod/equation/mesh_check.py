"""Whether the change of sign makes a solution on this mesh untrustworthy.

A corner that the mesh does not resolve, and a false plasmon, both leave the field rough on the
scale of the cells along Γ. The "roughness" ρ of a vertex is how far the gradients of the cells of
one side differ there, as a fraction of the field's |σ|-energy. The squared error is then about

    Σ_Γ w ρ / p³ + (Q Σ_Ω ρ / p³)²,

for elements of the degree p. The weight w is 0 for a good conductor, since this check is not meant
to report an ordinary discretization error. It grows as the contrast nears 1, and as the exponent λ
of a corner falls. The second term is a true plasmon with the quality factor Q, which the
discretization error has detuned.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_signlod.base import phase, significant
from dolfinx_signlod.base.parallel import first_found
from dolfinx_signlod.equation import corners, geometry
from dolfinx_signlod.equation.coefficient import Coefficient
from dolfinx_signlod.equation.sectors import exponents_at, read_sectors

#: A larger estimate is warned of. True errors of 20 % then get a warning, and errors of 5 % none.
_LIMIT = 0.12
#: The weight of a contrast near 1 is no more than this, since the roughness itself grows there.
_MOST_WEIGHT = 3
#: The exponent at a right angle of a good conductor, and the smallest exponent that is counted.
_PLAIN_EXPONENT = 2 / 3
_LEAST_EXPONENT = 0.1
#: Above this quality factor, the field counts as a plasmon.
_RESONANT = 4
#: The exponents are found for this many vertices, which are drawn in proportion to their roughness.
_SAMPLES = 64
#: An interface is straight if the fraction of Ω₋ in the full angle is this near to 1/2.
_STRAIGHT = 1e-6


class _Roughness(NamedTuple):
    """By owned dof."""

    squares: np.ndarray  # ρ, times the field's energy
    ratios: np.ndarray  # σ₋ / σ₊


@phase("check")
def misleads(sigma: Coefficient, u: fem.Function) -> str | None:
    """Return a description of why a solution may be far from the true one, or None. Collective."""
    fine = sigma.fine
    comm = fine.comm
    if not sigma.changes_sign or fine.dim == 1:
        return None
    squares = fine.squared_norms(u, roughly=True)
    energy = comm.allreduce(sigma.moduli @ squares)
    if not significant(energy**0.5, _energy_of_zigzag(sigma, u) ** 0.5):
        return None
    scale = 1 / (energy * fine.degree**3)

    roughness = _roughness(sigma, u, sigma.interface_dofs)
    with np.errstate(divide="ignore"):
        gains = (1 + np.abs(roughness.ratios)) / np.abs(1 + roughness.ratios)
    of_contrast = scale * roughness.squares * np.minimum(gains - 1, _MOST_WEIGHT)
    of_corners = scale * _weighted_by_exponents(sigma, roughness.squares)
    of_interface = comm.allreduce((of_contrast + of_corners).sum())
    of_plasmon = 0.0
    if of_interface < _LIMIT**2 and (quality := _quality(sigma, u, squares / energy)) > _RESONANT:
        everywhere = _roughness(sigma, u, np.ones(len(fine.x), dtype=bool)).squares
        of_plasmon = (quality * scale * comm.allreduce(everywhere.sum())) ** 2
    if of_interface + of_plasmon < _LIMIT**2:
        return None

    has_corners = comm.allreduce(of_corners.sum()) > of_interface / 4
    blamed = of_corners if has_corners else of_contrast
    worst = (blamed > 0) & (blamed == max(comm.allgather(blamed.max(initial=0))))
    return _describe(sigma, fine.with_ghosts(worst) > 0, has_corners, of_plasmon > of_interface)


def _quality(sigma: Coefficient, u: fem.Function, squares: np.ndarray) -> float:
    """Return Q, by which the energies of the two sides cancel. Σ |σ| `squares` must be 1.

    For a plasmon the two energies cancel on each level set of u. For other fields the sums may
    cancel by chance, but not also their first moments in u.
    """
    comm = sigma.fine.comm
    signed = sigma.values * squares
    of_sum = abs(comm.allreduce(signed.sum()))
    if of_sum * _RESONANT > 1:
        return 1 / of_sum
    levels = u.x.array[u.function_space.dofmap.list[: len(squares)]].mean(axis=1)
    levels -= comm.allreduce(sigma.moduli * squares @ levels)
    spread = comm.allreduce(sigma.moduli * squares @ np.abs(levels) ** 2) ** 0.5
    of_moment = abs(comm.allreduce(signed @ levels)) / spread if spread else 0
    return 1 / max(of_sum, of_moment, np.finfo(float).eps)


def _energy_of_zigzag(sigma: Coefficient, u: fem.Function) -> float:
    """Return about the energy of a function that is as large as u, and changes its sign often."""
    fine = sigma.fine
    size = np.abs(u.x.array).max(initial=0)
    return fine.comm.allreduce(size**2 * (sigma.moduli @ fine.volumes ** (1 - 2 / fine.dim)))


def _roughness(sigma: Coefficient, u: fem.Function, marked: np.ndarray) -> _Roughness:
    """Return Σ_K |σ| |K| |∇u_K - mean|² / corners, at the vertices that a mask selects."""
    fine = sigma.fine
    mesh = fine.V.mesh
    vertices = fine.cell_corners
    near = np.flatnonzero(marked[vertices].any(axis=1)).astype(np.int32)
    shape = len(near), vertices.shape[1], mesh.geometry.dim
    rows, places = np.nonzero(marked[vertices[near]])
    gradients = fine.gradients_at_corners(u, near).reshape(shape)[rows, places]
    cells = near[rows]
    slots = sigma.negative[cells] * len(fine.x) + vertices[cells, places]
    volumes = fine.volumes[cells] / vertices.shape[1]

    def by_side(values: np.ndarray) -> np.ndarray:
        sums = np.zeros(2 * len(fine.x), values.dtype)
        np.add.at(sums, slots, values)
        return np.array([fine.sum_over_ranks(side) for side in sums.reshape(2, -1)])

    weights = volumes * sigma.moduli[cells]
    sums_of_weights = by_side(weights).ravel()[slots]
    deviations = np.zeros(len(cells))
    for component in gradients.T:
        means = by_side(weights * component).ravel()[slots] / sums_of_weights
        deviations += weights * np.abs(component - means) ** 2

    plus, minus = by_side(volumes * sigma.values[cells]) * by_side(volumes)[::-1]
    ratios = np.divide(minus, plus, out=np.zeros_like(plus), where=plus != 0)
    return _Roughness(by_side(deviations).sum(axis=0)[: fine.num_owned], ratios[: fine.num_owned])


def _weighted_by_exponents(sigma: Coefficient, squares: np.ndarray) -> np.ndarray:
    """Return values at a few owned dofs that add up to about Σ ρ (1 / Re λ - 3 / 2)."""
    fine = sigma.fine
    descending = np.sort(np.concatenate(fine.comm.allgather(squares[squares > 0])))[::-1]
    if not len(descending):
        return squares
    share = descending.sum() / _SAMPLES
    drawn = descending[np.cumsum(descending).searchsorted((np.arange(_SAMPLES) + 0.5) * share)]
    marked = np.isin(squares, drawn)
    found = exponents_at(sigma, fine.with_ghosts(marked) > 0)[: fine.num_owned][marked]
    weights = 1 / found.real.clip(_LEAST_EXPONENT, _PLAIN_EXPONENT) - 1 / _PLAIN_EXPONENT

    values = squares[marked, None]  # vertices with the same roughness share their draws
    draws = (values == drawn).sum(axis=1) / (values == descending).sum(axis=1)
    result = np.zeros(len(squares))
    result[marked] = share * draws * weights
    return result


def _describe(sigma: Coefficient, worst: np.ndarray, is_corner: bool, is_detuned: bool) -> str:
    """Name the cause, the place and the remedy. `worst` marks the local dofs that are to blame."""
    fine = sigma.fine
    mesh = fine.V.mesh
    owned = np.flatnonzero(worst[: fine.num_owned])
    place = geometry.describe_point(fine.x[owned[0]], fine.dim) if len(owned) else None
    where = first_found(fine.comm, place)
    interface = corners.read_interface(sigma)
    own_kinks = np.abs(interface.excess[worst[interface.vertices]])
    kink = max(fine.comm.allgather(own_kinks.max(initial=0)))
    is_polygon = _STRAIGHT < kink < corners.SHARP and not geometry.is_curved(mesh)
    is_straight = kink <= _STRAIGHT and not geometry.is_curved(mesh)

    if is_detuned:
        cause = f"a plasmon of the interface through {where} amplifies the error of the mesh"
        remedy = "Raise the degree, with curved cells for a curved interface."
    elif is_polygon and fine.degree > 1:
        cause = f"the field resolves the kinks of a polygon, as at {where}"
        remedy = "If the polygon stands for a curve, use curved cells."
    elif not is_corner and kink < corners.SHARP:
        cause = f"the field is rough along the interface, as at {where}, which is a false plasmon"
        remedy = _against_false_plasmons(fine.degree, is_straight)
    else:
        cause = f"the field at the {_name_of_corner(sigma, worst)} at {where} is not resolved"
        remedy = "If that is a step of a staircase, fit the mesh to the interface."
        if fine.dim == 2:
            remedy += " With little loss, use absorb_corners(a) with adapt."
    if fine.subspace is not None:
        remedy += " trace_degree limits the accuracy along the interface, so try without it too."
    call = "adapt" if mesh.ufl_cell().is_simplex else "adapt, on triangles or tetrahedra,"
    return (
        f"The mesh may mislead: {cause}. The solution can be far from the true one. estimate_error "
        f"tells how far, and {call} refines until it is near. {remedy}"
    )


def _against_false_plasmons(degree: int, is_straight: bool) -> str:
    """Return the remedy. A trace of lower degree costs accuracy, so it is the last resort."""
    if is_straight:
        return "Raise the degree, or make the mesh symmetric about the straight interface."
    if degree < 3:
        return "Take the degree 3, with curved cells for a curved interface."
    return (
        "At a curved interface, trace_degree=1 removes false plasmons, but may cost more accuracy "
        "than it gains: compare the two with estimate_error. At a straight one, raise the degree."
    )


def _name_of_corner(sigma: Coefficient, worst: np.ndarray) -> str:
    if sigma.fine.dim == 3:
        return "edge or corner of the interface"
    counts = np.count_nonzero(read_sectors(sigma, worst).angles, axis=1)
    most = max(sigma.fine.comm.allgather(counts.max(initial=0)))
    return "point where several sectors meet" if most > 2 else "corner of the interface"
