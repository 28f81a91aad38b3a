"""The fine solution by SciPy's LU, refined in extended precision. It shares no solver with us.

A plain LU would suffer from the round-off that the search looks for. So the stiffness is kept apart
from the other terms, and its kernel is made exact: the constants for diffusion, and the gradients
for Maxwell's equations.
"""

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

from search.draws import IS_COMPLEX
from search.equations import Forms

_EXTENDED = np.clongdouble if IS_COMPLEX else np.longdouble
_ROUNDS = 12
#: The reference counts only if its last correction is below this fraction of it.
_SETTLED = 1e-8
#: If the conditions cancel a load to below this fraction, it is round-off, and so is its solution.
_CANCELLED = 1e-11


def assemble(form: ufl.Form) -> sp.csr_array:
    """Return the matrix of a bilinear form."""
    return sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy()).copy()


class Direct:
    """Solves a problem for the present values of its Constants."""

    def __init__(self, forms: Forms) -> None:
        self._forms = forms
        self._gram = assemble(forms.norm)
        self._stiffness = fem.form(forms.stiffness)
        self._others = None if forms.others is None else fem.form(forms.others)
        self._load = fem.form(forms.L)
        self._level = forms.equation.level * (forms.equation.walls != "periodic")
        self._data = np.full(self._gram.shape[0], self._level, self._gram.dtype)
        is_free = np.ones(len(self._data), dtype=bool)
        for bc in forms.conditions["bcs"]:
            bc.set(self._data)
            is_free[bc.dof_indices()[0]] = False
        self._unknowns = sp.eye_array(len(is_free), format="csc")[:, is_free]
        if forms.equation.walls == "periodic":
            self._unknowns = self._periodic_functions()

    def error(self, u: fem.Function, exact: np.ndarray) -> float:
        """Return the relative error of a field, in the norm of `Forms.norm`.

        A field cannot hold a gradient below the round-off of its values, so that is added to it.
        """
        round_off = 1e-22 * self._gram.diagonal().real @ np.abs(exact) ** 2
        size = self._squared_norm(exact) + round_off
        return (self._squared_norm(u.x.array - exact) / size) ** 0.5 if size else 0.0

    def solve(self) -> np.ndarray | None:
        """Return the values of the dofs, or None if the problem is too ill-conditioned even so."""
        equation = self._forms.equation
        K = self._matrix(self._stiffness)
        M = 0 * K if self._others is None else self._matrix(self._others)
        f = fem.assemble_vector(self._load).array.astype(_EXTENDED)
        P = self._unknowns
        if equation.is_scalar:
            K = K - sp.diags_array(K.sum(axis=1))
        A = P.T @ (K + M) @ P
        b = P.T @ (f - K @ (self._data - self._level) - M @ self._data)
        if 0 < np.abs(b).max() < _CANCELLED * np.abs(f).max():
            return None
        if equation.physics == "maxwell":
            A, b = self._with_divergence(A, b, M, f)
        elif equation.walls == "periodic":
            A, b = self._with_mean(A, b, M, f)
        x = _refined_solution(sp.csr_array(A), b)
        return None if x is None else (self._data + P @ x[: P.shape[1]]).astype(self._data.dtype)

    def _squared_norm(self, values: np.ndarray) -> float:
        if self._forms.equation.is_scalar:
            values = values - values.mean()
        return abs(np.vdot(values, self._gram @ values))

    def _matrix(self, form: fem.Form) -> sp.csr_array:
        return sp.csr_array(fem.assemble_matrix(form).to_scipy()).astype(_EXTENDED)

    def _periodic_functions(self) -> sp.csc_array:
        """Return the matrix that copies each unknown to all its periodic images."""
        y = self._forms.equation.box.own(self._forms.V.tabulate_dof_coordinates().T)
        _, unknowns = np.unique(
            np.round(y.T * 1e6).astype(int) % 10**6, axis=0, return_inverse=True
        )
        return sp.csc_array((np.ones(len(unknowns)), (np.arange(len(unknowns)), unknowns)))

    def _with_mean(
        self, A: sp.sparray, b: np.ndarray, M: sp.csr_array, f: np.ndarray
    ) -> tuple[sp.sparray, np.ndarray]:
        """Add the sum of all equations, in which the stiffness and a scattered load cancel."""
        masses = M.sum(axis=0) if M.count_nonzero() else np.ones(len(f), _EXTENDED)
        row = sp.csr_array((self._unknowns.T @ masses)[None] / np.abs(masses).max())
        return sp.block_array([[A, row.T], [row, None]]), np.append(b, 0)

    def _with_divergence(
        self, A: sp.sparray, b: np.ndarray, M: sp.csr_array, f: np.ndarray
    ) -> tuple[sp.sparray, np.ndarray]:
        """Add the equations that are tested with gradients, in which the curl cancels."""
        forms = self._forms
        potentials = fem.functionspace(forms.domain, ("Lagrange", forms.equation.degree))
        y = forms.equation.box.own(potentials.tabulate_dof_coordinates().T)
        is_inner = (np.abs(y - 0.5) < 0.5 - 1e-6).all(axis=0)
        G = sp.csc_array(fem.discrete_gradient(potentials, forms.V).to_scipy())[:, is_inner]
        scale = forms.equation.frequency**2
        rows = G.T @ M @ self._unknowns / scale
        load = G.T @ (f - M @ self._data) / scale
        return sp.block_array([[A, rows.T], [rows, None]]), np.append(b, load)


def _refined_solution(A: sp.csr_array, b: np.ndarray) -> np.ndarray | None:
    plain = complex if IS_COMPLEX else float
    weights = sp.diags_array(1 / np.sqrt(abs(A).max(axis=1).toarray().ravel().astype(float)))
    try:
        factors = splu(sp.csc_array(weights @ A @ weights).astype(plain))
    except RuntimeError:  # it is singular
        return None
    x = np.zeros_like(b)
    for _ in range(_ROUNDS):
        correction = weights @ factors.solve((weights @ (b - A @ x)).astype(plain))
        x += correction
        if np.abs(correction).max() <= _SETTLED * np.abs(x).max():
            return x
    return None
