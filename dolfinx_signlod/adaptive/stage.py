"""One mesh of `adapt`: the solutions on it, and the estimates of their errors.

A stage always holds a spectrum, which has a single value if the user has given none. An accurate
estimate costs two solves, so it is made only for the few values that the stage "follows". These are
the values with the largest errors, and they decide where the mesh is refined.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.bisection import Simplices
from dolfinx_signlod.adaptive.carried import CarriedProblem
from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.adaptive.comparison import Comparison, compare, lifted
from dolfinx_signlod.adaptive.features import has_profiles, hiding_cells
from dolfinx_signlod.adaptive.posed import Posed
from dolfinx_signlod.base import SignLODError, total, warn
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.diagnosis import diagnose
from dolfinx_signlod.equation.equation import Diffusion
from dolfinx_signlod.sweep.functionals import evaluate
from dolfinx_signlod.sweep.vectors import Affine, relative_sizes

#: How many of the worst values of a spectrum are followed.
_FOLLOWED = 3
#: A goal counts as zero once it has looked like zero on this many meshes in a row.
_MESHES_FOR_ZERO = 4


class Stage:
    """One mesh with its solutions. All methods are collective, and the errors need `estimate`.

    Attributes:
        posed: The user's problem.
        simplices: The cells of this mesh.
        V: The space of the user's element on this mesh.
        dofs: The size of V.
    """

    def __init__(self, posed: Posed, simplices: Simplices) -> None:
        self.posed = posed
        self.simplices = simplices
        self._carrier = Carrier(Ancestry(posed.V.mesh, simplices))
        self.V = self._carrier.space(posed.V)
        self.comm = posed.V.mesh.comm
        self.dofs = self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs
        self._comparisons: dict[int, Comparison] = {}  # by the index of each followed value
        self._errors: dict[int, float] = {}  # likewise
        self._meshes_without_goal = 0  # how many meshes in a row have had a goal that looks like 0

    def hiding_cells(self) -> np.ndarray:
        """Mark the cells in which the data has a feature that no quadrature rule would see."""
        posed = self.posed
        if not has_profiles(posed.forms):
            return np.zeros(len(self.simplices.cells), dtype=bool)
        carried = [self._carrier.form(form, self.V) for form in posed.forms]
        parameters = self._carrier.parameters(posed.parameters)
        return self._gathered(hiding_cells(carried, self.V.mesh, parameters, posed.rtol)) > 0

    def estimate(self, previous: "Stage | None") -> None:
        """Estimate the errors of the values for which the previous mesh was refined.

        On the first mesh, or once these meet the tolerance, look for the worst of all values.
        """
        self._is_first = previous is None
        if previous is not None:
            self._follow(previous._unresolved, previous)
        if previous is None or self.error <= self.posed.rtol:
            self.follow_worst_values()
        worst = self._comparisons[self._worst]
        is_small = abs(worst.value) < min(self.posed.rtol, 1e-2) ** 2 * worst.term_sizes
        if is_small and worst.error > 1 / 2:
            self._meshes_without_goal = 1 + (previous._meshes_without_goal if previous else 0)

    def follow_worst_values(self) -> None:
        """Also follow the worst values of the spectrum, so that `error` holds for all values."""
        self._follow(self._worst_values, None)

    @property
    def error(self) -> float:
        """The largest estimated error of the followed values."""
        return self._errors[self._worst]

    @property
    def is_met(self) -> bool:
        """Whether the tolerance is met. A goal needs two meshes, since one might pass by chance."""
        is_confirmed = self.posed.goal is None or not self._is_first or self.error == 0
        return self.error <= self.posed.rtol and is_confirmed

    @property
    def goal_vanishes(self) -> bool:
        """Whether the goal has been no larger than its own error on several meshes in a row."""
        return self._meshes_without_goal >= _MESHES_FOR_ZERO

    @property
    def changes_sign(self) -> bool:
        """Whether σ takes both signs, for the value with the largest error."""
        with self._own.at(self._worst) as equation:
            return isinstance(equation, Diffusion) and equation.sigma.changes_sign

    def shares(self) -> np.ndarray:
        """Return the fraction of the error in each cell, as a mean over the unresolved values."""
        return self._gathered(np.mean([self._comparisons[i].shares for i in self._unresolved], 0))

    def exponents(self) -> np.ndarray:
        """Return the smallest Re λ of the unresolved values, by (cell, corner)."""
        exponents = [self._comparisons[i].exponents.real for i in self._unresolved]
        return self._gathered(np.min(exponents, axis=0))

    def fields(self) -> Affine:
        """Return the solutions for all values at the owned dofs of V."""
        coefficients, terms = self._own.all_solutions()
        if self._own.fine.periodicity is not None:
            unfolded = [self._own.fine.unfold(term) for term in terms]
            terms = np.reshape(unfolded, (len(terms), geometry.num_owned_dofs(self.V)))
        return Affine(coefficients, terms)

    def goal_values(self) -> np.ndarray:
        """Return the goal for all values, as the next degree gives it."""
        if self.posed.parameters.count == 1:
            return np.array([self._comparisons[0].value])
        return self._swept_goals[1]

    def warn_if_ill_posed(self) -> None:
        """Warn if the problem looks ill-posed for the value with the largest error."""
        with self._own.at(self._worst) as equation:
            if trouble := diagnose(equation):
                warn(trouble)

    def describe_worst(self) -> str:
        """Name the value with the largest error, as the end of a sentence."""
        parameters = self.posed.parameters
        return f", for {parameters.describe([self._worst])}" if parameters.values else ""

    def describe_place(self, shares: np.ndarray) -> str:
        """Say where the cell with the largest entry of `shares` lies."""
        corners = self.simplices.x[self.simplices.cells[shares.argmax()]]
        size = np.abs(self.simplices.nodes).max()
        midpoint = np.round(corners.mean(axis=0) / size, 9) * size + 0.0
        return geometry.describe_point(midpoint, self.V.mesh.topology.dim)

    @cached_property
    def _own(self) -> CarriedProblem:
        return CarriedProblem(self.posed, self._carrier, self.V)

    @cached_property
    def _richer(self) -> CarriedProblem:
        return CarriedProblem(self.posed, self._carrier, self._carrier.space(self.posed.V, rise=1))

    @property
    def _worst(self) -> int:
        return max(self._errors, key=self._errors.__getitem__)

    @property
    def _unresolved(self) -> list[int]:
        """The followed values that miss the tolerance, or else the worst one."""
        return [i for i, error in self._errors.items() if error > self.posed.rtol] or [self._worst]

    def _follow(self, indices: Iterable[int], previous: "Stage | None") -> None:
        """Solve for some values with both degrees, and estimate their errors.

        The two degrees may agree on a goal by chance. So the error counts as at least half of the
        goal's change since the previous mesh, but that bound is capped at the previous estimate.
        """
        own = self._own
        for i in set(indices) - self._comparisons.keys():
            now = compare(self._richer, i, own.fine.function(own.solution(i)), own.goal)
            drift = 0.0
            if previous is not None and now.value != 0:
                before = previous._comparisons[i]
                drift = min(abs(before.value / now.value - 1) / 2, before.error)
            self._comparisons[i] = now
            self._errors[i] = max(now.error, drift)

    @cached_property
    def _worst_values(self) -> list[int]:
        """The values for which sweeps with the two degrees differ most. No two are neighbours."""
        count = self.posed.parameters.count
        if count == 1:
            return [0]
        differences = self._swept_differences()
        failures = self._richer.sweep.causes | self._own.sweep.causes
        differences[list(failures)] = -1
        worst: list[int] = []
        while len(worst) < _FOLLOWED and differences.max() >= 0:
            worst.append(int(differences.argmax()))
            differences[np.abs(np.arange(count) - worst[-1]) < count / 20 + 0.5] = -1
        if not worst:
            raise SignLODError(failures[0])
        return worst

    @cached_property
    def _swept_goals(self) -> list[np.ndarray]:
        """The goal for all values, with the user's degree and with the next."""
        problems = self._own, self._richer
        return [evaluate(p.goal, p.fine, p.parameters, p.sweep.fields) for p in problems]

    def _swept_differences(self) -> np.ndarray:
        """Return the relative difference of the two degrees for each value."""
        if self.posed.goal is not None:
            values, better = self._swept_goals
            return relative_sizes(np.abs(values - better), np.abs(better))
        fine = self._richer.fine
        norms = []
        for i in range(self.posed.parameters.count):
            u = self._own.fine.function(self._own.sweep.fields.of(i))
            w = self._richer.sweep.fields.of(i)
            norms.append([fine.norm(w - lifted(u, fine)), fine.norm(w)])
        return relative_sizes(*np.transpose(norms))

    def _gathered(self, values: np.ndarray) -> np.ndarray:
        """Gather real values for the local cells on all ranks, in the order of `simplices`."""
        result = np.zeros((len(self.simplices.cells), *values.shape[1:]))
        result[self.V.mesh.topology.original_cell_index[: len(values)]] = values
        return total(self.comm, result)
