"""Splitting a form into its affine integrals and the others, so that only those cost much."""

import ufl

from dolfinx_signlod.cells.forms import EVERYWHERE, subdomain_ids, with_shared_tags
from dolfinx_signlod.reduction.factors import NotAffine, read_factors
from dolfinx_signlod.reduction.parameters import Parameters


def split_affine(form: ufl.Form, parameters: Parameters) -> list[ufl.Form]:
    """Return one or two forms that add up to the given one.

    UFL merges the integrals over one domain, and chooses one quadrature for them. They stay
    together here, so the split does not change what is assembled.
    """
    affine = []
    others = []
    for integrals in _by_domain(with_shared_tags(form)):
        try:
            read_factors(integrals, parameters.values)
            affine += integrals
        except NotAffine:
            others += integrals
    return [ufl.Form(affine), ufl.Form(others)] if affine and others else [form]


def _by_domain(form: ufl.Form) -> list[list[ufl.Integral]]:
    """Group the integrals, so that two of one type which may overlap are in one group."""
    groups: list[list[ufl.Integral]] = []
    for integral in form.integrals():
        joined = [integral]
        apart = []
        for group in groups:
            if any(_may_overlap(integral, other) for other in group):
                joined = group + joined
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


def _may_overlap(first: ufl.Integral, second: ufl.Integral) -> bool:
    if first.integral_type() != second.integral_type():
        return False
    tags = subdomain_ids(first)
    other_tags = subdomain_ids(second)
    return any(tag in EVERYWHERE for tag in tags + other_tags) or bool(set(tags) & set(other_tags))
