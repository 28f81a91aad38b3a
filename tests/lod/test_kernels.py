"""The compiled solvers for cell interiors and patches, on random matrices, by their residuals."""

import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_signlod.base import SCALAR
from dolfinx_signlod.condensation.interiors import solve_interior
from dolfinx_signlod.lod.kernels.elimination import Elimination, Workspace
from dolfinx_signlod.lod.kernels.intrinsics import addresses
from dolfinx_signlod.lod.kernels.numbering import Unknowns


def random_entries(random, *shape):
    entries = random.normal(size=shape).astype(SCALAR)
    return entries + 1j * random.normal(size=shape) if SCALAR.kind == "c" else entries


def backward_error(A, X, B):
    return np.linalg.norm(B - A @ X) / (np.linalg.norm(A) * np.linalg.norm(X))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("transpose", [False, True])
def test_interior_with_rows_of_any_length_and_small_pivots(seed, transpose):
    random = np.random.default_rng(seed)
    size = 40
    reach = random.integers(1, 12, size)
    distance = np.arange(size) - np.arange(size)[:, None]
    pattern = (distance >= 0) & (distance <= reach[:, None])
    A = random_entries(random, size, size) * (pattern | pattern.T)
    A[np.diag_indices(size)] *= random.choice([1e-12, 1], size)
    inner = np.flatnonzero(random.random(size) < 0.9).astype(np.int32)
    B = random_entries(random, len(inner), 5)

    X = B.copy()
    stored = sp.csr_array(A)
    solve_interior((stored.indptr, stored.indices, stored.data), inner, X, transpose)
    A_II = A[np.ix_(inner, inner)]
    assert backward_error(A_II.T if transpose else A_II, X, B) < 1e-13


@pytest.mark.parametrize("seed", range(10))
def test_elimination_of_a_chain_of_blocks(seed):
    """Neighbouring blocks share some dofs, and the last row of each is a multiplier."""
    random = np.random.default_rng(seed)
    count = 6
    cuts = np.cumsum([0, *random.integers(1, 30, count + 1)])
    rows = [np.append(np.arange(cuts[i], cuts[i + 2]), cuts[-1] + i) for i in range(count)]
    size = int(cuts[-1]) + count
    M = np.zeros((size, size), SCALAR)
    blocks = []
    for own in rows:
        block = random_entries(random, len(own), len(own))
        block = block + block.T + 4 * len(own) * np.eye(len(own))
        block[-1, -1] = 0
        M[np.ix_(own, own)] += block
        blocks.append(block)
    offsets = np.cumsum([0, *map(len, rows)])
    unknowns = Unknowns(np.concatenate(rows).astype(np.int32), offsets, size)

    elimination = Elimination(unknowns, np.ones(count, dtype=int), Workspace(SCALAR))
    remainder = np.empty((count, count), SCALAR)
    scaling = random.uniform(0.5, 2, size)
    elimination.factorize(addresses(blocks, SCALAR), scaling, remainder)
    B = random_entries(random, size, 3)
    X = elimination.solve(B, lambda loads: np.linalg.solve(remainder, loads.T).T)
    assert backward_error(M, X, B) < 1e-13

    wrong = random_entries(random, size, 3)
    residuals = B - M @ wrong
    weights = random.random(3)
    scaled = [B @ weights * scaling, wrong @ weights / scaling, residuals @ weights * scaling]
    np.testing.assert_allclose(elimination.residuals(B, wrong), residuals, atol=1e-10)
    np.testing.assert_allclose(
        elimination.squared_norms(B, wrong, weights), np.linalg.norm(scaled, axis=1) ** 2
    )
