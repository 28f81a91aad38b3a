"""Evaluating a functional of the field for all values of a sweep.

`outputs.functionals` does the work. What a sweep adds is that the form may hold the swept
Constants. The parts of its expansion are then assembled for a few values only. That needs parts
which are affine in the Constants, or smooth in them as a far field is.
"""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_signlod.base import ROUND_OFF, SCALAR, SignLODError
from dolfinx_signlod.base.internals import num_entities
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.outputs.expansion import Expansion, Projected, project
from dolfinx_signlod.outputs.functionals import (
    Functional,
    Projections,
    by_cell,
    check_functional,
    of_field,
)
from dolfinx_signlod.sweep.factors import split_affine
from dolfinx_signlod.sweep.parameters import Parameters
from dolfinx_signlod.sweep.terms import Decomposer, affine_samples
from dolfinx_signlod.sweep.vectors import Affine

#: The relative error of a part that is smooth in the Constants, and the size of its probe.
_ACCURACY = 1e-11
_PROBE_SHARE = 1 / 30
#: Compiling the probes pays if (cells) × (dofs of a cell) × (values) is above this.
_WORTH_PROBING = 5e6


def evaluate(form: ufl.Form, fine: FineSpace, parameters: Parameters, fields: Affine) -> np.ndarray:
    """Return a form for each value, with the field in place of its arguments. Collective."""
    check_functional(form, fine.user_space, "evaluate")
    u = fine.function(np.zeros(fine.num_owned))
    results = np.zeros(parameters.count, SCALAR)
    for piece in split_affine(of_field(form, u), parameters):
        functional = _SweptFunctional(piece, u, fine, parameters)
        results += functional.evaluate(fields.coefficients, fields.terms)
    if not (finite := np.isfinite(results)).all():
        named = parameters.describe(np.flatnonzero(~finite).tolist())
        raise SignLODError(f"The form is NaN or infinite for {named}. Check its coefficients.")
    return results


class _SweptFunctional(Functional):
    """A functional whose Constants have another value for each field."""

    def __init__(
        self, form: ufl.Form, u: fem.Function, fine: FineSpace, parameters: Parameters
    ) -> None:
        super().__init__(form, u, fine)
        self._parameters = parameters
        self._samples = affine_samples(form.integrals(), parameters, fine.V.mesh)

    @cached_property
    def expansion(self) -> Expansion | None:
        """The expansion, unless its parts would need probes that cost more than they save."""
        if self._samples is None:
            if {"vertex", "ridge"} & {i.integral_type() for i in self.form.integrals()}:
                return None  # a probe is made of cells
            cells = self.fine.comm.allreduce(num_entities(self.compiled(self.form)))
            if cells * self.fine.cell_dofs.shape[1] * self._parameters.count < _WORTH_PROBING:
                return None
        return Expansion.of(self.form, self.u)

    def data_of(self, field: int) -> AbstractContextManager[None]:
        """Give the Constants the values of one field, within a block."""
        return self._parameters.at(field)

    def project(self, part: ufl.Form, terms: list[np.ndarray]) -> Projections | None:
        """Project a part for a few values, each with its factor for all values."""
        if self._samples is None:
            return self._project_smooth(part, terms)
        compiled = self.compiled(part)
        projections: Projections = []
        for i, factors in zip(self._samples.indices, self._samples.coefficients.T, strict=True):
            with self._parameters.naming(i):
                projections.append((factors, project(compiled, terms)))
        return projections

    def _project_smooth(self, part: ufl.Form, terms: list[np.ndarray]) -> Projections | None:
        """Project a part for the values that a probe suggests. None if they do not span it."""
        compiled = self.compiled(part)

        def assemble() -> np.ndarray:
            return project(compiled, terms).values.ravel()

        most_values = self._parameters.count // 4
        decomposer = Decomposer(self.fine, self._parameters, assemble, most_values, _PROBE_SHARE)
        affine = decomposer.from_few_values(part if terms else by_cell(part, self.fine), _ACCURACY)
        if affine is None:
            return None
        projections: Projections = []
        for factors, term in zip(affine.coefficients.T, affine.terms, strict=True):
            values = term.reshape([len(block) for block in terms])
            sizes = np.abs(values) * _ACCURACY / ROUND_OFF  # whose round-off would be that error
            if len(terms) == 2:
                sizes = sizes.max(axis=1) ** 0.5
            projections.append((factors, Projected(values, sizes)))
        return projections
