"""Learning further modes from the error on the faces."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_signlod.base import ROUND_OFF, on_all_ranks
from dolfinx_signlod.tiling.ports import Port
from dolfinx_signlod.tiling.rim_system import RimSystem


class _Sums(NamedTuple):
    """Sums over the faces of a port, of which the real parts are kept."""

    faces: int
    covariance: np.ndarray  # Σ e eᴴ, for the error e on each face
    metric: np.ndarray  # the sum of the matrices of ∫ |∇e|²

    def plus(self, other: "_Sums") -> "_Sums":
        """Return the sums over the faces of both."""
        return _Sums._make(map(operator.add, self, other))


def learn_modes(
    rims: RimSystem, ports: Sequence[Port], error: np.ndarray, share: float
) -> dict[Port, np.ndarray]:
    """Return further modes for some ports, which leave only a share of an error. Collective.

    They are chosen by the square that they take away for each unknown that they add.
    """
    comm = rims.slab.comm
    own: dict[int, _Sums] = {}
    for faces in rims.open_faces:
        values = faces.take(error)
        covariance = (values.conj().T @ values).real
        part = _Sums(len(values), covariance, len(values) * faces.gram().real)
        _add(own, {ports.index(faces.port): part})
    sums: dict[int, _Sums] = {}
    for of_rank in comm.gather(own) or []:
        _add(sums, of_rank)

    chosen = {}
    with on_all_ranks(comm):
        if sums:
            offers = {p: _principal_modes(ports[p], part) for p, part in sums.items()}
            squares = np.concatenate([own_squares for own_squares, _ in offers.values()])
            gains = {p: offers[p][0] / sums[p].faces for p in offers}
            all_gains = np.concatenate(list(gains.values()))
            order = np.argsort(all_gains)
            left_out = np.cumsum(squares[order]).searchsorted(share**2 * squares.sum())
            least = all_gains[order][min(left_out, len(order) - 1)]
            chosen = {p: modes[:, gains[p] >= least] for p, (_, modes) in offers.items()}
    return {ports[p]: modes for p, modes in comm.bcast(chosen).items()}


def _add(sums: dict[int, _Sums], more: dict[int, _Sums]) -> None:
    sums |= {p: sums[p].plus(part) if p in sums else part for p, part in more.items()}


def _principal_modes(port: Port, sums: _Sums) -> tuple[np.ndarray, np.ndarray]:
    """Return the square that the error has in each of some new modes, and those modes.

    They are the principal components of the error, orthogonal to the modes of the port.
    """
    metric = sums.metric / sums.faces
    root = np.linalg.cholesky(metric + ROUND_OFF * metric.trace() * np.eye(len(metric)))
    rest = np.linalg.qr(root.T @ port.modes, mode="complete").Q[:, port.modes.shape[1] :]
    to_rest = root @ rest
    squares, directions = np.linalg.eigh(to_rest.T @ sums.covariance @ to_rest)
    modes = scipy.linalg.solve_triangular(root.T, rest @ directions[:, ::-1])
    return squares[::-1].clip(min=0), modes / np.abs(modes).max(axis=0)
