"""The problem of a sweep: its equation, its load, and the values of its Constants."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.base import SCALAR, SignLODError, ragged
from dolfinx_signlod.base.internals import form_data, unwrap
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.fine.factorization import require_room_for_factors
from dolfinx_signlod.sweep.parameters import Parameters, read_parameters
from dolfinx_signlod.sweep.terms import Decomposer, Samples
from dolfinx_signlod.sweep.vectors import Affine


@dataclass(frozen=True, eq=False)
class SweptProblem:
    """a(u, v; μ) = L(v; μ). All methods are collective."""

    equation: Equation
    a: ufl.Form  # as the user has written it
    load: Load
    parameters: Parameters

    @property
    def fine(self) -> FineSpace:
        """The fine space."""
        return self.equation.fine

    @contextmanager
    def at(self, i: int) -> Iterator[Equation]:
        """Give the Constants their i-th values within a block, and yield the equation for them."""
        with self.parameters.at(i):
            yield self.equation.reread()

    def decompose(self, load: Load, tolerance: float, carefully: bool) -> Affine:
        """Return what a linear form assembles to for all values, to a relative tolerance."""
        assemble = partial(load.assemble, carefully)
        if isinstance(load.form, ufl.Form):
            loads = self._decomposer(assemble).of_form(load.form, tolerance)
        else:
            loads = self._decompose_opaque(assemble, form_data(load.compiled)[1])
        return loads.without_noise(self.fine.comm)

    def dirichlet_data(self, read: Callable[[], np.ndarray]) -> Affine:
        """Return the Dirichlet data of all values, given a function that reads the present one."""
        return self._decompose_opaque(read, [bc.g for bc in self.equation.bcs])

    def fingerprint(self) -> bytes:
        """Return a digest of this rank's data, apart from the swept Constants."""
        functions, constants = form_data(self.load.compiled)
        functions += self.a.coefficients()
        constants += self.a.constants()
        with self.parameters.at(0):
            arrays = [self.fine.V.mesh.geometry.x, self.equation.boundary_values()]
            arrays += [function.x.array for function in functions]
            arrays += [constant.value for constant in constants]
            return ragged.digest(*map(np.ascontiguousarray, arrays))

    def _decomposer(self, assemble: Callable[[], np.ndarray]) -> Decomposer:
        return Decomposer(self.fine, self.parameters, assemble, self.parameters.count)

    def _decompose_opaque(self, read: Callable[[], np.ndarray], data: list[Any]) -> Affine:
        """Return a vector for all values, where only the data that it depends on is known.

        It is read for each value if that data holds a swept Constant, and otherwise once.
        """
        decomposer = self._decomposer(read)
        swept = {id(unwrap(constant)) for constant in self.parameters.values}
        if any(id(unwrap(item)) in swept for item in data):
            return decomposer.from_all_values()
        ones = np.ones((self.parameters.count, 1), SCALAR)
        return decomposer.from_samples(Samples(np.zeros(1, int), ones))


def read_swept_problem(
    equation: Equation,
    a: ufl.Form,
    L: ufl.Form | fem.Form,
    values: Mapping[fem.Constant, ArrayLike],
    trace_degree: int | None,
) -> SweptProblem:
    """Check the other arguments of a sweep. Collective.

    For `trace_degree`, the interface is wherever σ changes sign for the middle value, or for the
    extreme values of a Constant.
    """
    fine = equation.fine
    load = equation.compile_load(L)
    parameters = read_parameters(fine.comm, values, [a, L])
    require_room_for_factors(fine)
    if trace_degree is None or not isinstance(equation, Diffusion):
        return SweptProblem(equation.with_trace(trace_degree), a, load, parameters)
    interface = np.zeros(len(fine.x), dtype=bool)
    for i in np.union1d(parameters.extremes(), parameters.count // 2).tolist():
        with suppress(SignLODError), parameters.at(i):
            interface |= equation.reread().sigma.interface_dofs
    equation = equation.with_trace(trace_degree, interface)
    return SweptProblem(equation, a, equation.compile_load(L), parameters)
