"""Eliminating the inner dofs of a subdomain, which leaves a dense Schur complement.

Split the dofs into kept ones B and inner ones I. Let C be some constraints, of which there may be
none, with the Lagrange multipliers λ. Then

    ⎡A_II A_IB C_Iᵀ⎤
    ⎢A_BI A_BB C_Bᵀ⎥   condenses to a Schur complement S, whose rows are (B, λ).
    ⎣C_I  C_B  0   ⎦

A solution without a load on I is determined by its values z in these rows. Its inner values are
X z, with the extension matrix X = -A_II⁻¹ [A_IB C_Iᵀ].

Trial functions are extended with A, and test functions with Aᵀ. These are the two "roles". If A is
symmetric they coincide, and only one extension is stored.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dolfinx_signlod.condensation.interiors import (
    growth,
    solve_interior,
    split_saddle,
    subtract_responses,
)

#: The index of each role in an array whose first axis has one or two roles.
TRIAL = 0
TEST = -1

#: An extension X above this size marks a nearly singular A_II, whose elimination would cost digits.
GROWTH_LIMIT = 1e3


@dataclass(eq=False)
class Condensed:
    """A subdomain whose inner dofs have been eliminated."""

    kept: np.ndarray  # the dofs B
    inner: np.ndarray  # the dofs I
    schur: np.ndarray | sp.csr_array  # S
    scale: np.ndarray  # the natural size of each diagonal entry of S, which may itself be 0
    extension: np.ndarray  # X, indexed by (role, inner dof, row of S)

    def extend(self, z: np.ndarray, role: int = TRIAL) -> np.ndarray:
        """Extend functions from the rows of S to all dofs. Each column of `z` is one function."""
        values = np.empty((len(self.kept) + len(self.inner), z.shape[1]), z.dtype)
        values[self.kept] = z[: len(self.kept)]
        values[self.inner] = self.extension[role] @ z
        return values

    def condense_load(
        self, csr: tuple[np.ndarray, ...], f: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the inner response A_II⁻¹ f_I, and the right-hand side Xᵀ f_I + [f_B; 0] for S.

        The factors of A_II are not stored, so this needs the arrays `csr` of A again.
        """
        response = f[self.inner, None]
        solve_interior(csr, self.inner, response)
        load = self.extension[TEST].T @ f[self.inner]
        load[: len(self.kept)] += f[self.kept]
        return response[:, 0], load


def condense(
    csr: tuple[np.ndarray, ...],
    keep: np.ndarray,
    symmetric: bool,
    constraints: np.ndarray | None = None,
    energy: np.ndarray | None = None,
) -> Condensed:
    """Eliminate the dofs outside the mask `keep`, as far as that is stable.

    If A is indefinite, A_II can be nearly singular even though the whole problem is not. More dofs
    are then kept, starting with those at which the singular mode is largest.

    Args:
        csr: The arrays (indptr, indices, values) of A. Its pattern must be symmetric, and the
            elimination is fastest if the order of the dofs gives a narrow band.
        keep: The mask of the dofs that must not be eliminated.
        symmetric: Whether A = Aᵀ.
        constraints: Cᵀ, indexed by (dof, constraint).
        energy: The entries of a positive matrix on the pattern of A. Its diagonal gives a scale to
            the rows in which the diagonal of A cancels. By default it is |A|.
    """
    constraints = np.empty((len(keep), 0)) if constraints is None else constraints
    energy = np.abs(csr[2]) if energy is None else energy
    num_required = np.count_nonzero(keep)
    while True:
        kept, inner, coupling, schur, scale = split_saddle(csr, energy, constraints, keep)
        responses = coupling[: 1 if symmetric else 2].copy()
        for role, response in enumerate(responses):
            solve_interior(csr, inner, response, transpose=role != TRIAL)
        growths = growth(responses, len(kept))
        if growths.max(initial=0) < GROWTH_LIMIT:
            break
        # Each attempt doubles the number of dofs that are kept beyond the required ones.
        count = max(1, len(kept) - int(num_required))
        keep = keep.copy()
        keep[inner[np.argsort(-growths, kind="stable")[:count]]] = True

    extension = responses[:, :, :-1].copy()  # the last column only looked for singular modes
    subtract_responses(schur, coupling[TEST], extension[TRIAL])
    scale[len(kept) :] += np.abs(schur.diagonal()[len(kept) :])
    return Condensed(kept, inner, schur, scale, extension)
