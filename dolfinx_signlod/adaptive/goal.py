"""The derivative of a goal functional J, and the error of its quadrature rule."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.core.expr import Expr

from dolfinx_signlod.adaptive.features import jumps_inside_cells
from dolfinx_signlod.adaptive.quadrature import finer_metadata, may_be_inexact
from dolfinx_signlod.base import SCALAR
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.outputs import functionals

_NOT_HOLOMORPHIC = classes.Abs, classes.Conj, classes.Imag, classes.Real


def may_jump(goal: ufl.Form) -> bool:
    """Tell whether a goal has a comparison, so that it may stay 0 while the field changes."""
    comparisons = classes.Condition, classes.MaxValue, classes.MinValue
    return bool(extract_type(goal, comparisons))


def quadrature_errors(goal: ufl.Form, u: fem.Function, fine: FineSpace) -> np.ndarray:
    """Return how much a far finer rule changes each owned cell's part of J(u). Collective."""
    inexact = list(filter(may_be_inexact, functionals.of_field(goal, u).integrals()))
    if not inexact:
        return np.zeros(len(fine.volumes))
    has_jumps = jumps_inside_cells(goal, fine.V.mesh)
    differences = []
    for integral in inexact:
        finer = finer_metadata(integral, 1, has_jumps)
        differences.append(integral.reconstruct(metadata=finer))
        differences.append(integral.reconstruct(integrand=-integral.integrand()))
    form = functionals.by_cell(ufl.Form(differences), fine)
    cellwise = form.arguments()[0].ufl_function_space()
    by_cell = forms.assemble_vector(forms.compile_form(form, cellwise, [1]))
    return np.abs(by_cell[geometry.cell_dofs(cellwise)[:, 0]])


def derivative(goal: ufl.Form, w: fem.Function, fine: FineSpace) -> np.ndarray:
    """Return the derivative of J at w, in the direction of each basis function φ. Collective.

    If the field changes by e, a goal that is not holomorphic changes by p e + q ē. The derivatives
    in the directions φ and iφ give p and q. The result is then p + i q̄, which vanishes neither for
    a real goal nor for an imaginary one.
    """
    direction = w.copy()
    unit = fem.Constant(fine.V.mesh, SCALAR.type(1))
    v = ufl.TestFunction(w.function_space)
    functional = functionals.of_field(goal, w)
    integrals = []
    for integral in expand_derivatives(ufl.derivative(functional, w, direction)).integrals():
        sides = ["+", "-"] if integral.integral_type() == "interior_facet" else [None]
        restricted = apply_restrictions(integral.integrand())
        integrand = _with_test_function(restricted, direction, unit, v, sides)
        if not isinstance(integrand, classes.Zero):
            integrals.append(integral.reconstruct(integrand=integrand))
    if not integrals:
        return np.zeros(fine.num_owned, SCALAR)
    compiled = forms.compile_form(ufl.Form(integrals), fine.user_space, [1])
    j = forms.assemble_vector(compiled)
    if SCALAR.kind == "c" and extract_type(expand_derivatives(functional), _NOT_HOLOMORPHIC):
        unit.value = 1j
        turned = forms.assemble_vector(compiled)
        j = (j - 1j * turned) / 2 + 1j * np.conj(j + 1j * turned) / 2
    return fine.restrict(fine.fold(np.nan_to_num(j)))  # |u| has no derivative at 0


def _with_test_function(
    integrand: Expr, direction: Expr, unit: Expr, v: Expr, sides: list[Any]
) -> Expr:
    """Turn the integrand of a directional derivative into the integrand of a linear form.

    In the direction `unit` times a real φ, the integrand is c φ + d·∇φ. UFL would refuse it as a
    form if it has both the direction and its conjugate. So c and d are extracted, and the result is
    c v̄ + d·∇v̄, summed over the `sides` of a facet.
    """

    def on(side: str | None, w: Expr) -> Expr:
        return w(side) if side else w

    derivatives = [direction, ufl.grad(direction), ufl.grad(ufl.grad(direction))]
    zeros = {on(side, d): ufl.zero(*d.ufl_shape) for side in sides for d in derivatives}
    tests = [v, *ufl.grad(v)]
    units = [(derivatives[0], unit)]
    units += [
        (derivatives[1], unit * ufl.as_vector(row)) for row in np.eye(len(tests) - 1).tolist()
    ]
    return sum(
        ufl.replace(integrand, zeros | {on(side, d): value}) * ufl.conj(on(side, test))
        for side in sides
        for test, (d, value) in zip(tests, units, strict=True)
    )
