"""Evaluating a functional of the field, for one field or for many.

Many fields, such as a sweep's for all its values or a tiling's in all its tiles, are combinations
of a few terms. A functional that is at most quadratic is then expanded about one of the fields. Its
parts are assembled once, and projected onto the terms. Any other functional is assembled for each
field.

The parts can be far larger than their sum, as for the loss in a good conductor. A field for which
they cancel too many digits is assembled after all.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import SCALAR, SignLODError, log, total
from dolfinx_signlod.equation import forms
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.outputs.expansion import Expansion, Projected, project

#: By default, a result keeps eight digits.
_RTOL = 1e-8

#: A part of an expansion as a sum of projections, each with its factor for every field.
type Projections = list[tuple[np.ndarray | int, Projected]]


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


def by_cell(functional: ufl.Form, fine: FineSpace) -> ufl.Form:
    """Return the linear form that gives each cell's contribution to a functional."""
    v = ufl.conj(ufl.TestFunction(fem.functionspace(fine.V.mesh, ("DG", 0))))
    integrals = []
    for integral in functional.integrals():
        test = v("+") if integral.integral_type() == "interior_facet" else v
        integrals.append(integral.reconstruct(integrand=integral.integrand() * test))
    return ufl.Form(integrals)


def with_moduli(form: ufl.Form) -> ufl.Form:
    """Return a form with the modulus of each integrand. Its errors are measured against that."""
    return ufl.Form([i.reconstruct(integrand=abs(i.integrand())) for i in form.integrals()])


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


class Functional:
    """A form without arguments, in which the function `u` stands for each of many fields.

    Its data is the same for all fields, and is read at each evaluation. A subclass can let the data
    vary from field to field. All methods are collective.
    """

    def __init__(self, form: ufl.Form, u: fem.Function, fine: FineSpace) -> None:
        self.form = form
        self.u = u
        self.fine = fine
        self._compiled: dict[int, fem.Form] = {}  # by the identity of the form or of its part

    def evaluate(
        self,
        coefficients: np.ndarray,
        terms: np.ndarray,
        centre: np.ndarray | None = None,
        rtol: float = _RTOL,
    ) -> np.ndarray:
        """Return the functional of each of the fields `coefficients @ terms`.

        Args:
            coefficients: By (field, term). They are the same on all ranks.
            terms: By (term, owned dof).
            centre: The coefficients of the field to expand about. By default it is the middle one.
            rtol: The relative round-off that a result of the expansion may have.
        """
        if centre is None:
            centre = coefficients[len(coefficients) // 2]
        results = np.zeros(len(coefficients), SCALAR)
        term_sizes = np.full(len(coefficients), np.inf)
        if expanded := self._expanded(coefficients, terms, centre):
            results, term_sizes = expanded
        doubtful = np.flatnonzero(~(np.finfo(float).eps * term_sizes <= rtol * np.abs(results)))
        if len(doubtful):
            log(self.fine.comm, f"Assembling a functional for {len(doubtful)} fields, one by one.")
            results[doubtful] = self._one_by_one(coefficients, terms, doubtful)
        return results

    @cached_property
    def expansion(self) -> Expansion | None:
        """The expansion, or None if the functional is not at most quadratic."""
        return Expansion.of(self.form, self.u)

    def compiled(self, form: ufl.Form) -> fem.Form:
        """Return the functional or a part of its expansion, which is compiled only once."""
        if id(form) not in self._compiled:
            self._compiled[id(form)] = compile_functional(form)
        return self._compiled[id(form)]

    def data_of(self, field: int) -> AbstractContextManager[None]:
        """Give the form the data of one field, within a block."""
        return nullcontext()

    def project(self, part: ufl.Form, terms: list[np.ndarray]) -> Projections | None:
        """Project a part of the expansion, given the terms of each argument. None gives it up."""
        return [(1, project(self.compiled(part), terms))]

    def _expanded(
        self, coefficients: np.ndarray, terms: np.ndarray, centre: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the results by the expansion about a field, and the size of its terms."""
        fine = self.fine
        if self.expansion is None:
            return None
        fine.fill(self.u, centre @ terms)
        changes = coefficients - centre
        if fine.periodicity is not None and len(terms):
            terms = np.array([fine.unfold(term) for term in terms])

        results = np.zeros((2, len(coefficients)), SCALAR)
        for part, conjugated in self.expansion.about_present_field():
            projections = self.project(part, _conjugates(terms, conjugated))
            if projections is None:
                return None
            for factors, projected in projections:
                sums, sizes = projected.apply(_conjugates(changes, conjugated))
                results[0] += factors * sums
                results[1] += np.abs(factors) * sizes
        sums, sizes = total(fine.comm, results)
        return sums, sizes.real

    def _one_by_one(
        self, coefficients: np.ndarray, terms: np.ndarray, fields: np.ndarray
    ) -> np.ndarray:
        """Assemble the functional with some of the fields in turn."""
        compiled = self.compiled(self.form)
        results = []
        for field in fields.tolist():
            self.fine.fill(self.u, coefficients[field] @ terms)
            with self.data_of(field):
                results.append(fem.assemble_scalar(compiled))
        return total(self.fine.comm, np.array(results, SCALAR))


def _conjugates(array: np.ndarray, conjugated: tuple[bool, ...]) -> list[np.ndarray]:
    """Return an array or its conjugate for each argument of a part."""
    return [array.conj() if is_conjugated else array for is_conjugated in conjugated]
