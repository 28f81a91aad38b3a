"""Telling round-off from data.

No verdict may depend on how a zero rounds, and no small term may be taken for zero. So a result is
only ever compared with the terms that it was added up from, and never with other data.
"""

import numpy as np
import scipy.sparse as sp

#: A sum below this fraction of its terms is round-off. That allows for a few hundred operations.
ROUND_OFF = 1e-13


def significant(sums: np.ndarray, term_sizes: np.ndarray) -> np.ndarray:
    """Zero the sums that are round-off of their terms."""
    return np.where(np.abs(sums) < ROUND_OFF * term_sizes, 0, sums)


def is_symmetric(A: sp.csr_array) -> bool:
    """Tell whether A p = Aᵀ p for a random p > 0. Round-off is measured against |A| p."""
    probe = np.random.default_rng(0).uniform(1, 2, A.shape[0])
    return not significant(A @ probe - A.T @ probe, abs(A) @ probe).any()
