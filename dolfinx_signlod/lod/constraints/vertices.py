"""The paper's coarse dofs: the values of an operator I_H at the vertices of a nested coarse mesh.

The lift is the embedding of V_H. Since I_H is a projection, C P = 1.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx.fem import Function

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks
from dolfinx_signlod.equation.geometry import describe_point
from dolfinx_signlod.lod.cells.matrices import CellMatrices
from dolfinx_signlod.lod.constraints import operators
from dolfinx_signlod.lod.constraints.constraints import Constraints, Lift
from dolfinx_signlod.lod.constraints.operators import OPERATORS, CoarseCell, Interpolation
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh
from dolfinx_signlod.meshes.nesting import not_nested

#: A hat function may jump by this many times the tolerance with which points are located.
_JUMP_TOLERANCE = 100


class Vertices(Constraints):
    """The constraints I_H v = 0. `Constraints` describes the methods."""

    @cached_property
    def normalization(self) -> np.ndarray:
        """C 1, so that I_H reproduces constants."""
        return self._apply(np.ones(self.matrices.layout.size))

    @property
    def means(self) -> np.ndarray:
        """All vertices."""
        return np.ones(self.size, dtype=bool)

    @property
    def expected_error(self) -> float:
        """H divided by the size of the domain, as in the paper's estimate (5.4)."""
        return self._mesh.relative_mesh_size

    def inner_constraints(self, position: int) -> np.ndarray:
        """Return none, since the cells around a vertex share its constraint."""
        return np.empty(0, dtype=int)

    def targets(self, position: int) -> np.ndarray:
        """Return C_K P, which the correctors leave as it is."""
        return self.weights[position].T @ self.lift.blocks[position]

    def corrector_values(self, v: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Return zeros, since the correctors lie in the kernel of I_H."""
        return [np.zeros(weights.shape[1]) for weights in self.weights]

    def lift_of_means(self) -> Lift:
        """Return all hat functions."""
        return self.lift

    def resolved_data(self, g: np.ndarray) -> np.ndarray:
        """Return the data at each vertex, or else its mean over the Dirichlet dofs nearby."""
        matrices = self.matrices
        at_corners = matrices.per_cell(lambda cell: (cell.polynomials == 1) * 1.0)
        g_H = np.zeros(self.size, g.dtype)
        for weights in (self.lift, replace(self.lift, blocks=at_corners)):  # the second overwrites
            norms = weights.restrict(matrices.layout.fixed)
            np.divide(weights.restrict(g), norms, out=g_H, where=norms > 0)
        return g_H

    def smooth_loads(self, density: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """Return the load of the density's interpolant in V_H."""
        return [self.lift.extend(density(self._mesh.x)) * self.matrices.masses]

    def unresolved_part(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Subtract a smoothed load, whose density is in V_H."""
        return self._without_smooth_part

    def _without_smooth_part(self, f: np.ndarray) -> np.ndarray:
        smooth = self.lift.extend(self.lift.restrict(f) / self._hat_masses)
        return f - smooth * self.matrices.unit_load

    def interpolate(self, u: np.ndarray) -> Function:
        """Return the function that has the coarse values of u."""
        return self._mesh.function(self.coarse_values(u))

    def coarse_function(self, y: np.ndarray, u: np.ndarray, offset: np.ndarray) -> Function:
        """Return the function in V_H that has the values y."""
        at_vertices = np.zeros(self.size, SCALAR)
        if offset.any():
            at_vertices[self._mesh.cells] = offset[self.matrices.parts, None]
        return self._mesh.function(y + at_vertices)

    def user_order(self) -> tuple[np.ndarray, slice]:
        """Follow the user's coarse space, both in the order and in the range of each rank."""
        numbers = self._mesh.dof_index
        free, own = super().user_order()
        free = free[np.argsort(numbers[free])]
        space = self._mesh.template.function_space
        if space.mesh.comm.size == self.matrices.comm.size:
            own = slice(*numbers[free].searchsorted(space.dofmap.index_map.local_range))
        return free, own

    @property
    def _mesh(self) -> CoarseMesh:
        return self.matrices.partition.coarse_mesh

    @cached_property
    def _hat_masses(self) -> np.ndarray:
        return self.lift.restrict(self.matrices.unit_load)


def interpolation_constraints(hats: Lift, interpolation: Interpolation) -> Vertices:
    """Return the constraints I_H v = 0 for a name in `OPERATORS` or a function. Collective."""
    if callable(interpolation):
        return _user_constraints(hats, interpolation)
    weights = OPERATORS[interpolation](hats.matrices)
    return Vertices(interpolation, weights, hats.columns, hats)


def _user_constraints(hats: Lift, function: Callable[[CoarseCell], np.ndarray]) -> Vertices:
    """Call a user's operator on each own cell, and check that every free vertex has a weight."""
    matrices = hats.matrices
    coarse = matrices.partition.coarse_mesh
    weights = []
    with on_all_ranks(matrices.comm):
        for index, cell in zip(matrices.partition.own_cells, matrices.cells, strict=True):
            argument = CoarseCell(
                vertices=coarse.x[coarse.cells[index]],
                hats=cell.polynomials.copy(),
                moments=cell.moments.sum(axis=1),
                negative_moments=cell.moments[:, 1].copy(),
            )
            weights.append(operators.user_weights(function, argument))
    constraints = Vertices("custom", weights, hats.columns, hats)
    if (blind := constraints.free & (constraints.normalization == 0)).any():
        raise SignLODError(
            "The interpolation operator has no weight at the coarse vertex "
            f"{describe_point(coarse.x[blind.argmax()], coarse.dim)}. Give it one in some cell."
        )
    return constraints


def hat_lift(matrices: CellMatrices) -> Lift:
    """Return the embedding of V_H, whose coarse dofs are the vertices of a nested coarse mesh."""
    blocks = [cell.polynomials for cell in matrices.cells]
    keys = [b""] * len(blocks)  # identical cells have the same hat functions
    lift = Lift(matrices, blocks, matrices.partition.coarse_mesh.incidence, keys)
    if matrices.generation == 0:  # an update does not change the meshes
        _check_continuity(lift)
    return lift


def _check_continuity(lift: Lift) -> None:
    """Refuse a coarse mesh with a slit or a hanging node where the fine mesh has none.

    At such a place, a random coarse function has different values in the cells around a fine dof.
    """
    layout = lift.matrices.layout
    partition = lift.matrices.partition
    v = lift.extend(np.random.default_rng(0).random(lift.columns.shape[1]))
    tolerance = _JUMP_TOLERANCE * partition.coarse_mesh.locator.tolerance
    jumps = np.abs(layout.sum(v) / layout.multiplicity - v) > tolerance
    with on_all_ranks(partition.comm):
        if jumps.any():
            position = np.searchsorted(layout.offsets, jumps.argmax(), side="right") - 1
            where = partition.midpoints[partition.own_cells[position]]
            what = "fine cells are connected where the coarse cells are not"
            raise not_nested(what, where, partition.fine.dim)
