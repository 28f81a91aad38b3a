"""The Constants that a sweep varies, and the values μ_i that they take together."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks, require_same
from dolfinx_signlod.base.internals import form_data, unwrap
from dolfinx_signlod.equation.forms import check_scalar_type

#: A message names at most this many values.
_MOST_NAMED = 8


@dataclass(frozen=True, eq=False)
class Parameters:
    """The values of each Constant, as an array whose first axis is i."""

    values: dict[fem.Constant, np.ndarray]

    @property
    def count(self) -> int:
        """The number of the μ_i."""
        return len(next(iter(self.values.values())))

    def only(self, indices: np.ndarray) -> "Parameters":
        """Return some of the μ_i."""
        return Parameters({constant: values[indices] for constant, values in self.values.items()})

    def extremes(self) -> np.ndarray:
        """Return the i for which the real or imaginary part of a Constant is least or largest."""
        table = np.hstack([values.reshape(self.count, -1) for values in self.values.values()])
        table = table.view(np.float64)
        return np.union1d(table.argmin(axis=0), table.argmax(axis=0))

    @contextmanager
    def at(self, i: int) -> Iterator[None]:
        """Give the Constants their i-th values within a block, and their old ones after it."""
        before = {constant: constant.value.copy() for constant in self.values}
        try:
            for constant, values in self.values.items():
                constant.value = values[i]
            yield
        finally:
            for constant, value in before.items():
                constant.value = value

    @contextmanager
    def naming(self, i: int) -> Iterator[None]:
        """Do as `at`, and say in any `SignLODError` for which value it came."""
        try:
            with self.at(i):
                yield
        except SignLODError as error:
            raise type(error)(f"For {self.describe([i])}: {error}") from None

    def describe(self, indices: Sequence[int]) -> str:
        """Name some μ_i by their index and by what the Constants are, in the user's order."""
        names = []
        for i in indices[:_MOST_NAMED]:
            entries = ", ".join(_describe_entry(values[i]) for values in self.values.values())
            names.append(f"i = {i} ({entries})")
        if len(indices) > _MOST_NAMED:
            names.append(f"and {len(indices) - _MOST_NAMED} more up to i = {indices[-1]}")
        return f"the value{'s' * (len(indices) > 1)} {', '.join(names)}"


def _describe_entry(value: np.ndarray) -> str:
    if value.ndim:
        return f"[{', '.join(map(_describe_entry, value))}]"
    return f"{value if value.imag else value.real:.6g}"


def read_parameters(
    comm: MPI.Intracomm,
    values: Mapping[fem.Constant, ArrayLike],
    forms: Sequence[ufl.Form | fem.Form],
) -> Parameters:
    """Check and copy the argument `values` of a sweep of some forms. Collective."""
    with on_all_ranks(comm):
        if not isinstance(values, Mapping) or not values:
            raise SignLODError(
                "values must be a dictionary from each fem.Constant to its values, such as "
                "{eps: [-10, -9, -8]}."
            )
        in_forms = [unwrap(constant) for form in forms for constant in _constants_of(form)]
        checked = {}
        for position, (constant, given) in enumerate(values.items()):
            name = f"key {position} of values"
            if not isinstance(constant, fem.Constant):
                raise SignLODError(
                    f"The {name} is a {type(constant).__name__}. Each must be a fem.Constant."
                )
            if not any(unwrap(constant) is other for other in in_forms):
                raise SignLODError(
                    f"The Constant that is the {name} is in neither a nor L. Write the forms "
                    "with this very Constant, or leave it out. To vary Dirichlet data alone, move "
                    "them into L, or call LODSpace.solve for each value."
                )
            checked[constant] = _checked_values(constant, given, name)
        lengths = [len(array) for array in checked.values()]
        if len(set(lengths)) > 1:
            raise SignLODError(
                f"The Constants have values of unequal length, {lengths}. They vary together, so "
                "give each as many; for a grid of values, flatten the arrays of np.meshgrid."
            )
    require_same(comm, [array.tobytes() for array in checked.values()], "values")
    return Parameters(checked)


def _constants_of(form: ufl.Form | fem.Form) -> list[Any]:
    if isinstance(form, fem.Form):
        return form_data(form)[1]
    return form.constants() if isinstance(form, ufl.Form) else []


def _checked_values(constant: fem.Constant, given: ArrayLike, name: str) -> np.ndarray:
    shape = constant.ufl_shape
    try:
        array = np.array(given, dtype=complex)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 + len(shape) or array.shape[1:] != shape or len(array) == 0:
        kind = f"arrays of the shape {shape}" if shape else "numbers"
        raise SignLODError(f"The {name} needs a list of one or more {kind}, one for each solve.")
    if not (finite := np.isfinite(array).reshape(len(array), -1).all(axis=1)).all():
        raise SignLODError(
            f"The value {finite.argmin()} for the {name} is NaN or infinite. Leave it out; a "
            "table of optical constants may not reach that wavelength."
        )
    if array.imag.any():
        check_scalar_type(array.dtype, f"The {name}")
    return np.ascontiguousarray(array if SCALAR.kind == "c" else array.real)
