"""Writing forms in the complex coordinates of absorbing layers.

Around a corner, the radius r becomes ρ r, where d log(ρ r) / d log r = γ. With m = ρ √γ,

    ∇ becomes G ∇ / m,    dx becomes m² dx,    and ds along a ray becomes γ ρ ds,

where G = diag(1 / √γ, √γ) in the directions of r and θ. By Cauchy's theorem, this leaves an
integral unchanged if its integrand is holomorphic in the field and in x. So a load and a goal are
stretched like the bilinear form. A goal such as ∫ |∇u|² is not holomorphic and cannot be stretched.
Functions keep the values that they have at the real x.
"""

from functools import cache
from typing import NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_signlod.adaptive.quadrature import estimated_degree

#: The operators that are linear over the real numbers.
_PARTS = classes.Conj, classes.Imag, classes.Real
#: The operators that have no holomorphic continuation to complex operands.
_NEED_REAL = (
    classes.Abs,
    classes.Atan2,
    classes.Condition,
    classes.Imag,
    classes.MaxValue,
    classes.MinValue,
    classes.Real,
)


class Layer(NamedTuple):
    """One layer, as UFL expressions: γ = 1 + i `strength` (1 - |`ray`|² / `radius`²)² inside it."""

    ray: Expr  # from the corner to x
    radius: Expr
    strength: Expr


class Stretch(NamedTuple):
    """The complex coordinates of all layers."""

    G: Expr
    root: Expr  # √γ
    rho: Expr
    shift: Expr  # the complex x minus the real x
    inside: Expr  # 1 in a layer that absorbs, and 0 elsewhere


def join(layers: list[Layer]) -> Stretch:
    """Return the coordinates of some layers that do not overlap."""
    identity = ufl.Identity(2)
    whole = Stretch(identity, ufl.as_ufl(1), ufl.as_ufl(1), ufl.zero(2), ufl.zero())
    for ray, radius, strength in layers:
        square = ufl.dot(ray, ray)
        t = ufl.min_value(ufl.real(square / radius**2), 1)
        root = ufl.sqrt(1 + 1j * strength * (1 - t) ** 2)
        rho = ufl.exp(0.5j * strength * (ufl.ln(t) + (t - 1) * (t - 3) / 2))
        radial = ufl.as_matrix([[i * j for j in ray] for i in ray]) / square
        G = (1 / root - 1) * radial + (root - 1) * (identity - radial)
        inside = ufl.conditional(ufl.real(abs(strength) * (1 - t)) > 0, 1, 0)
        added = G, root - 1, rho - 1, (rho - 1) * ray, inside
        whole = Stretch._make(old + new for old, new in zip(whole, added, strict=True))
    return whole


def bilinear(a: ufl.Form, stretch: Stretch, degree: int) -> ufl.Form:
    """Return a bilinear form in the complex coordinates. `degree` is that of its space.

    In a cell, each argument absorbs one factor m of the measure, so a diffusion term needs only G.
    """
    v, u = a.arguments()
    m = stretch.root * stretch.rho
    replacements = {
        u: m * u,
        v: ufl.conj(m) * v,
        ufl.grad(u): stretch.G * ufl.grad(u),
        ufl.grad(v): ufl.conj(stretch.G) * ufl.grad(v),
    }
    integrals = []
    for integral in a.integrals():
        if integral.integral_type() in ("cell", "exterior_facet"):
            integrand = expand_derivatives(integral.integrand())
            stretched = _replaced(integrand, replacements, stretch)
            if integral.integral_type() == "exterior_facet":
                stretched /= stretch.rho
            integral = _with_integrand(integral, stretched, degree)
        integrals.append(integral)
    return ufl.Form(integrals)


def functional(form: ufl.Form, stretch: Stretch, degree: int, is_goal: bool) -> ufl.Form:
    """Return a load or a goal in the complex coordinates, as far as it can be stretched."""
    integrals = []
    for integral in form.integrals():
        stretched = _stretched(integral, stretch, is_goal)
        is_kept = stretched is None
        integrals.append(integral if is_kept else _with_integrand(integral, stretched, degree))
    return ufl.Form(integrals)


def unstretched_part(form: ufl.Form, stretch: Stretch) -> ufl.Form | None:
    """Return the part of a functional that lies in the layers and cannot be stretched, if any."""
    integrals = []
    for integral in form.integrals():
        if _stretched(integral, stretch, is_goal=True) is None:
            inside = _on_side(integral, stretch.inside)
            integrals.append(_with_integrand(integral, integral.integrand() * inside, 1))
    return ufl.Form(integrals) if integrals else None


def has_real_data(form: ufl.Form) -> bool:
    """Tell whether a form has data that varies within a cell and has no values at complex x."""
    if any(f.ufl_element().embedded_superdegree > 0 for f in form.coefficients()):
        return True
    nodes = extract_type(form, _NEED_REAL)
    return any(extract_type(node, classes.SpatialCoordinate) for node in nodes)


def _stretched(integral: ufl.Integral, stretch: Stretch, is_goal: bool) -> Expr | None:
    """Return the stretched integrand of a functional, with the factor of its measure, or None.

    An integrand can be stretched if it is holomorphic in the field or in its conjugate, or if it is
    a sum of real and imaginary parts of such terms. In a load, the conjugate of v is just the test
    function. In a goal, the conjugate of the field lives on the conjugate coordinates.
    """
    kind = integral.integral_type()
    if kind not in ("cell", "exterior_facet", "interior_facet"):
        return None
    m = stretch.root * stretch.rho
    measure = _on_side(integral, m * m if kind == "cell" else m * stretch.root)

    def term(node: Expr) -> Expr | None:
        is_conjugated = _is_conjugated(node)
        if is_conjugated and is_goal:
            return ufl.conj(term(ufl.conj(node)))
        if is_conjugated is not None:
            G = ufl.conj(stretch.G / m) if is_conjugated else stretch.G / m
            fields = extract_type(node, classes.Argument)
            gradients = {ufl.grad(w): G * ufl.grad(w) for w in fields}
            return _replaced(node, gradients, stretch) * measure
        operands = list(node.ufl_operands)
        varying = [i for i, o in enumerate(operands) if _has_field_or_x(o)]
        is_scaled = isinstance(node, classes.Product) and len(varying) == 1
        is_scaled |= isinstance(node, classes.Division) and varying == [0]
        if not (is_scaled or isinstance(node, (classes.Sum, *_PARTS))):
            return None
        for i in varying if is_scaled else range(len(operands)):
            operands[i] = term(operands[i])
        return None if any(o is None for o in operands) else type(node)(*operands)

    return term(expand_derivatives(integral.integrand()))


def _has_field_or_x(node: Expr) -> bool:
    return bool(extract_type(node, (classes.Argument, classes.SpatialCoordinate)))


def _is_conjugated(expression: Expr) -> bool | None:
    """Return False for an expression that is holomorphic in the field, and True in its conjugate.

    The result is None if it is holomorphic in neither.
    """
    ways: dict[Expr, set[bool]] = {}
    for node in unique_post_traversal(expression):
        below = set().union(*(ways[operand] for operand in node.ufl_operands))
        if isinstance(node, classes.Argument):
            below = {False}
        elif isinstance(node, classes.Conj):
            below = {not way for way in below}
        elif below and isinstance(node, _NEED_REAL):
            return None
        ways[node] = below
    return None if len(ways[expression]) > 1 else True in ways[expression]


def _replaced(expression: Expr, replacements: dict[Expr, Expr], stretch: Stretch) -> Expr:
    """Replace some terms, and make x complex wherever the expression is holomorphic in it.

    Under a conjugate, x takes the conjugate shift.
    """

    @cache
    def visit(node: Expr, is_conjugated: bool) -> Expr:
        if node in replacements:
            return replacements[node]
        if isinstance(node, classes.SpatialCoordinate):
            return node + (ufl.conj(stretch.shift) if is_conjugated else stretch.shift)
        if isinstance(node, (*_NEED_REAL, classes.Grad)) or not node.ufl_operands:
            return node
        is_conjugated ^= isinstance(node, classes.Conj)
        return node._ufl_expr_reconstruct_(*(visit(o, is_conjugated) for o in node.ufl_operands))

    return visit(expression, False)


def _on_side(integral: ufl.Integral, factor: Expr) -> Expr:
    return factor("+") if integral.integral_type() == "interior_facet" else factor


def _with_integrand(integral: ufl.Integral, integrand: Expr, degree: int) -> ufl.Integral:
    """Give an integral a stretched integrand, and keep the quadrature degree of the original."""
    metadata = {
        "quadrature_degree": max(estimated_degree(integral), 2 * degree),
        **integral.metadata(),
    }
    return integral.reconstruct(integrand, metadata=metadata)
