"""Elements of a higher degree, and polynomials for data that is given at quadrature points."""

import itertools
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import SCALAR, SignLODError, warn

#: Data at quadrature points gets a warning if its polynomial misses a value by this fraction.
_ROUGH = 0.1


def raised(element: Any, rise: int) -> Any:
    """Return the element of the same kind whose degree is higher by `rise`."""
    if element.is_mixed:
        return basix.ufl.mixed_element([raised(part, rise) for part in element.sub_elements])
    if element.sub_elements:
        symmetry = element.is_symmetric or None
        shape = element.reference_value_shape
        return basix.ufl.blocked_element(raised(element.sub_elements[0], rise), shape, symmetry)
    refusal = SignLODError(
        f"The error is estimated with the next degree, and {element} has none. Use a Lagrange, a "
        "Nédélec or another element that exists for every degree."
    )
    if element.is_quadrature or element.is_custom_element or element.element_family is None:
        raise refusal
    family = element.element_family
    try:
        return basix.ufl.element(
            family, element.cell_type, element.degree + rise, discontinuous=element.discontinuous
        )
    except (RuntimeError, ValueError):
        raise refusal from None


def with_fitted_data(form: ufl.Form) -> ufl.Form:
    """Replace each Function of a quadrature element by a polynomial on each cell. Collective.

    Such a Function has no values between its points, so it could be used neither with a finer rule
    nor on a finer mesh.
    """
    at_points = [f for f in form.coefficients() if f.ufl_element().is_quadrature]
    return ufl.replace(form, {f: _fitted(f) for f in at_points}) if at_points else form


def _fitted(f: fem.Function) -> fem.Function:
    """Return the L² projection onto the highest degree whose mass matrix the rule gets exactly."""
    V = f.function_space
    cell = V.mesh.basix_cell()
    points, weights = V.ufl_element().custom_quadrature()

    def is_exact(degree: int) -> bool:
        basis = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
        return np.allclose(basis * weights @ basis.T, np.eye(len(basis)))

    degree = next(k for k in itertools.count() if not is_exact(k + 1))
    element = basix.ufl.element("DG", cell, degree)
    basis = element.basix_element.tabulate(0, points)[0, :, :, 0]
    projection = np.linalg.solve(basis.T * weights @ basis, basis.T * weights)
    values = f.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list]
    dofs = projection @ values

    misfits = np.abs(basis @ dofs - values).max(axis=(1, 2), initial=0)
    scale = max(V.mesh.comm.allgather(np.abs(values).max(initial=0)))
    if V.mesh.comm.allreduce(int((misfits > _ROUGH * scale).any())):
        warn(
            f"The Function {f.name!r} is known at its quadrature points only, and varies too fast "
            f"to tell its values between them. It is taken to be a polynomial of degree "
            f"{degree} on each cell. Write it as a UFL expression, or refine the mesh."
        )
    if f.ufl_shape:
        element = basix.ufl.blocked_element(
            element, f.ufl_shape, V.ufl_element().is_symmetric or None
        )
    W = fem.functionspace(V.mesh, element)
    result = fem.Function(W, name=f.name, dtype=SCALAR)
    result.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list] = dofs
    return result
