"""The user's Dirichlet conditions, in a form that can be imposed on any new space.

`regions.py` finds the entities on which they hold. A constant value holds up to the edge of its
region, so the data may jump there. Data given as a Function is interpolated from the user's dofs.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.regions import Region, RegionReader
from dolfinx_signlod.adaptive.walls import read_walls
from dolfinx_signlod.base import SCALAR, warn
from dolfinx_signlod.base.internals import unwrap
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.base.petsc import multiply
from dolfinx_signlod.equation import dirichlet, geometry
from dolfinx_signlod.equation.equation import Equation
from dolfinx_signlod.equation.fine_space import FineSpace


class Condition(NamedTuple):
    """One of the user's conditions, for one component of the space."""

    component: int
    data: fem.Function | complex
    constant: fem.Constant | None  # the swept Constant that the data follows
    entities: np.ndarray | None  # where it holds, as a mask by (owned cell, support)
    point: ArrayLike = ()  # or, for a single pinned dof, its point


def read_conditions(equation: Equation, swept: Sequence[fem.Constant] = ()) -> list[Condition]:
    """Return the conditions of an equation, and warn where their dofs are ambiguous. Collective."""
    bcs = equation.bcs
    if not bcs:
        return []
    V = equation.fine.user_space
    whole = FineSpace(V)
    walls = read_walls(V.mesh, equation.fine.lattice)
    is_fixed, all_values = _with_images(equation, whole)
    masks = [whole.marked(bc.dof_indices()[0]) for bc in bcs]
    constants = [next((c for c in swept if unwrap(c) is unwrap(bc.g)), None) for bc in bcs]
    num_fixed = whole.comm.allreduce(int(equation.fixed.sum()))

    conditions = []
    doubts = []
    for index, component in enumerate(geometry.components(V)):
        in_component = whole.marked(geometry.cell_dofs(component).ravel())
        present = [k for k, mask in enumerate(masks) if _any(whole, mask & in_component)]
        if not present:
            continue
        numbers = {k: _number(bcs[k], index) for k in present}
        keys: list[Hashable] = [
            numbers[k] if constants[k] is None else str(constants[k]) for k in present
        ]
        reader = RegionReader(whole, component, walls, is_fixed)
        regions = reader.read([masks[k] & in_component for k in present], keys)
        is_more_than_pins = num_fixed > equation.parts.count
        if equation.fine.is_diffusion and is_more_than_pins:
            reader.doubt_points(regions, np.any(masks, axis=0))
        doubts += reader.doubts
        for k, region in zip(present, regions, strict=True):
            own_values = dirichlet.boundary_values([bcs[k]], whole)
            values = np.where(masks[k][: whole.num_owned], own_values, all_values)
            data = numbers[k]
            if data is None:
                data = geometry.components(whole.function(values))[index]
                data = data.collapse() if V.num_sub_spaces else data
            conditions.append(Condition(index, data, constants[k], region.entities))
            for point, value in _pins(whole, component, region, values):
                conditions.append(Condition(index, value, constants[k], None, point))
    for doubt in dict.fromkeys(doubts):
        warn(doubt)
    return conditions


def impose(
    conditions: list[Condition],
    ancestry: Ancestry,
    W: fem.FunctionSpace,
    carry: Callable[[fem.Constant], fem.Constant],
) -> list[fem.DirichletBC]:
    """Return the conditions on a space W of a new mesh or of another degree. Collective.

    `carry` returns the Constant on that mesh that replaces one of the user's.
    """
    whole = FineSpace(W)
    components = geometry.components(W)
    bcs = []
    for condition in conditions:
        component = components[condition.component]
        if condition.entities is not None:
            marks = whole.marked(ancestry.dofs_inside(condition.entities, component))
        else:
            marks = whole.marked(_nearest_dof(component, condition.point))
        if not _any(whole, marks):
            continue
        dofs = np.flatnonzero(marks).astype(np.int32)
        if condition.constant is not None:  # a vector Constant holds on whole blocks of W
            size = condition.constant.value.size
            space = W if condition.constant.ufl_shape else component
            bcs.append(fem.dirichletbc(carry(condition.constant), dofs // size, space))
        elif not isinstance(condition.data, fem.Function):
            bcs.append(fem.dirichletbc(SCALAR.type(condition.data), dofs, component))
        elif component is W:
            bcs.append(fem.dirichletbc(ancestry.interpolated(condition.data, W), dofs))
        else:
            alone, places = _collapsed(component)
            own = np.flatnonzero(marks[places]).astype(np.int32)
            data = ancestry.interpolated(condition.data, alone)
            bcs.append(fem.dirichletbc(data, [places[own], own], component))
    return bcs


def _any(whole: FineSpace, mask: np.ndarray) -> bool:
    return bool(whole.comm.allreduce(int(mask.any())))


def _number(bc: fem.DirichletBC, component: int) -> complex | None:
    """Return the value of a condition for a component, or None if its data is a Function."""
    if not hasattr(bc.g, "value"):
        return None
    values = np.ravel(bc.g.value)
    return values[component if len(values) > 1 else 0].item()


def _with_images(equation: Equation, whole: FineSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the fixed local dofs of the user's space, and the data at its owned dofs.

    The periodic images of a listed dof are fixed too.
    """
    fine = equation.fine
    is_fixed = fine.unfold(1.0 * equation.fixed)
    values = fine.unfold(equation.boundary_values())
    if (periodic := equation.periodic) is not None:
        weights = np.random.default_rng(0).uniform(1, 2, len(is_fixed))  # random, so none cancel
        is_fixed = is_fixed + np.abs(multiply(periodic.P, is_fixed * weights))
        values = multiply(periodic.P, values)
    return whole.with_ghosts(is_fixed) > 0, values


def _collapsed(component: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray]:
    """Return a component as a space of its own, and the indices of its dofs in the whole space."""
    if not len(component.component()):
        return component, np.arange(geometry.num_local_dofs(component), dtype=np.int32)
    alone, (places,) = component.collapse()
    return alone, np.asarray(places, np.int32)


def _owned_points(component: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned dofs of a component, numbered as in the whole space, and their points."""
    alone, places = _collapsed(component)
    owned = geometry.num_owned_dofs(alone)
    return places[:owned], alone.tabulate_dof_coordinates()[:owned]


def _pins(
    whole: FineSpace, component: fem.FunctionSpace, region: Region, values: np.ndarray
) -> Iterator[tuple[np.ndarray, complex]]:
    """Yield the point and the value of each single pinned dof of a region, on all ranks."""
    if _any(whole, region.pins):
        dofs, x = _owned_points(component)
        is_pin = region.pins[dofs]
        yield from zip(*gather_columns(whole.comm, [x[is_pin], values[dofs[is_pin]]]), strict=True)


def _nearest_dof(component: fem.FunctionSpace, point: ArrayLike) -> np.ndarray:
    """Return the dof that is nearest to a point, on the rank that owns it, and none elsewhere."""
    comm = component.mesh.comm
    dofs, x = _owned_points(component)
    distances = np.linalg.norm(x - np.asarray(point), axis=1)
    owner = np.argmin(comm.allgather(distances.min(initial=np.inf)))
    return dofs[[distances.argmin()]] if comm.rank == owner else dofs[:0]
