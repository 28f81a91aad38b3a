"""The user's problem on one mesh of `adapt`: its solutions, and the estimate of their errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.bisection import Simplices
from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.adaptive.comparison import Comparison, compare, lifted
from dolfinx_signlod.adaptive.features import has_profiles, hiding_cells
from dolfinx_signlod.adaptive.goal import Goal
from dolfinx_signlod.adaptive.posed import Posed
from dolfinx_signlod.base import SCALAR, SignLODError, total, warn
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.diagnosis import diagnose
from dolfinx_signlod.equation.equation import Diffusion, Equation
from dolfinx_signlod.equation.loads import Load
from dolfinx_signlod.equation.reader import read_equation
from dolfinx_signlod.fine.one_load import solve_equation
from dolfinx_signlod.sweep.affine_system import SweptProblem, read_swept_problem
from dolfinx_signlod.sweep.functionals import evaluate
from dolfinx_signlod.sweep.solving import Swept, solve_all, warn_of_misses
from dolfinx_signlod.sweep.vectors import Affine

#: The relative residual of a solve. The goal of a good conductor cancels many of its digits.
_RTOL = 1e-11
#: The inner sweep's tolerance, as a fraction of `rtol`.
_OF_RTOL = 1e-3
#: How many values of a spectrum the steps follow.
_FOLLOWED = 3
#: A goal counts as zero once it has looked so on this many meshes in a row.
_MESHES_FOR_ZERO = 4


class _Problem:
    """The problem in one space of a new mesh. All methods are collective."""

    def __init__(self, posed: Posed, carrier: Carrier, W: fem.FunctionSpace) -> None:
        self.a = a = carrier.form(posed.a, W)
        L = carrier.form(posed.L, W)
        bcs = carrier.conditions(posed.conditions, W)
        rise = W.ufl_element().embedded_superdegree - posed.V.ufl_element().embedded_superdegree
        trace_degree = posed.trace_degree and posed.trace_degree + rise
        equation = read_equation(a, bcs, posed.periodic)
        self.goal = None if posed.goal is None else carrier.form(posed.goal, W, is_goal=True)
        self.rtol = _OF_RTOL * posed.rtol
        self.swept: SweptProblem | None = None
        if posed.parameters is None:
            self.equation = equation.with_trace(trace_degree)
            self.load: Load = self.equation.compile_load(L)
        else:
            values = carrier.parameters(posed.parameters).values
            self.swept = read_swept_problem(equation, a, L, values, trace_degree)
            self.equation = self.swept.equation
            self.load = self.swept.load

    @contextmanager
    def at(self, i: int) -> Iterator[Equation]:
        """Yield the equation for the i-th values, if there are any."""
        if self.swept is None:
            yield self.equation
        else:
            with self.swept.parameters.naming(i):
                yield self.equation.reread()

    @cached_property
    def spectrum(self) -> Swept:
        """The solutions for all values."""
        assert self.swept is not None
        return solve_all(self.swept, self.rtol, tqdm(total=1, disable=True))

    @cached_property
    def goal_values(self) -> np.ndarray:
        """The goal for all values."""
        assert self.swept is not None
        fields = self.spectrum.fields
        return evaluate(self.goal, self.equation.fine, self.swept.parameters, fields)


class Stage:
    """One mesh. All methods are collective, and `estimate` sets the last three attributes.

    Attributes:
        posed: The user's problem.
        simplices: The cells of this mesh.
        V: The user's space on it.
        dofs: The size of V.
        error: The largest estimate of the values that are being followed.
        shares: How much each of the `simplices` has of those that are too large.
        exponents: The least λ of those values, by (cell, corner).
    """

    def __init__(self, posed: Posed, simplices: Simplices) -> None:
        self.posed = posed
        self.simplices = simplices
        self._carrier = Carrier(Ancestry(posed.V.mesh, simplices))
        self.V = self._carrier.space(posed.V)
        self.comm = posed.V.mesh.comm
        self.dofs = self.V.dofmap.index_map.size_global * self.V.dofmap.index_map_bs
        self._comparisons: dict[int, Comparison] = {}  # by the index of the value
        self._drifts: dict[int, float] = {}
        self._meshes_without_goal = 0  # in a row, on which it is far below its terms and its error
        self._has_seen_all = posed.parameters is None

    def hiding_cells(self) -> np.ndarray:
        """Mark the `simplices` in which the data has a feature that no quadrature would see."""
        posed = self.posed
        if not has_profiles(posed.forms):
            return np.zeros(len(self.simplices.cells), dtype=bool)
        carried = [self._carrier.form(form, self.V) for form in posed.forms]
        swept = posed.parameters and self._carrier.parameters(posed.parameters)
        return self._whole(hiding_cells(carried, self.V.mesh, swept, posed.rtol)) > 0

    def estimate(self, previous: "Stage | None") -> None:
        """Estimate the errors of the values that the previous stage has followed.

        If those are met, or there is no such stage, the worst of all values take their place.
        """
        self._is_first = previous is None
        if previous is not None:
            self._follow([i for i in previous._comparisons if previous._needs_more(i)], previous)
        elif self._has_seen_all:
            self._follow([0], None)
        if previous is None or self.error <= self.posed.rtol:
            self.estimate_all_values()
        worst = self._comparisons[self._worst]
        is_small = abs(worst.value) < min(self.posed.rtol, 1e-2) ** 2 * worst.term_sizes
        if is_small and worst.error > 1 / 2:
            self._meshes_without_goal = 1 + (previous._meshes_without_goal if previous else 0)

    def estimate_all_values(self) -> None:
        """Find the worst values of a spectrum, which should lie apart, and follow those."""
        if self._has_seen_all:
            return
        self._has_seen_all = True
        differences = self._differences()
        distances = np.arange(len(differences))
        worst: list[int] = []
        while len(worst) < _FOLLOWED and differences.max() >= 0:
            worst.append(int(differences.argmax()))
            differences[np.abs(distances - worst[-1]) < len(differences) / 20 + 0.5] = -1
        if not worst:
            raise SignLODError(next(iter(self._own.spectrum.causes.values())))
        self._follow(worst, None)

    @property
    def is_met(self) -> bool:
        """Whether the tolerance is met. For a goal, one mesh alone might agree by chance."""
        is_confirmed = self.posed.goal is None or not self._is_first or self.error == 0
        return self.error <= self.posed.rtol and is_confirmed

    @property
    def goal_vanishes(self) -> bool:
        """Whether the goal has been lost in its error for several meshes, and not by chance."""
        return self._meshes_without_goal >= _MESHES_FOR_ZERO

    @property
    def changes_sign(self) -> bool:
        """Whether the problem has a σ of both signs, for the value with the largest error."""
        with self._own.at(self._worst) as equation:
            return isinstance(equation, Diffusion) and equation.sigma.changes_sign

    def fields(self) -> Affine:
        """Return the solutions for all values, at the owned dofs of V."""
        if self.posed.parameters is None:
            owned = self._u.x.array[: geometry.num_owned_dofs(self.V)]
            return Affine(np.ones((1, 1), SCALAR), np.array([owned]))
        fine = self._own.equation.fine
        coefficients, terms = self._own.spectrum.fields
        if fine.periodicity is not None:
            unfolded = [fine.unfold(term) for term in terms]
            terms = np.reshape(unfolded, (len(terms), geometry.num_owned_dofs(self.V)))
        return Affine(coefficients, terms)

    def goal_values(self) -> np.ndarray:
        """Return the goal by the next degree, for all values."""
        if self.posed.parameters is None:
            return np.array([self._comparisons[0].value])
        return self._richer.goal_values

    def warn_of_troubles(self) -> None:
        """Warn of the values that could not be solved for, and of an ill-posed problem."""
        own = self._own
        if own.swept is not None:
            warn_of_misses(own.swept, own.spectrum, own.rtol)
        with own.at(self._worst) as equation:
            if trouble := diagnose(equation):
                warn(trouble)

    def describe_worst(self) -> str:
        """Name the value with the largest error, as the end of a sentence."""
        parameters = self.posed.parameters
        return "" if parameters is None else f", for {parameters.describe([self._worst])}"

    def describe_place(self, shares: np.ndarray) -> str:
        """Say where the cell with the largest of some shares lies."""
        corners = self.simplices.x[self.simplices.cells[shares.argmax()]]
        size = np.abs(self.simplices.nodes).max()
        midpoint = np.round(corners.mean(axis=0) / size, 9) * size + 0.0
        return geometry.describe_point(midpoint, self.V.mesh.topology.dim)

    @cached_property
    def _own(self) -> _Problem:
        return _Problem(self.posed, self._carrier, self.V)

    @cached_property
    def _richer(self) -> _Problem:
        return _Problem(self.posed, self._carrier, self._carrier.space(self.posed.V, rise=1))

    @property
    def _worst(self) -> int:
        return max(self._comparisons, key=self._error_of)

    def _error_of(self, i: int) -> float:
        return max(self._comparisons[i].error, self._drifts.get(i, 0))

    def _needs_more(self, i: int) -> bool:
        return self._error_of(i) > self.posed.rtol or i == self._worst

    def _follow(self, indices: list[int], previous: "Stage | None") -> None:
        """Solve for some values in both spaces, and sum up where their errors arise.

        A goal of two degrees may agree by chance. So half of its change since the previous mesh
        counts as an error too, as long as that mesh had one as large.
        """
        own = self._own
        richer = self._richer
        goal = None if own.goal is None else Goal(own.goal, richer.goal)
        for i in set(indices) - self._comparisons.keys():
            with own.at(i) as equation:
                self._u = equation.fine.function(solve_equation(equation, own.load, _RTOL))
            with richer.at(i) as equation:
                now = self._comparisons[i] = compare(equation, richer.a, richer.load, self._u, goal)
            if previous is not None and now.value != 0:
                before = previous._comparisons[i]
                self._drifts[i] = min(abs(before.value / now.value - 1) / 2, before.error)

        self.error = self._error_of(self._worst)
        followed = [c for i, c in self._comparisons.items() if self._needs_more(i)]
        self.shares = self._whole(np.mean([c.shares for c in followed], axis=0))
        self.exponents = self._whole(np.min([c.exponents.real for c in followed], axis=0))

    def _whole(self, values: np.ndarray) -> np.ndarray:
        """Take real values for the owned cells to the `simplices`, on all ranks."""
        result = np.zeros((len(self.simplices.cells), *values.shape[1:]))
        result[self.V.mesh.topology.original_cell_index[: len(values)]] = values
        return total(self.comm, result)

    def _differences(self) -> np.ndarray:
        """Return how far the two degrees differ for each value; -1 where a solve has failed."""
        own = self._own
        richer = self._richer
        if own.goal is not None and richer.goal is not None:
            better = richer.goal_values
            differences = np.abs(own.goal_values - better)
            sizes = np.abs(better)
        else:
            fine = richer.equation.fine
            fields = richer.spectrum.fields
            norms = []
            for i in range(len(fields.coefficients)):
                u = own.equation.fine.function(own.spectrum.fields.of(i))
                difference = fields.of(i) - lifted(u, fine)
                norms.append([fine.norm(difference), fine.norm(fields.of(i))])
            differences, sizes = np.transpose(norms)
        differences = np.divide(differences, sizes, out=np.sign(differences), where=sizes > 0)
        differences[[*own.spectrum.causes, *richer.spectrum.causes]] = -1
        return differences
