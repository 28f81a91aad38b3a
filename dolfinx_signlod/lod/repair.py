"""Choosing the interpolation operator vertex by vertex.

On an irregular mesh, every operator may break down at a few vertices, but two rarely do so at the
same vertex. The basis function of such a vertex has far more energy than its hat function. The
ratio of the two energies is called the amplification here.
"""

from collections.abc import Iterator

import numpy as np

from dolfinx_signlod.base import total
from dolfinx_signlod.condensation.schur import TRIAL
from dolfinx_signlod.lod.budget import Budget
from dolfinx_signlod.lod.check.checked_space import is_better
from dolfinx_signlod.lod.constraints.operators import OPERATORS
from dolfinx_signlod.lod.constraints.vertices import Vertices
from dolfinx_signlod.lod.correctors.basis import CorrectedBasis
from dolfinx_signlod.lod.correctors.offline import build_basis

#: A vertex is suspect if its amplification is this many times the median on the interface.
_SUSPECT = 1.3
#: Vertices within this factor of the worst are switched with it, so that round-off does not decide.
_TIED = 0.999


def _amplification(basis: CorrectedBasis) -> np.ndarray:
    """Return the |σ|-energy of each basis function, divided by the energy of its hat function."""
    matrices = basis.matrices
    corrected = np.zeros(basis.constraints.size)
    plain = np.zeros(basis.constraints.size)
    corners = matrices.partition.coarse_mesh.cells[matrices.partition.own_cells]
    cells = zip(matrices.cells, corners, basis.fine_values(TRIAL), strict=True)
    for cell, own_vertices, (reaching_vertices, u) in cells:
        E = cell.matrix(cell.energy)
        hats = cell.polynomials
        corrected[reaching_vertices] += np.einsum("ij,ij->j", u.conj(), E @ u).real
        plain[own_vertices] += np.einsum("ij,ij->j", hats, E @ hats)
    return total(matrices.comm, corrected) / total(matrices.comm, plain) * basis.constraints.free


def repairs(basis: CorrectedBasis, budget: Budget) -> Iterator[CorrectedBasis]:
    """Yield bases in which more and more vertices use another operator than in `basis`.

    Each round gives the worst vertex of each neighbourhood an operator that it has not tried, and
    keeps the switches that lower the amplification nearby. A round builds up to two bases, in which
    only the patches near the switched vertices are new. Collective.
    """
    matrices = basis.matrices
    hats = basis.constraints.lift
    coarse = matrices.partition.coarse_mesh
    corners = coarse.cells[matrices.partition.own_cells]
    weights = [operator(matrices) for operator in OPERATORS.values()]
    at_interface = matrices.sides.interface_vertices & hats.free
    adjacent = coarse.incidence.T @ coarse.incidence
    near = (adjacent @ adjacent).tocsr()  # within two coarse cells

    def rebuild(choice: np.ndarray, previous: CorrectedBasis) -> CorrectedBasis:
        cells = zip(choice[corners], *weights, strict=True)
        mixed = [np.choose(chosen, options) for chosen, *options in cells]
        rebuilt = build_basis(Vertices("mixed", mixed, hats.columns, hats), basis.plan, previous)
        budget.charge(rebuilt)
        return rebuilt

    start = list(OPERATORS).index(basis.constraints.name)
    others = np.delete(np.arange(len(OPERATORS)), start)
    choice = np.full(len(coarse.x), start)  # the operator of each vertex
    tried = np.zeros(len(coarse.x), dtype=int)  # how many of the others it has had
    amplification = _amplification(basis)
    if not at_interface.any():
        return
    while budget.allows_operator:
        scores = amplification * (at_interface & (tried < len(others)))
        highest_nearby = np.maximum.reduceat(scores[near.indices], near.indptr[:-1])
        worst = scores > _TIED * highest_nearby
        worst &= scores > _SUSPECT * np.median(amplification[at_interface])
        if not worst.any():
            return
        proposal = np.where(worst, others[tried % len(others)], choice)
        trial = rebuild(proposal, basis)
        tried = tried + worst
        calmer = is_better(adjacent @ _amplification(trial) ** 2, adjacent @ amplification**2)
        if (worst & calmer).any():
            choice = np.where(calmer, proposal, choice)
            basis = rebuild(choice, trial)
            amplification = _amplification(basis)
            yield basis
