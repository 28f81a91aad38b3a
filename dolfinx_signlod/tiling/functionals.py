"""Evaluating a functional in every tile, and checking how much the field's error changes it.

`rtol` holds for the medium as a whole. A tile with a weak field, or a quantity that depends on a
small part of the field, can be far less accurate. So in the tiles where the field's relative error
is largest, the functional is evaluated a second time, for the field plus its estimated error.
"""

from functools import lru_cache

import numpy as np
import ufl

from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.outputs.functionals import Functional, of_field, with_moduli
from dolfinx_signlod.tiling.fields import Fields

#: This many functionals per kind stay compiled, for a loop over layouts.
_REMEMBERED = 8
#: The round-off of a functional may be this fraction of the field's error, or `_LEAST_ROUND_OFF`.
_ROUND_OFF_FRACTION = 1e-2
_LEAST_ROUND_OFF = 1e-8
#: A value is doubtful if its relative change exceeds this plus twice the error of the field.
_DOUBTFUL = 0.1


class Functionals:
    """Evaluates functionals for the solutions of one tiling, and keeps the last ones compiled."""

    def __init__(self, num_kinds: int) -> None:
        self.num_kinds = num_kinds
        self._compiled = lru_cache(_REMEMBERED * num_kinds)(_compile)

    def evaluate(
        self, form: ufl.Form, fields: Fields, incident: np.ndarray | None, error: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Evaluate a form in the tiles of a group, on all ranks. Collective.

        Args:
            form: The user's form.
            fields: The fields of the group.
            incident: Values at the owned dofs, which are added with each tile's amplitude.
            error: The relative error of the whole field.

        Returns:
            The tiles, their values, and the tiles whose value is doubtful.
        """
        fine = fields.kind.equation.fine
        own = fields.tiles, fields.states, fields.amplitudes, fields.is_checked
        tiles, states, amplitudes, is_checked = gather_columns(fine.comm, own)
        terms = fields.terms()
        # Expanding about the constant keeps the digits of a weak field on top of it. Most tiles
        # have the same constants.
        centre = states[len(states) // 2].copy()
        centre[: fields.traces.shape[1]] = 0
        if incident is not None:
            terms = np.vstack([terms, incident])
            states = np.column_stack([states, amplitudes])

        # Each checked tile gets a second state, in which its error is one more term.
        checked = np.flatnonzero(is_checked)
        terms = np.vstack([terms, fields.kind.extend(fields.errors.T)])
        corrected = np.hstack([states[checked], np.eye(len(checked))])
        states = np.vstack([np.pad(states, [(0, 0), (0, len(checked))]), corrected])
        centre = np.pad(centre, (0, len(terms) - len(centre)))
        round_off = max(_ROUND_OFF_FRACTION * error, _LEAST_ROUND_OFF)
        results = self._compiled(form, fine).evaluate(states, terms, centre, round_off)
        values, better = np.split(results, [len(tiles)])

        with np.errstate(invalid="ignore"):  # the caller refuses values that are not finite
            changes = np.abs(better - values[checked])
        limit = _DOUBTFUL + 2 * error
        is_doubtful = fine.comm.bcast(changes > limit * np.abs(values[checked]))
        if is_doubtful.any():  # a value may be 0 by symmetry, so compare with ∫ |integrand| too
            sizes = self._compiled(with_moduli(form), fine).evaluate(states[len(tiles) :], terms)
            is_doubtful &= changes > limit * sizes.real
        return tiles, values, tiles[checked[is_doubtful]]


def _compile(form: ufl.Form, fine: FineSpace) -> Functional:
    u = fine.function(np.zeros(fine.num_owned))
    return Functional(of_field(form, u), u, fine)
