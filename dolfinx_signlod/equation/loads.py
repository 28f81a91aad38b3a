"""Assembling a linear form to a load, without its round-off.

The cell problem of a uniform medium has the load zero, but what is assembled is the round-off of
terms that cancel. It would pass for a rough load, or for an incompatible one. So on each part of
the domain, a load and its sum are compared with the terms that went into them.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.constantvalue import Zero
from ufl.core.expr import Expr

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, significant
from dolfinx_signlod.base.internals import local_space
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.coefficient import not_finite
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.equation.parts import Parts
from dolfinx_signlod.equation.piecewise import PiecewiseForm


class Load:
    """A linear form on the user's space, compiled once. All methods are collective."""

    def __init__(
        self, L: ufl.Form | fem.Form, fine: FineSpace, parts: Parts, fixed: np.ndarray
    ) -> None:
        """Check and compile a form. `fixed` marks the owned dofs with a Dirichlet condition."""
        self.form = L
        self.compiled = forms.compile_form(L, fine.user_space, [1])
        self._fine = fine
        self._parts = parts
        self._fixed = fixed

    def assemble(self, carefully: bool = False) -> np.ndarray:
        """Return the load at the owned dofs.

        Round-off is judged by the size of the entries before periodic faces are glued and Dirichlet
        dofs are dropped. With `carefully` it is judged by the contributions of the single cells,
        unless the user has compiled the form.
        """
        fine = self._fine
        parts = self._parts
        b = forms.assemble_vector(self.compiled)
        if carefully and isinstance(self.form, ufl.Form):
            sizes = self._sizes_by_cell()
        else:
            sizes = fine.fold(np.abs(b))
        with on_all_ranks(fine.comm):
            if not (finite := np.isfinite(sizes)).all():
                raise self._not_finite(describe_point(fine.x[finite.argmin()], fine.dim))
        largest = parts.maxima(sizes)[parts.of_dofs]
        f = fine.restrict(fine.fold(b))
        f = parts.without_noise(f, np.where(self._fixed, np.inf, largest))
        if not carefully:
            return f
        sums = parts.sums(f)
        noise = sums - significant(sums, parts.sums(sizes))
        spread = np.divide(noise, parts.sums(np.abs(f)), out=noise.copy(), where=noise != 0)
        return f - spread[parts.of_dofs] * np.abs(f)

    def _not_finite(self, where: str) -> SignLODError:
        return SignLODError(f"The load is NaN or infinite near {where}. Check the data in L.")

    def _sizes_by_cell(self) -> np.ndarray:
        """Return Σ_K |L_K(φ_i)| for each owned dof i."""
        fine = self._fine
        dofs = fine.V.dofmap.list.ravel()
        terms = np.zeros(len(dofs), SCALAR)
        fem.assemble_vector(terms, self._cut_open)
        return fine.sum_over_ranks(np.bincount(dofs, np.abs(terms), len(fine.x)))[: fine.num_owned]

    @cached_property
    def _cut_open(self) -> fem.Form:
        """The form on the space in which each cell has dofs of its own."""
        V = self._fine.V
        dofmap = np.arange(V.dofmap.list.size, dtype=np.int32).reshape(V.dofmap.list.shape)
        test = ufl.TestFunction(local_space(V, V.mesh, dofmap, dofmap.size))
        (v,) = self.form.arguments()
        return fem.form(ufl.replace(forms.with_shared_tags(self.form), {v: test}))


class _LoadOfConstant(Load):
    """A load that is derived from a, so that its errors must name a and not L."""

    def _not_finite(self, where: str) -> SignLODError:
        return not_finite(where)


class ConstantLoads:
    """The linear forms a(1, ·) and a(·, 1). One is None if only derivatives of 1 are in it."""

    def __init__(self, a: PiecewiseForm, fine: FineSpace, parts: Parts, fixed: np.ndarray) -> None:
        self._a = a
        self._fine = fine
        self._parts = parts
        self._fixed = fixed

    @cached_property
    def of_trial(self) -> Load | None:
        """a(1, ·), which assembles to A1."""
        _, u = self._a.form.arguments()
        return self._with_one(u, {})

    @cached_property
    def of_test(self) -> Load | None:
        """a(·, 1), which assembles to Aᵀ1. UFL wants the argument that is left conjugated."""
        v, u = self._a.form.arguments()
        return self._with_one(v, {u: ufl.conj(v)})

    def _with_one(self, w: ufl.Argument, renamed: dict[Expr, Expr]) -> Load | None:
        """Put the function 1 in the place of an argument.

        Its derivatives get a factor that is zero, and stay in the form. So they add no round-off,
        and the quadrature is the same as for the matrix.
        """
        fine = self._fine
        integrals = self._a.expanded_integrals
        derivatives = [ufl.grad(w), ufl.grad(ufl.grad(w))]
        dropped = {derivative: ufl.zero(*derivative.ufl_shape) for derivative in derivatives}
        if all(isinstance(ufl.replace(i.integrand(), dropped), Zero) for i in integrals):
            return None
        one = fine.function(np.ones(fine.num_owned))
        zero = fem.Constant(fine.V.mesh, SCALAR.type(0))
        replacements = {d: zero * ufl.replace(d, {w: one}) for d in derivatives}
        replacements |= {w: one} | renamed
        integrands = [ufl.replace(i.integrand(), replacements) for i in integrals]
        form = self._a.over_domains(zip(integrals, integrands, strict=True))
        return _LoadOfConstant(expand_derivatives(form), fine, self._parts, self._fixed)
