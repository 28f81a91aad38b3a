"""Carrying the user's forms, with their Functions, Constants and measures, to another space.

That space has a higher degree than the user's, or lies on a refinement of the user's mesh, or both.
"""

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_type
from ufl.core.expr import Expr

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.conditions import Condition, impose
from dolfinx_signlod.adaptive.elements import raised
from dolfinx_signlod.adaptive.features import jumps_inside_cells
from dolfinx_signlod.adaptive.measures import carried_domains
from dolfinx_signlod.adaptive.quadrature import finer_metadata
from dolfinx_signlod.base import SignLODError
from dolfinx_signlod.equation.forms import has_point_values
from dolfinx_signlod.sweep.parameters import Parameters

#: The factor on `CellDiameter` and other sizes of the cells, in the forms of the next degree.
_SHRINK = 1 / 4
_LENGTHS = (
    classes.CellDiameter,
    classes.Circumradius,
    classes.MaxCellEdgeLength,
    classes.MaxFacetEdgeLength,
    classes.MinCellEdgeLength,
    classes.MinFacetEdgeLength,
)


class Carrier:
    """Carries objects from the user's mesh. All methods are collective.

    Attributes:
        mesh: The mesh that they are carried to.
    """

    def __init__(self, ancestry: Ancestry) -> None:
        self.mesh = ancestry.mesh
        self._ancestry = ancestry
        self._constants: dict[fem.Constant, fem.Constant] = {}
        self._functions: dict[fem.Function, fem.Function] = {}

    def space(self, V: fem.FunctionSpace, rise: int = 0) -> fem.FunctionSpace:
        """Return the space with the element of V, with its degree raised by `rise`."""
        element = V.ufl_element()
        return fem.functionspace(self.mesh, raised(element, rise) if rise else element)

    def form(self, form: ufl.Form, W: fem.FunctionSpace, is_goal: bool = False) -> ufl.Form:
        """Return a form with its arguments in W. For a higher degree it gets finer quadrature.

        A term that depends on the size of the cells, such as artificial diffusion, is an error of
        the method and not part of the problem. So for a higher degree, that size is reduced too.
        """
        domain = self.mesh.ufl_domain()
        arguments = form.arguments()
        degree = arguments[0].ufl_element().embedded_superdegree
        is_richer = W.ufl_element().embedded_superdegree > degree
        replacements = {w: ufl.Argument(W, w.number()) for w in arguments}
        replacements |= {f: self._function(f) for f in form.coefficients()}
        replacements |= {c: self.constant(c) for c in form.constants()}
        quantities = extract_type(form, classes.GeometricQuantity)
        shrink = _SHRINK if is_richer and not is_goal else 1
        replacements |= {q: _on_smaller_cells(type(q)(domain), shrink) for q in quantities}

        if self._ancestry.is_refined:
            subdomains = carried_domains(form, self._ancestry)
        else:
            subdomains = [(i.subdomain_id(), i.subdomain_data()) for i in form.integrals()]
        integrals = []
        for integral, (subdomain_id, data) in zip(form.integrals(), subdomains, strict=True):
            carried = integral.reconstruct(
                integrand=ufl.replace(integral.integrand(), replacements),
                domain=domain,
                subdomain_id=subdomain_id,
                subdomain_data=data,
            )
            integrals.append(carried)
        if is_richer:
            rank = 1 if is_goal else len(arguments)
            has_jumps = jumps_inside_cells(ufl.Form(integrals), self.mesh)
            integrals = [
                i.reconstruct(metadata=finer_metadata(i, rank, has_jumps)) for i in integrals
            ]
        return ufl.Form(integrals)

    def constant(self, constant: fem.Constant) -> fem.Constant:
        """Return the Constant on the new mesh that replaces one of the user's."""
        if not self._ancestry.is_refined:
            return constant
        if constant not in self._constants:
            self._constants[constant] = fem.Constant(self.mesh, constant.value.copy())
        return self._constants[constant]

    def parameters(self, given: Parameters) -> Parameters:
        """Return the same spectrum for the Constants on the new mesh."""
        return type(given)({self.constant(c): values for c, values in given.values.items()})

    def conditions(self, given: list[Condition], W: fem.FunctionSpace) -> list[fem.DirichletBC]:
        """Return the user's Dirichlet conditions on W."""
        return impose(given, self._ancestry, W, self.constant)

    def _function(self, f: fem.Function) -> fem.Function:
        if not self._ancestry.is_refined:
            return f
        if f not in self._functions:
            element = f.ufl_element()
            if not has_point_values(element) or len(f.function_space.component()):
                raise SignLODError(
                    f"adapt cannot take the Function {f.name!r} to a new mesh. Interpolate it to a "
                    "Lagrange or DG space of its own, or write it as a UFL expression."
                )
            space = fem.functionspace(self.mesh, element)
            self._functions[f] = self._ancestry.interpolated(f, space)
        return self._functions[f]


def _on_smaller_cells(quantity: Expr, factor: float) -> Expr:
    """Return a geometric quantity as it would be if all lengths were smaller by a factor."""
    dim = ufl.domain.extract_unique_domain(quantity).topological_dimension
    powers = dict.fromkeys(_LENGTHS, 1) | {classes.FacetArea: dim - 1, classes.CellVolume: dim}
    return factor ** powers.get(type(quantity), 0) * quantity
