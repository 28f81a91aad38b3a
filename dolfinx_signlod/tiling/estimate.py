"""The error of a reduced solution against the fine one, and the modes that would lower it.

The residual r of the whole rim system is corrected in two steps. First each edge and face solves
for its own dofs alone, with the sum S_ff of the blocks of the tiles around it. Then the reduced
system takes up what is left:

    d_f = S_ff⁻¹ r_f,    c = (Rᵀ S R)⁻¹ Rᵀ (r - S d).

The error is about ‖∇X d‖ + ‖∇X R c‖. The second term is large near a resonance of the layout,
which a residual alone does not show. The new modes of a port are the commonest of its d_f.
"""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_signlod.base import ROUND_OFF, on_all_ranks, phase, total
from dolfinx_signlod.tiling.ports import Port
from dolfinx_signlod.tiling.reduced import ReducedSystem, Terms
from dolfinx_signlod.tiling.slab import Junctions, Slab


class Corrections(NamedTuple):
    """The sums over the junctions of a port, of which the real parts are kept."""

    junctions: int
    covariance: np.ndarray  # Σ d dᴴ
    metric: np.ndarray  # the sum of the matrices of ‖∇X d‖²

    def plus(self, other: "Corrections") -> "Corrections":
        """Return the sums over the junctions of both."""
        return Corrections._make(map(operator.add, self, other))


class Estimate(NamedTuple):
    """The relative error, and this rank's corrections."""

    error: float
    corrections: dict[Port, Corrections]


@phase("check")
def estimate_error(
    slab: Slab, terms: Sequence[Terms], states: Sequence[np.ndarray], system: ReducedSystem
) -> Estimate:
    """Estimate the relative error in the H¹ seminorm. Collective."""
    corrector = _Corrector(slab, terms, states)
    with on_all_ranks(slab.comm):
        for junctions in slab.junctions:
            if not junctions.port.is_complete:
                corrector.correct(junctions)
    changes = system.solve(corrector.loads)

    squares = np.array([corrector.square, 0, 0, 0])
    for group, own, state, change in zip(slab.groups, terms, states, changes, strict=True):
        n = own.num_modes
        state = state[group.is_owned]
        squares[1] += squared_norms(change[group.is_owned], own.gram[:n, :n]).sum()
        squares[2] += squared_norms(state, own.gram).sum()
        squares[3] += (np.abs(state) ** 2 @ own.gram.diagonal().real).sum()
    of_faces, of_layout, of_field, of_terms = np.sqrt(np.abs(total(slab.comm, squares)))
    # The gradient of a constant field is round-off, and the error is not taken relative to that.
    size = max(of_field, np.finfo(float).eps ** 0.5 * of_terms)
    error = of_faces + of_layout
    if error:
        error = error / size if size and np.isfinite(error) else np.inf
    return Estimate(slab.comm.bcast(float(error)), corrector.corrections)


def squared_norms(states: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return ∫ |∇u|² for each row of coefficients."""
    return np.vecdot(states, states @ gram.T).real


def residual_loads(
    slab: Slab, terms: Sequence[Terms], states: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return Rᵀ r by (tile, mode) for each group, with zero for the ghosts."""
    return [
        state @ (own.residuals.T @ own.modes) * group.is_owned[:, None]
        for group, own, state in zip(slab.groups, terms, states, strict=True)
    ]


class _Corrector:
    """Adds up the corrections d_f of this rank.

    Attributes:
        loads: Rᵀ (r - S d), for `ReducedSystem.solve`.
        square: Σ ‖∇X d_f‖².
        corrections: Their sums for each port.
    """

    def __init__(self, slab: Slab, terms: Sequence[Terms], states: Sequence[np.ndarray]) -> None:
        self._rims = [group.rim for group in slab.groups]
        self._states = states
        self._residuals = []  # Hᵀ times those of the terms
        self._couplings = []  # (Rᵀ S H)ᵀ
        for rim, own in zip(self._rims, terms, strict=True):
            self._residuals.append(rim.hierarchy.T @ own.residuals)
            self._couplings.append(rim.hierarchy.T @ (rim.kind.matrices.schur.T @ own.modes))
        self.loads = residual_loads(slab, terms, states)
        self.square = 0.0
        self.corrections: dict[Port, Corrections] = {}

    def correct(self, junctions: Junctions) -> None:
        """Add the corrections of some junctions."""
        residuals = []
        blocks = []
        for group, piece, rows in junctions.sides:
            dofs = self._rims[group].dofs[piece]
            residuals.append(self._states[group][rows] @ self._residuals[group][dofs].T)
            blocks.append(self._rims[group].blocks[piece])
        S, gram = np.sum(blocks, axis=0)
        r = np.sum(residuals, axis=0)
        try:
            d = np.linalg.solve(S, r.T).T
        except np.linalg.LinAlgError:
            d = np.linalg.solve(gram, r.T).T
        for group, piece, rows in junctions.sides:
            self.loads[group][rows] -= d @ self._couplings[group][self._rims[group].dofs[piece]]

        covariance = d.conj().T @ d
        self.square += np.sum(gram * covariance).real
        sums = Corrections(len(d), covariance.real, len(d) * gram.real)
        known = self.corrections.get(junctions.port)
        self.corrections[junctions.port] = sums if known is None else known.plus(sums)


def learn_modes(
    slab: Slab, ports: Sequence[Port], estimate: Estimate, share: float
) -> dict[Port, np.ndarray]:
    """Return further modes for some ports, which leave only a share of the corrections. Collective.

    They are chosen by the square that they take away for each unknown that they add.
    """
    comm = slab.comm
    sums: dict[int, Corrections] = {}
    own = {ports.index(port): corrections for port, corrections in estimate.corrections.items()}
    for of_rank in comm.gather(own) or []:
        sums |= {p: sums[p].plus(part) if p in sums else part for p, part in of_rank.items()}
    chosen = {}
    with on_all_ranks(comm):
        if sums:
            offers = {p: _principal_modes(ports[p], part) for p, part in sums.items()}
            squares = np.concatenate([own_squares for own_squares, _ in offers.values()])
            gains = {p: offers[p][0] / sums[p].junctions for p in offers}
            all_gains = np.concatenate(list(gains.values()))
            order = np.argsort(all_gains)
            left_out = np.cumsum(squares[order]).searchsorted(share**2 * squares.sum())
            least = all_gains[order][min(left_out, len(order) - 1)]
            chosen = {p: modes[:, gains[p] >= least] for p, (_, modes) in offers.items()}
    return {ports[p]: modes for p, modes in comm.bcast(chosen).items()}


def _principal_modes(port: Port, sums: Corrections) -> tuple[np.ndarray, np.ndarray]:
    """Return the square that the corrections have in each of some new modes, and those modes.

    They are the principal components of the corrections, orthogonal to the modes of the port.
    """
    metric = sums.metric / sums.junctions
    root = np.linalg.cholesky(metric + ROUND_OFF * metric.trace() * np.eye(len(metric)))
    rest = np.linalg.qr(root.T @ port.modes, mode="complete").Q[:, port.modes.shape[1] :]
    to_rest = root @ rest
    squares, directions = np.linalg.eigh(to_rest.T @ sums.covariance @ to_rest)
    modes = scipy.linalg.solve_triangular(root.T, rest @ directions[:, ::-1])
    return squares[::-1].clip(min=0), modes / np.abs(modes).max(axis=0)
