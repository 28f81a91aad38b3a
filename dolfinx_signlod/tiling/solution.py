"""`TiledSolution`: the field of a `Tiling`, which is computed only where it is asked for."""

from collections.abc import Sequence
from functools import partial
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, require_same, total, warn
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.equation.forms import owned_values
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.outputs.basis import basis_at
from dolfinx_signlod.outputs.functionals import check_functional
from dolfinx_signlod.outputs.sampling import batches, read_points
from dolfinx_signlod.tiling.box import Box
from dolfinx_signlod.tiling.fields import Fields
from dolfinx_signlod.tiling.functionals import Functionals
from dolfinx_signlod.tiling.kinds import naming
from dolfinx_signlod.tiling.loads import check_one_for_each


class TiledSolution:
    """The result of `Tiling.solve`. It stays valid after an update. All methods are collective.

    Attributes:
        error (float): The estimated relative error in the H¹ seminorm, against the finite element
            solution on the glued mesh.
    """

    def __init__(
        self,
        box: Box,
        shape: tuple[int, ...],
        fields: list[Fields],
        functionals: Functionals,
        error: float,
    ) -> None:
        self.error = error
        self._box = box
        self._shape = shape
        self._functionals = functionals
        self._fields = fields
        self._comm = fields[0].kind.equation.fine.comm

    def __repr__(self) -> str:
        return f"TiledSolution({' × '.join(map(str, self._shape))} tiles, error {self.error:.2g})"

    @one_thread()
    def u(self, *index: int) -> fem.Function:
        """Return the field of the tile (i, j) or (i, j, k), in the space of its kind.

        The function lives on the mesh of the kind, which is not shifted to the tile's position.
        """
        shape = self._shape
        with on_all_ranks(self._comm):
            pairs = zip(index, shape, strict=False)
            is_valid = all(isinstance(i, Integral) and -n <= i < n for i, n in pairs)
            if len(index) != len(shape) or not is_valid:
                raise SignLODError(
                    f"{index} is no index of a tile in a layout of the shape {shape}."
                )
        tile = np.ravel_multi_index(index, shape, mode="wrap")
        require_same(self._comm, tile, "The index of the tile")
        found = ((fields, fields.find(np.array([tile]))[1]) for fields in self._fields)
        return next(fields.function(states[0]) for fields, states in found if len(states))

    @one_thread()
    def sample(self, points: ArrayLike) -> np.ndarray:
        """Return the field at some points, on every rank.

        Args:
            points: The coordinates in the whole medium, with a row for each point. All ranks give
                the same.

        Raises:
            SignLODError: If a point lies outside the layout, or in a hole of its tile.

        Warns:
            AccuracyWarning: If a point lies inside a layer of `absorb_corners`.
        """
        box = self._box
        x = read_points(self._comm, points, box.dim)
        unit = (x - box.lower) / box.size
        indices = np.floor(unit).clip(0, np.array(self._shape) - 1).astype(int)
        tiles = np.ravel_multi_index(tuple(indices.T), self._shape)
        distinct, of_points = np.unique(tiles, return_inverse=True)
        in_tiles = box.from_unit(unit - indices)
        # A mesh may deviate from its box by the tolerance, and so may a point.
        is_in_box = (np.abs(unit - indices - 0.5) <= 0.5 + box.tolerance).all(axis=1)

        sums = np.zeros((2, len(x)), SCALAR)  # of the values, and of the ranks that have one
        for fields in self._fields:
            is_member, states = fields.find(distinct)
            if not is_member.any():
                continue
            fine = fields.kind.equation.fine
            terms = np.array([fine.with_ghosts(term) for term in fields.terms()]).T.copy()
            rows = np.cumsum(is_member) - 1
            members = np.flatnonzero(is_member[of_points] & is_in_box)
            fields.kind.equation.rewriter.check_points(in_tiles[members, : box.dim])
            for some in batches(members):
                basis, is_found = basis_at(fine, in_tiles[some].clip(*fine.bounds))
                sums[:, some] = (
                    (basis @ terms * states[rows[of_points[some]]]).sum(axis=1),
                    is_found,
                )
        values, counts = total(self._comm, sums)
        if not counts.all():
            raise SignLODError(
                f"The point {describe_point(x[counts == 0][0], box.dim)} lies outside the layout, "
                f"which reaches from {box.describe(np.zeros(box.dim))} to "
                f"{box.describe(np.array(self._shape))}, or in a hole of its tile. Leave it out."
            )
        return values / counts

    @one_thread()
    def evaluate(
        self,
        forms: Sequence[ufl.Form | None],
        *,
        incident: Sequence[fem.Function | None] | None = None,
    ) -> np.ndarray:
        """Return a functional of the field in each tile, as an array like the layout on every rank.

        A functional that is at most quadratic in the field is assembled once for each kind. Any
        other is assembled for each tile, which takes as long as on the glued mesh.

        Args:
            forms: For each kind, a UFL form in which the trial and the test function stand for the
                field, as for `Sweep.evaluate`. None gives 0.
            incident: For each kind, a function in its space or None. It is multiplied by each
                tile's amplitude and added to the field, which turns a scattered field into the
                total field.

        Raises:
            SignLODError: If a form has no trial or test function, or is not finite.

        Warns:
            AccuracyWarning: If the estimated error of the field changes the value in a tile by more
                than about 10 %. This is checked in the few tiles of each kind whose field is least
                accurate. Also if a form needs the field inside the layers of `absorb_corners`.
        """
        comm = self._comm
        count = self._functionals.num_kinds
        check_one_for_each(comm, forms, count, "forms")
        incident = [None] * count if incident is None else incident
        check_one_for_each(comm, incident, count, "incident")
        results = np.zeros(self._shape, SCALAR)
        is_doubtful = np.zeros(self._shape, dtype=bool)
        for fields in self._fields:
            k = fields.kind.number
            fine = fields.kind.equation.fine
            if (form := forms[k]) is None:
                continue
            with naming(k):
                check_functional(form, fine.user_space, "evaluate")
                wave = incident[k]
                added = None if wave is None else owned_values(wave, fine)
                evaluate = partial(self._evaluate, fields, added, is_doubtful)
                results += fields.kind.equation.rewriter.evaluate(form, evaluate, self.error)
        if not (finite := np.isfinite(results)).all():
            tile = tuple(np.argwhere(~finite)[0].tolist())
            raise SignLODError(f"The form is NaN or infinite in the tile {tile}. Check its data.")
        if is_doubtful.any():
            named = ", ".join(str(tuple(tile)) for tile in np.argwhere(is_doubtful)[:4].tolist())
            warn(
                f"The form's value may be off by over 10 % in some tiles, such as {named}. rtol "
                "holds for the medium as a whole, and there the value depends on a weak part of "
                "the field, or is zero. If you need it, solve again with a smaller rtol."
            )
        return results

    def _evaluate(
        self, fields: Fields, incident: np.ndarray | None, is_doubtful: np.ndarray, form: ufl.Form
    ) -> np.ndarray:
        """Return a form for the tiles of a group, like the layout, and mark the doubtful ones."""
        tiles, values, doubts = self._functionals.evaluate(form, fields, incident, self.error)
        is_doubtful.flat[doubts] = True
        results = np.zeros(self._shape, SCALAR)
        results.flat[tiles] = values
        return results
