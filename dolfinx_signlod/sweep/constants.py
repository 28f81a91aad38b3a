"""The additive constants of the solutions, as in `equation.null_space`, for all values at once.

The reduced basis solves for u - c(μ). Forming the null space of one value costs several passes over
the mesh, so that is done only for the values that may have a loose part.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_signlod.base import ROUND_OFF, SCALAR, significant, total
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.loads import ConstantLoads, Load
from dolfinx_signlod.equation.null_space import WEAK, NullSpace
from dolfinx_signlod.equation.parts import Parts
from dolfinx_signlod.fine.forward_error import MOST_ROUGHNESS, error_of_storing
from dolfinx_signlod.sweep.affine_system import AffineSystem
from dolfinx_signlod.sweep.problem import SweptProblem
from dolfinx_signlod.sweep.terms import spanning_rows
from dolfinx_signlod.sweep.vectors import Affine, norms


class Constants:
    """Takes the constants out of a system, and puts them back into its fields. Collective."""

    def __init__(
        self, problem: SweptProblem, system: AffineSystem, typical: NullSpace, tolerance: float
    ) -> None:
        """Take the null space of a typical value, and the tolerance of the system's terms."""
        self._problem = problem
        self._system = system
        self._typical = typical
        self._tolerance = tolerance
        self._may_be_loose = self._screen()
        self._offsets = np.zeros((problem.parameters.count, typical.parts.count), SCALAR)

    def null_space(self, i: int, A: PETSc.Mat) -> NullSpace:
        """Return the null space of the i-th value, whose matrix is A."""
        if i in self._may_be_loose:
            return self._exact_null_space(i)
        if not self._problem.fine.is_diffusion:
            return self._typical
        A1 = multiply(A, np.ones(self._problem.fine.num_owned))
        return replace(self._typical, A1=A1, AT1=A1)

    def shifted_system(self, usual_offset: np.ndarray) -> AffineSystem:
        """Return the system for u - c, with compatible loads.

        Args:
            usual_offset: The c of the floating parts, for the values that hold them firmly.

        Raises:
            SignLODError: If a load is incompatible, and no value holds the constants.
        """
        system = self._system
        typical = self._typical
        data = system.boundary_values
        distinct, places = np.unique(data.coefficients, axis=0, return_inverse=True)
        middles = np.array([typical.middle_of_range(row @ data.terms) for row in distinct])
        self._offsets[:] = middles[places.ravel()] + usual_offset * typical.floating

        sources = np.zeros_like(self._offsets)
        imbalances = np.zeros(len(sources))
        held = np.zeros(typical.parts.count, dtype=bool)
        for i in self._may_be_loose:
            null_space = self._exact_null_space(i)
            f = _without_noise(system.loads, i, typical.parts)
            self._offsets[i, null_space.loose] = null_space.best_fit(f)[null_space.loose]
            sources[i] = null_space.mean_source(f)
            imbalances[i] = null_space.imbalance(f)
            held |= null_space.floating & ~null_space.undetermined
        if len(self._may_be_loose) == len(sources) and not held.any():
            worst = int(imbalances.argmax())
            typical.judge(
                imbalances[worst], f"The load for {self._problem.parameters.describe([worst])}"
            )
        else:  # such a value is solved for alone, and then judged like any load of `solve`
            sources[imbalances > ROUND_OFF] = 0

        loads = system.loads
        if sources.any():
            balance = self._on_parts(-sources)
            loads = loads.plus(balance._replace(terms=balance.terms * typical.fine.masses))
        if self._offsets.any():
            loads = loads.plus(self._A1.times(self._on_parts(-self._offsets)))
            data = self._problem.dirichlet_data(self._shifted_data)
        if loads is not system.loads:
            loads = _without_noise_at_every_dof(loads, typical.fine)
        return replace(system, loads=loads, boundary_values=data)

    def settled(self, shifted: AffineSystem, fields: Affine) -> Affine:
        """Give the solutions of the shifted system the right constant on each loose part.

        Their residuals hardly show that constant, so the reduced basis may have missed it.
        """
        constants = np.zeros_like(self._offsets)
        for i in self._may_be_loose:
            null_space = self._exact_null_space(i)
            u = fields.of(i)
            constants[i] = -null_space.means(u)
            if null_space.has_weak_load:
                constants[i] += null_space.missing_constant(shifted.loads.of(i), u, 0)
        return fields.plus(self._on_parts(constants))

    def restored(self, fields: Affine) -> Affine:
        """Return the fields u, given u - c."""
        return fields.plus(self._on_parts(self._offsets))

    def errors_of_storing(self, fields: Affine, rtol: float) -> np.ndarray:
        """Return the relative error of storing each field with its constant, if it may matter."""
        fine = self._problem.fine
        errors = np.zeros(len(self._offsets))
        if not (self._offsets.any() or self._typical.floating.any()):
            return errors
        means = total(fine.comm, fields.terms.sum(axis=1)) / fine.size
        variations = norms(fine.comm, fields.terms - means[:, None]) / fine.size**0.5
        sizes = np.abs(fields.coefficients) @ variations
        constants = np.abs(self._offsets).max(axis=1) + np.abs(fields.coefficients @ means)
        lost = np.finfo(float).eps * constants
        for i in fine.comm.bcast(np.flatnonzero(lost * MOST_ROUGHNESS > rtol * sizes)):
            c = self._offsets[i, self._typical.parts.of_dofs]
            errors[i] = error_of_storing(fine, fields.of(i), c, rtol)
        return errors

    def _screen(self) -> list[int]:
        """Return the values that may have a loose part.

        On a loose part, a sum of A1 with random weights is small too. That sum is linear in the
        terms of A, so it is cheap for all values.
        """
        typical = self._typical
        if not typical.floating.any():
            return []
        weights = np.random.default_rng(0).uniform(0.5, 1, typical.fine.num_owned)
        ones = np.ones(len(weights))
        sums = [typical.parts.sums(weights * multiply(A, ones)) for A in self._system.matrices]
        is_weak = np.abs(self._system.coefficients @ sums) < WEAK * typical.stiffness
        return np.flatnonzero((is_weak & typical.floating).any(axis=1)).tolist()

    def _exact_null_space(self, i: int) -> NullSpace:
        if not len(self._A1.terms):
            return self._typical
        A1, AT1 = (_without_noise(sums, i, self._typical.parts) for sums in (self._A1, self._AT1))
        return replace(self._typical, A1=A1, AT1=AT1)

    @property
    def _constant_loads(self) -> ConstantLoads:
        equation = self._problem.equation
        assert isinstance(equation, Diffusion), "no other problem has a constant to take out"
        return equation.constant_loads

    @cached_property
    def _A1(self) -> Affine:
        return self._decompose(self._constant_loads.of_trial)

    @cached_property
    def _AT1(self) -> Affine:
        return self._decompose(self._constant_loads.of_test)

    def _decompose(self, load: Load | None) -> Affine:
        if load is None:
            return self._on_parts(np.zeros_like(self._offsets))
        return self._problem.decompose(load, self._tolerance, bool(self._may_be_loose))

    def _shifted_data(self) -> np.ndarray:
        g = self._problem.equation.boundary_values()
        return self._typical.shifted_data(g, self._typical.middle_of_range(g))

    def _on_parts(self, constants: np.ndarray) -> Affine:
        """Return the functions that have some constants, by (value, part), in the fewest terms."""
        parts = self._typical.parts
        if not constants.any():
            return Affine(constants[:, :0], np.empty((0, len(parts.of_dofs)), SCALAR))
        indices, coefficients = spanning_rows(parts.comm, constants, ROUND_OFF)
        return Affine(coefficients, constants[indices][:, parts.of_dofs])


def _without_noise_at_every_dof(sums: Affine, fine: FineSpace) -> Affine:
    """Return an exact zero for the values whose terms cancel at every dof.

    A norm would not do: the round-off of a penalty can exceed the whole load elsewhere.
    """
    sizes = Affine(np.abs(sums.coefficients), np.array(list(map(fine.local_sizes, sums.terms))))
    has_data = np.zeros(len(sums.coefficients), dtype=int)
    for (_, block), (_, term_sizes) in zip(sums.stretches(), sizes.stretches(), strict=True):
        has_data |= significant(block, term_sizes).any(axis=1)
    return Affine(sums.coefficients * (total(fine.comm, has_data) > 0)[:, None], sums.terms)


def _without_noise(sums: Affine, i: int, parts: Parts) -> np.ndarray:
    """Return the array for one value, with zero on each part on which its terms cancel."""
    sizes = np.abs(sums.coefficients[i]) @ np.abs(sums.terms)
    return parts.without_noise(sums.of(i), parts.maxima(sizes)[parts.of_dofs])
