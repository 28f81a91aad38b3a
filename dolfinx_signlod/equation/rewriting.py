"""Bilinear forms that the package has rewritten for the user, as `absorb_corners` does.

Such a form is plain UFL, and holds Functions that are derived from the user's data. Through them
every call finds the rewriter, which keeps them up to date and rewrites the load to match.
"""

from collections.abc import Callable
from typing import Protocol

import ufl
from dolfinx import fem


class Rewriter(Protocol):
    """What has rewritten a form. Its methods are collective."""

    def refresh(self) -> None:
        """Derive the form's Functions again, if the user's data has changed."""

    def rewritten(self, form: ufl.Form | fem.Form) -> ufl.Form | fem.Form:
        """Return the load that belongs to the rewritten form, given the user's load."""

    def evaluate[T](self, goal: ufl.Form, evaluate: Callable[[ufl.Form], T], rtol: float) -> T:
        """Return the user's functional to a tolerance, given a way to evaluate any form."""


class RewriterData(fem.Function):
    """A Function that a rewriter has put into a form."""

    def __init__(self, V: fem.FunctionSpace, rewriter: Rewriter, name: str) -> None:
        super().__init__(V, name=name)
        self.rewriter = rewriter


def rewriter_of(form: ufl.Form) -> Rewriter | None:
    """Return what has rewritten a form, if anything has."""
    return next((f.rewriter for f in form.coefficients() if isinstance(f, RewriterData)), None)


def refresh(a: ufl.Form) -> None:
    """Bring the derived data of a form up to date, if it has any. Collective."""
    if (rewriter := rewriter_of(a)) is not None:
        rewriter.refresh()


def matching(L: ufl.Form | fem.Form, a: ufl.Form) -> ufl.Form | fem.Form:
    """Return the user's load as it belongs to a bilinear form."""
    rewriter = rewriter_of(a)
    return L if rewriter is None else rewriter.rewritten(L)
