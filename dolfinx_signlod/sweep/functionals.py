"""Evaluating a functional of the field for all values of a sweep.

A functional that is at most quadratic in the field is expanded about the field of one value. Its
parts are assembled for a few values only, and projected onto the vectors of the sweep. That needs
parts which are affine in the Constants, or smooth in them as a far field is. Any other functional
is assembled for each value.

The parts can be far larger than their sum, as for the loss in a good conductor. A value for which
they cancel too many digits is assembled after all.
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import ROUND_OFF, SCALAR, SignLODError, log, total
from dolfinx_signlod.base.internals import num_entities
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.sweep.expansion import Part, Projected, polynomial_parts, project
from dolfinx_signlod.sweep.factors import split_affine
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.terms import Decomposer, Samples, affine_samples
from dolfinx_signlod.sweep.vectors import Affine

#: An expansion whose terms are this many times its sum still has eight digits.
_MOST_CANCELLATION = 1e8
#: The relative error of a part that is smooth in the Constants, and the size of its probe.
_ACCURACY = 1e-11
_PROBE_SHARE = 1 / 30
#: Compiling the probes pays from this product of the cells, their dofs and the values on.
_WORTH_PROBING = 5e6


def evaluate(form: ufl.Form, fine: FineSpace, parameters: Parameters, fields: Affine) -> np.ndarray:
    """Return a form for each value, with the field in place of its arguments. Collective."""
    check_functional(form, fine.user_space, "evaluate")
    u = fine.function(np.zeros(fine.num_owned))
    functional = of_field(form, u)
    results = np.zeros(parameters.count, SCALAR)
    for piece in split_affine(functional, parameters):
        sums, term_sizes = _expanded(piece, u, fine, parameters, fields)
        doubtful = np.flatnonzero(~(term_sizes <= _MOST_CANCELLATION * np.abs(sums)))
        if len(doubtful):
            log(fine.comm, f"Assembling a functional for {len(doubtful)} values, one by one.")
            sums[doubtful] = _value_by_value(piece, u, fine, parameters, fields, doubtful)
        results += sums
    if not (finite := np.isfinite(results)).all():
        named = parameters.describe(np.flatnonzero(~finite).tolist())
        raise SignLODError(f"The form is NaN or infinite for {named}. Check its coefficients.")
    return results


def check_functional(form: ufl.Form, V: fem.FunctionSpace, name: str) -> None:
    """Refuse a form that is no functional of a field in V. `name` is what takes it. Collective."""
    if not isinstance(form, ufl.Form) or not form.arguments():
        raise SignLODError(
            f"{name} takes a UFL form in which the trial or the test function stands for the "
            "field, such as u * dx or inner(u, v) * dx. Do not compile it with fem.form first."
        )
    forms.check_spaces([w.ufl_function_space() for w in form.arguments()], V, "The form")
    forms.check_data(form, V.mesh, "The form")


def of_field(form: ufl.Form, u: fem.Function) -> ufl.Form:
    """Return a form with a function in place of its trial and its test function."""
    return ufl.replace(forms.with_shared_tags(form), dict.fromkeys(form.arguments(), u))


def assemble(form: ufl.Form, u: fem.Function) -> complex:
    """Return a form for one field, and refuse a result that is not finite. Collective."""
    value = u.function_space.mesh.comm.allreduce(
        fem.assemble_scalar(compile_functional(of_field(form, u)))
    )
    if not np.isfinite(value):
        raise SignLODError("The form is NaN or infinite. Check its coefficients.")
    return value


def compile_functional(form: ufl.Form) -> fem.Form:
    """Compile a form of the user, or a part of one. Collective."""
    with forms.compiling("the form"):
        return fem.form(form)


def _value_by_value(
    functional: ufl.Form,
    u: fem.Function,
    fine: FineSpace,
    parameters: Parameters,
    fields: Affine,
    indices: np.ndarray,
) -> np.ndarray:
    """Assemble a functional of u with the fields of some values in turn."""
    compiled = compile_functional(functional)
    results = []
    for i in indices.tolist():
        fine.fill(u, fields.of(i))
        with parameters.at(i):
            results.append(fem.assemble_scalar(compiled))
    return total(fine.comm, np.array(results, SCALAR))


def _expanded(
    functional: ufl.Form, u: fem.Function, fine: FineSpace, parameters: Parameters, fields: Affine
) -> tuple[np.ndarray, np.ndarray]:
    """Return a functional of u for each field by its expansion, and the size of the terms.

    That size is infinite if there is no such expansion.
    """
    middle = parameters.count // 2
    fine.fill(u, fields.of(middle))
    no_expansion = np.zeros(parameters.count, SCALAR), np.full(parameters.count, np.inf)
    samples = affine_samples(functional.integrals(), parameters, fine.V.mesh)
    if samples is None:
        cells = fine.comm.allreduce(num_entities(compile_functional(functional)))
        if cells * fine.cell_dofs.shape[1] * parameters.count < _WORTH_PROBING:
            return no_expansion
    if (parts := polynomial_parts(functional, u)) is None:
        return no_expansion

    changes = Affine(fields.coefficients - fields.coefficients[middle], fields.terms)
    if fine.periodicity is not None and len(fields.terms):
        changes = changes._replace(terms=np.array([fine.unfold(term) for term in fields.terms]))
    results = np.zeros((2, parameters.count), SCALAR)
    for part in parts:
        slots = [changes.conjugate() if conjugated else changes for conjugated in part.conjugated]
        if samples is None:
            terms = _smooth_terms(part, slots, fine, parameters)
        else:
            terms = _affine_terms(part, slots, samples, parameters)
        if terms is None:
            return no_expansion
        for coefficients, projected in terms:
            sums, sizes = projected.apply([slot.coefficients for slot in slots])
            results += coefficients * sums, np.abs(coefficients) * sizes
    sums, sizes = total(fine.comm, results)
    return sums, sizes.real


def _affine_terms(
    part: Part, slots: list[Affine], samples: Samples, parameters: Parameters
) -> list[tuple[np.ndarray, Projected]]:
    """Return the projections of a part for a few values, each with its factor for all values."""
    compiled = compile_functional(part.form)
    terms = []
    for i, coefficients in zip(samples.indices, samples.coefficients.T, strict=True):
        with parameters.naming(i):
            terms.append((coefficients, project(compiled, [slot.terms for slot in slots])))
    return terms


def _smooth_terms(
    part: Part, slots: list[Affine], fine: FineSpace, parameters: Parameters
) -> list[tuple[np.ndarray, Projected]] | None:
    """Do as `_affine_terms`, with the values that a probe suggests. None if it does not serve."""
    compiled = compile_functional(part.form)
    blocks = [slot.terms for slot in slots]

    def assemble() -> np.ndarray:
        return project(compiled, blocks).values.ravel()

    decomposer = Decomposer(fine, parameters, assemble, parameters.count // 4, _PROBE_SHARE)
    affine = decomposer.from_few_values(
        part.form if slots else _by_cell(part.form, fine), _ACCURACY
    )
    if affine is None:
        return None
    terms = []
    for coefficients, term in zip(affine.coefficients.T, affine.terms, strict=True):
        values = term.reshape([len(block) for block in blocks])
        sizes = np.abs(values) * _ACCURACY / ROUND_OFF  # whose round-off would be that error
        terms.append(
            (coefficients, Projected(values, sizes.max(1) ** 0.5 if len(slots) == 2 else sizes))
        )
    return terms


def _by_cell(functional: ufl.Form, fine: FineSpace) -> ufl.Form:
    """Return the linear form that gives the share of each cell in a functional."""
    v = ufl.conj(ufl.TestFunction(fem.functionspace(fine.V.mesh, ("DG", 0))))
    integrals = []
    for integral in functional.integrals():
        test = v("+") if integral.integral_type() == "interior_facet" else v
        integrals.append(integral.reconstruct(integrand=integral.integrand() * test))
    return ufl.Form(integrals)
