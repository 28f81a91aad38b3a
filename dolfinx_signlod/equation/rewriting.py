"""Bilinear forms that the package has rewritten for the user, as `absorb_corners` does.

Such a form is plain UFL, and holds Functions that are derived from the user's data. Through them
every call finds the rewriter, which keeps them up to date and rewrites the load to match.
"""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem


class Rewriter:
    """What has rewritten a form. This base class changes nothing. All methods are collective."""

    def refresh(self) -> None:
        """Derive the form's Functions again, if the user's data has changed."""

    def rewritten(self, form: ufl.Form | fem.Form) -> ufl.Form | fem.Form:
        """Return the load that belongs to the rewritten form, given the user's load."""
        return form

    def evaluate[T](self, goal: ufl.Form, evaluate: Callable[[ufl.Form], T], rtol: float) -> T:
        """Return the user's functional to a tolerance, given a way to evaluate any form."""
        return evaluate(goal)

    def check_points(self, x: np.ndarray) -> None:
        """Warn if the field is not physical at any of some points, given by (point, axis)."""


#: The rewriter of a form that is as the user has written it.
UNCHANGED = Rewriter()


class RewriterData(fem.Function):
    """A Function that a rewriter has put into a form."""

    def __init__(self, V: fem.FunctionSpace, rewriter: Rewriter, name: str) -> None:
        super().__init__(V, name=name)
        self.rewriter = rewriter


def rewriter_of(form: ufl.Form) -> Rewriter:
    """Return what has rewritten a form."""
    return next((f.rewriter for f in form.coefficients() if isinstance(f, RewriterData)), UNCHANGED)
