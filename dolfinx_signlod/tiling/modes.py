"""Choosing further modes, as the principal components of the estimated error on the faces."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from dolfinx_signlod.base import ROUND_OFF, on_all_ranks
from dolfinx_signlod.tiling.ports import Port
from dolfinx_signlod.tiling.rim_system import RimSystem


def learn_modes(
    rims: RimSystem, ports: Sequence[Port], error: np.ndarray, fraction: float
) -> dict[Port, np.ndarray]:
    """Return new modes for some ports, enough to leave only a fraction of an error. Collective.

    A mode adds one unknown on every face of its port. The modes that remove the most squared error
    per unknown are taken first.
    """
    comm = rims.slab.comm
    sums: dict[int, tuple] = {}  # by port: the number of faces, and on rank 0 the two matrices
    for p, port in enumerate(ports):
        own = [(faces, faces.take(error)) for faces in rims.open_faces if faces.port is port]
        if count := comm.allreduce(sum(len(e) for _, e in own)):
            covariance = comm.reduce(sum((e.conj().T @ e).real for _, e in own))
            metric = comm.reduce(sum(len(e) / count * faces.gram().real for faces, e in own))
            sums[p] = count, covariance, metric

    chosen = {}
    with on_all_ranks(comm):
        if sums and comm.rank == 0:
            offers = {p: _principal_modes(ports[p], *sums[p][1:]) for p in sums}
            squares = np.concatenate([own_squares for own_squares, _ in offers.values()])
            gains = {p: offers[p][0] / sums[p][0] for p in offers}
            all_gains = np.concatenate(list(gains.values()))
            order = np.argsort(all_gains)
            left_out = np.cumsum(squares[order]).searchsorted(fraction**2 * squares.sum())
            least = all_gains[order][min(left_out, len(order) - 1)]
            chosen = {p: modes[:, gains[p] >= least] for p, (_, modes) in offers.items()}
    return {ports[p]: modes for p, modes in comm.bcast(chosen).items()}


def _principal_modes(
    port: Port, covariance: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared error in each candidate mode, largest first, and the candidates.

    `covariance` is Σ e eᴴ over the faces of the port, and `metric` is the mean matrix of ∫ |∇e|².
    The candidates are orthogonal in that metric to the modes that the port has already.
    """
    root = np.linalg.cholesky(metric + ROUND_OFF * metric.trace() * np.eye(len(metric)))
    rest = np.linalg.qr(root.T @ port.modes, mode="complete").Q[:, port.modes.shape[1] :]
    to_rest = root @ rest
    squares, directions = np.linalg.eigh(to_rest.T @ covariance @ to_rest)
    modes = scipy.linalg.solve_triangular(root.T, rest @ directions[:, ::-1])
    return squares[::-1].clip(min=0), modes / np.abs(modes).max(axis=0)
