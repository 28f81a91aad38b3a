"""The quasi-interpolation operators I_H, defined by what each coarse cell adds to its vertices.

For a cell K and its vertex a, let c_{K,a} be weights on the fine dofs of K. Then

    (I_H v)(a) = Σ_K c_{K,a}·v / Σ_K c_{K,a}·φ_a.

Here φ_a is the hat function of a, which `Cell.polynomials` holds. I_H is a projection onto V_H if
c_{K,a}·φ_b = 0 for the other vertices b of K.

The paper's operator (3.4) is Oswald's. At a vertex on Γ it mixes both sides, and the method then
breaks down at some contrasts. The other two operators are remedies for that.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgesv

from dolfinx_signlod.base import SignLODError, significant, total
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.lod.cells.cell import Cell
from dolfinx_signlod.lod.cells.loops import once_per_key
from dolfinx_signlod.lod.cells.matrices import CellMatrices

#: Two sides whose masses or mean |σ| agree this well are tied.
_TIE = 1e-9
#: A user's weights c make a projection if c·φ_b is below this, relative to Σ |c|.
_PROJECTION_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class CoarseCell:
    """What a user's interpolation operator is told about a coarse cell K.

    The operator is a function of a `CoarseCell`. It returns real weights c with the shape of
    `hats`, for which `c.T @ hats` is diagonal. With sums over the cells around the vertex a,

        (I_H v)(a) = Σ c[:, a] · v / Σ c[:, a] · hats[:, a].

    Attributes:
        vertices: The coordinates of the vertices of K, by (vertex, 3).
        hats: The hat functions φ_a at the fine dofs of K, by (dof, vertex). The dofs lie at
            `hats @ vertices`.
        moments: The integral over K of φ_a times each fine basis function, by (dof, vertex).
        negative_moments: The same integrals over K ∩ Ω₋.
    """

    vertices: np.ndarray
    hats: np.ndarray
    moments: np.ndarray
    negative_moments: np.ndarray

    def __repr__(self) -> str:
        return f"CoarseCell({len(self.vertices)} vertices, {len(self.hats)} fine dofs)"


#: The name of an operator, or a user's function.
type Interpolation = str | Callable[[CoarseCell], np.ndarray]


def _without_noise(weights: np.ndarray) -> np.ndarray:
    """Set weights that are round-off to zero. A patch that has only those would enforce them."""
    return significant(weights, 100 * np.abs(weights).max(axis=0))  # they come from an inverse


def _projection(hats: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the weights c = M Φ (Φᵀ M Φ)⁻¹ of the L² projection onto the hat functions Φ.

    `moments` is M Φ, with the mass matrix M of the cell or of one side of it. Then cᵀ v holds the
    vertex values of the projection of v.
    """
    return moments @ dgesv(hats.T @ moments, np.eye(hats.shape[1]))[2]


def _oswald_weights(cell: Cell) -> np.ndarray:
    return _without_noise(_projection(cell.polynomials, cell.moments[:, 0] + cell.moments[:, 1]))


def oswald(matrices: CellMatrices) -> list[np.ndarray]:
    """Return the weights of the paper's operator (3.4).

        (I_H v)(a) = 1/♯a Σ_K (P_K v)(a),

    where P_K is the L² projection onto the hat functions of K, and ♯a counts the cells around a.
    """
    return matrices.per_cell(_oswald_weights, remember=True)


def _negative_vertices(matrices: CellMatrices) -> np.ndarray:
    """Mark the vertices that belong to Ω₋. Collective.

    A vertex belongs to the side with more of its hat function's mass. On a tie it goes to the side
    with the larger mean |σ| in the cells around it.
    """
    partition = matrices.partition
    coarse = partition.coarse_mesh
    by_cell = matrices.per_cell(lambda cell: cell.moments.sum(axis=0).T)
    own_masses = np.reshape(by_cell, (-1, coarse.cells.shape[1], 2))  # (cell, corner, side)
    masses = np.zeros((len(coarse.x), 2))
    np.add.at(masses, coarse.cells[partition.own_cells], own_masses)
    plus, minus = total(matrices.comm, masses).T
    tie = np.abs(plus - minus) < _TIE * (plus + minus)

    sigma_plus, sigma_minus = (coarse.incidence.T @ matrices.sides.weights).T
    volume_plus, volume_minus = (coarse.incidence.T @ matrices.sides.volumes).T
    minus_is_stronger = sigma_minus * volume_plus > sigma_plus * volume_minus * (1 + _TIE)
    return np.where(tie, minus_is_stronger, minus > plus)


def _one_sided_weights(cell: Cell, negative: tuple[bool, ...]) -> np.ndarray:
    """Return the weights of a cell, given which of its corners belong to Ω₋."""
    volumes = cell.moments.sum(axis=(0, 2))
    if not volumes.all():  # the cell has one sign, and adds nothing to vertices of the other
        return np.where(np.equal(negative, volumes[1] > 0), _oswald_weights(cell), 0.0)
    shares = volumes / volumes.sum()
    plus = _projection(cell.polynomials, cell.moments[:, 0]) * shares[0] ** 3
    minus = _projection(cell.polynomials, cell.moments[:, 1]) * shares[1] ** 3
    return _without_noise(np.where(negative, minus, plus))


def one_sided(matrices: CellMatrices) -> list[np.ndarray]:
    """Return the weights of the operator that reads v only on the side S of each vertex.

    It averages the L² projections over K ∩ S with the weights (|K ∩ S| / |K|)³. These suppress thin
    slivers, whose projection would be extrapolated far to reach the vertex.
    """
    partition = matrices.partition
    corners = partition.coarse_mesh.cells[partition.own_cells]
    negative = list(map(tuple, _negative_vertices(matrices)[corners].tolist()))
    keys = zip([cell.label for cell in matrices.cells], negative, strict=True)
    return once_per_key(_one_sided_weights, keys, matrices.cells, negative)


def half_nodal(matrices: CellMatrices) -> list[np.ndarray]:
    """Return the weights of the mean of Oswald's operator and the value at the vertex.

    A vertex is far from most interfaces, so their modes cannot cancel the multiplier of a point
    value. The correctors decay more slowly, but that pays for many small inclusions near a critical
    contrast.
    """
    return matrices.per_cell(lambda cell: (_oswald_weights(cell) + (cell.polynomials == 1)) / 2)


#: Each gives the weights c, by (dof, corner), for the cells of this rank.
OPERATORS: dict[str, Callable[[CellMatrices], list[np.ndarray]]] = {
    "oswald": oswald,
    "one-sided": one_sided,
    "half-nodal": half_nodal,
}


def check_interpolation(interpolation: object) -> None:
    """Refuse what is neither a known name nor a function."""
    names = ["auto", "moments", *OPERATORS]
    if not (callable(interpolation) or (isinstance(interpolation, str) and interpolation in names)):
        raise SignLODError(
            f"interpolation must be one of {names} or a function of a CoarseCell, "
            f"not {interpolation!r}."
        )


def user_weights(function: Callable[[CoarseCell], np.ndarray], cell: CoarseCell) -> np.ndarray:
    """Call a user's operator on one cell, and check that it gives a projection."""
    weights = np.asarray(function(cell))
    where = describe_point(cell.vertices.mean(axis=0), 3)
    if weights.shape != cell.hats.shape or not (np.isreal(weights) & np.isfinite(weights)).all():
        raise SignLODError(
            f"The interpolation operator must return finite, real weights of the shape of "
            f"cell.hats, {cell.hats.shape}. At {where} it gave an array of shape {weights.shape}."
        )
    weights = weights.real.astype(np.float64)
    products = weights.T @ cell.hats
    off_diagonal = abs(products - np.diag(products.diagonal()))
    if (off_diagonal > _PROJECTION_TOLERANCE * abs(weights).sum(axis=0)[:, None]).any():
        raise SignLODError(
            f"The interpolation operator is not a projection at {where}: weights.T @ cell.hats "
            "must be diagonal. Multiply the weights by inv(cell.hats.T @ weights)."
        )
    return _without_noise(weights)
