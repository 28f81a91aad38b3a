"""Estimating the error of a reduced solution against the fine solution.

On the rims of all tiles, the error e solves S e = r, where S is the Schur complement and r is the
residual. This equation is solved iteratively, until the remainder is small compared with the error
found so far. A step first solves on each face f alone, and then corrects the result in the space of
the modes R:

    d_f = S_ff⁻¹ r_f,    c = -(Rᵀ S R)⁻¹ Rᵀ S d,    step = d + R c.

The steps are combined by the generalized conjugate residual method (GCR). It needs neither symmetry
nor definiteness, and it finds the resonances that amplify a small residual.

A small step does not prove that the remainder is small. A step holds the other faces fixed, so it
misses a function that spans several faces and has little energy, such as a constant inside an
insulating ring. Therefore the last residual is also split among the tiles, and each tile solves a
Neumann problem for its part. A function with little energy in the whole medium has at least as
little in those problems. For σ > 0, the energy of their solutions is an upper bound for the energy
of the remainder, for any contrast and any geometry.
"""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dolfinx_signlod.base import ROUND_OFF, memory, phase, total
from dolfinx_signlod.tiling.hierarchy import squared_norms
from dolfinx_signlod.tiling.reduced import ReducedSystem, Terms, residual_loads
from dolfinx_signlod.tiling.rim_system import RimSystem
from dolfinx_signlod.tiling.slab import Slab

#: The iteration stops when the remainder is this fraction of the error found so far.
_SETTLED = 0.25
#: The same fraction for media that can resonate, where GCR may stall before it finds a resonance.
_SETTLED_NEAR_RESONANCE = 0.06
#: The remainder is taken to be at least this many times the last step.
_STEPS_TO_COME = 4
#: After this many steps, adding modes is the cheaper way to make the remainder small.
_MOST_STEPS = 20
#: A relative error below this may be round-off, on which the iteration would not converge.
_NEGLIGIBLE = 1e-9
#: A field counts as constant if its gradient is below this fraction of the gradients of its terms.
_CONSTANT = 1e-10
#: The estimated error is kept for this many tiles of each group on each rank.
_WORST_TILES = 8


class TileErrors(NamedTuple):
    """The estimated error in the tiles of a group where it is largest relative to the field."""

    rows: np.ndarray  # the places of these tiles in the group
    traces: np.ndarray  # the error, by (tile, dof of the rim)


class Estimate(NamedTuple):
    """The size of the error, and what is known of its shape."""

    error: float
    on_faces: np.ndarray  # the error, as a vector of the `RimSystem`
    worst_tiles: list[TileErrors]  # for each group


class _Change(NamedTuple):
    """The function d + R c on the rims."""

    d: np.ndarray  # a vector of the `RimSystem`
    c: list[np.ndarray]  # by (tile, mode), for each group

    def add(self, factor: complex, other: "_Change") -> None:
        """Add a multiple of another such function, in place."""
        _add(self.d, factor, other.d)
        for own, added in zip(self.c, other.c, strict=True):
            own += factor * added


class _Iterate(NamedTuple):
    """The state of the iteration, which the next step overwrites."""

    found: _Change  # the error so far
    step: _Change  # the next step
    step_size: float  # ‖∇d‖, summed in squares over the faces, plus ‖∇R c‖


@phase("check")
def estimate_error(
    rims: RimSystem,
    reduced: ReducedSystem,
    terms: Sequence[Terms],
    states: Sequence[np.ndarray],
    noise: Sequence[np.ndarray],
    limit: float,
) -> Estimate:
    """Estimate the relative error in the H¹ seminorm. Collective.

    `noise` holds the round-off errors of the data, in the format of `states`. If the first step
    alone exceeds `limit`, the iteration is skipped. The result is then the size of that step, which
    may be far too small.
    """
    equation = _ErrorEquation(rims, reduced, terms, states)
    size = _size_of_field(rims.slab, terms, states)
    iterates = equation.iterate()
    first = next(iterates)
    if (rough := _relative(first.step_size, size)) >= limit:
        return Estimate(rough, first.step.d, [])

    round_off = equation.norm_of_modes(reduced.solve(_round_off(rims.slab, terms, states)))
    if rims.slab.comm.allreduce(sum(int(own.any()) for own in noise)):
        round_off += equation.norm_of_modes(reduced.solve(residual_loads(rims.slab, terms, noise)))
    negligible = max(round_off, _NEGLIGIBLE * size)
    can_resonate = _can_resonate(rims.slab)
    settled = _SETTLED_NEAR_RESONANCE if can_resonate else _SETTLED
    # Measuring costs as much as two steps. So it waits for a step that is small enough to pass.
    small_step = settled * max(first.step_size, negligible) / _STEPS_TO_COME
    for iterate in itertools.chain([first], iterates):
        if iterate.step_size <= small_step:
            found, remainder = equation.measure(iterate)
            allowed = settled * max(found.error, negligible)
            if remainder <= allowed:
                break
            small_step = iterate.step_size * allowed / remainder
    else:
        found, remainder = equation.measure(iterate)
    error = max(found.error, remainder / settled - negligible) if can_resonate else found.error
    return found._replace(error=_relative(error + remainder + round_off, size))


class _ErrorEquation:
    """The equation S e = r for one set of modes. All methods are collective."""

    def __init__(
        self,
        rims: RimSystem,
        reduced: ReducedSystem,
        terms: Sequence[Terms],
        states: Sequence[np.ndarray],
    ) -> None:
        self._states = states
        self._rims = rims
        self._reduced = reduced
        self._terms = terms
        # In the hierarchical basis, for each group:
        self._modes = []  # Rᵀ
        self._residuals = []  # the residual of each term, as a row
        self._images = []  # (S R)ᵀ
        self._couplings = []  # -(Rᵀ S)ᵀ
        for group, own in zip(rims.slab.groups, terms, strict=True):
            rim = group.rim
            residuals = (rim.ordered_hierarchy.T @ own.residuals).T
            self._modes.append(rim.modes().T)
            self._residuals.append(residuals)
            self._images.append(-residuals[: own.num_modes])
            if rim.kind.matrices.is_symmetric:
                self._couplings.append(residuals[: own.num_modes].T)
            else:
                self._couplings.append(-rim.ordered_hierarchy.T @ (rim.schur.T @ own.modes))

    def iterate(self) -> Iterator[_Iterate]:
        """Yield the iterates of GCR.

        Each minimizes the next d over the directions so far, in the norm of
        `RimSystem.weigh_faces`.
        """
        rims = self._rims
        dot = rims.numbering.dot
        d = rims.solve_on_faces(rims.assemble(self._states, self._residuals))
        square = abs(dot(d, rims.weigh_faces(d)))
        step = self._completed(d)
        found = _Change(rims.numbering.zeros(), [np.zeros_like(c) for c in step.c])
        yield _Iterate(found, step, square**0.5 + self.norm_of_modes(step.c))

        # Each direction comes with its effect on d, and the squared norm of that effect.
        room = int(memory.room(rims.slab.comm) / (4 * max(rims.slab.comm.allgather(d.nbytes))))
        earlier: deque[tuple[_Change, np.ndarray, float]] = deque(maxlen=min(room, _MOST_STEPS))
        for _ in range(_MOST_STEPS):
            direction = _Change(d.copy(), [c.copy() for c in step.c])
            effect = rims.solve_on_faces(rims.apply(step.d, step.c, self._images))
            weighted = rims.weigh_faces(effect)
            whole_square = abs(dot(weighted, effect))
            for old_direction, old_effect, old_square in earlier:
                overlap = dot(old_effect, weighted) / old_square
                direction.add(-overlap, old_direction)
                _add(effect, -overlap, old_effect)
            effect_square = dot(weighted, effect).real
            if not effect_square > ROUND_OFF * whole_square:
                return
            earlier.append((direction, effect, effect_square))

            length = dot(weighted, step.d) / effect_square
            found.add(length, direction)
            square = max(square - abs(length) ** 2 * effect_square, ROUND_OFF * square)
            _add(d, -length, effect)
            step = self._completed(d)
            yield _Iterate(found, step, square**0.5 + self.norm_of_modes(step.c))

    def measure(self, iterate: _Iterate) -> tuple[Estimate, float]:
        """Return the absolute error that has been found so far, and the size of the remainder."""
        found, step, step_size = iterate
        free_solution, free_size = self._rims.solve_on_tiles(step.d)
        squares = self._rims.squared_norms(found.d, found.c, self._modes)
        error = abs(self._rims.slab.comm.allreduce(sum(map(np.sum, squares)))) ** 0.5
        worst = [self._worst_tiles(group, own, iterate) for group, own in enumerate(squares)]
        estimate = Estimate(error, found.d + step.d + free_solution, worst)
        return estimate, max(_STEPS_TO_COME * step_size, free_size)

    def _worst_tiles(self, number: int, squares: np.ndarray, iterate: _Iterate) -> TileErrors:
        """Return the error in the worst tiles of a group, given ∫ |∇e|² in each of its tiles."""
        group = self._rims.slab.groups[number]
        of_field = np.abs(squared_norms(self._states[number], self._terms[number].gram))
        order = np.argsort(-np.arctan2(squares, of_field))  # by their ratio, which may be 0 / 0
        rows = order[group.is_owned[order]][:_WORST_TILES]
        unknowns = self._rims.numbering.unknowns[number][rows]
        values = sum(d[unknowns] + c[number][rows] @ self._modes[number] for d, c in iterate[:2])
        return TileErrors(rows, values @ group.rim.ordered_hierarchy.T)

    def norm_of_modes(self, c: Sequence[np.ndarray]) -> float:
        """Return ‖∇R c‖."""
        slab = self._rims.slab
        square = sum(
            squared_norms(
                own[group.is_owned], terms.gram[: terms.num_modes, : terms.num_modes]
            ).sum()
            for group, terms, own in zip(slab.groups, self._terms, c, strict=True)
        )
        return abs(slab.comm.allreduce(square)) ** 0.5

    def _completed(self, d: np.ndarray) -> _Change:
        """Return d + R c, with the c for which it adds no residual to the reduced system."""
        return _Change(d, self._reduced.solve(self._rims.moments(d, self._couplings)))


def _can_resonate(slab: Slab) -> bool:
    """Tell whether any kind has a negative σ or a wave. Collective."""
    sigmas = [group.rim.kind.equation.sigma for group in slab.groups]
    counts = [np.count_nonzero(sigma.negative | (sigma.wave_numbers > 0)) for sigma in sigmas]
    return bool(slab.comm.allreduce(sum(counts)))


def _add(vector: np.ndarray, factor: complex, other: np.ndarray) -> None:
    """Add a multiple of another vector in place. A temporary would cost more than the sum."""
    scipy.linalg.get_blas_funcs("axpy", [vector])(other, vector, a=factor)


def _round_off(
    slab: Slab, terms: Sequence[Terms], states: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return right-hand sides for the reduced system that stand for its round-off.

    They have two terms. One is the residual of the reduced system. The other is the round-off in
    the row sums of S, which acts like a small reaction term. That matters where a good conductor
    floats in an insulator.
    """
    loads = residual_loads(slab, terms, states)
    for group, own, state, load in zip(slab.groups, terms, states, loads, strict=True):
        leaks = own.traces.T * group.rim.kind.matrices.leak
        load += state @ (leaks @ own.modes) * group.is_owned[:, None]
    return loads


def _size_of_field(slab: Slab, terms: Sequence[Terms], states: Sequence[np.ndarray]) -> float:
    """Return ‖∇u‖ without its round-off. Collective.

    The gradient of a constant field is pure round-off, so the result has a floor.
    """
    squares = np.zeros(2)
    for group, own, state in zip(slab.groups, terms, states, strict=True):
        state = state[group.is_owned]
        squares[0] += squared_norms(state, own.gram).sum()
        squares[1] += (np.abs(state) ** 2 @ np.abs(own.gram.diagonal())).sum()
    of_field, of_terms = total(slab.comm, squares)
    return max(of_field - ROUND_OFF * of_terms, _CONSTANT**2 * of_terms) ** 0.5


def _relative(error: float, size: float) -> float:
    """Return error / size. It is infinite if the reduced system was singular."""
    if error == 0:
        return 0.0
    return float(error / size) if size and np.isfinite(error) else np.inf
