"""Inferring from the dofs of Dirichlet conditions on which entities of the mesh they hold.

Entities are open here, so an edge does not include its ends. An entity with dofs of its own is
fixed by the conditions that list those dofs. On the user's own mesh, the result therefore gives
back exactly the user's dofs. For any other entity the surrounding dofs decide, and on the boundary
they do so by the rules of `walls.py`. Where the dofs are ambiguous, the more likely meaning is
chosen, and a "doubt" is recorded for a warning.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from dolfinx_signlod.adaptive.ancestry import support_of
from dolfinx_signlod.adaptive.walls import Walls, in_one_group
from dolfinx_signlod.base import SignLODError, on_all_ranks
from dolfinx_signlod.base.parallel import first_found
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.forms import has_point_values

_HIGHER_DEGREE = "Use a higher degree, whose dofs tell the two apart, or a finer mesh there."


class Region(NamedTuple):
    """Where one condition holds for one component."""

    entities: np.ndarray  # a mask by (owned cell, support)
    pins: np.ndarray  # a mask of the local dofs that fix a single point other than a vertex


class _Entity(NamedTuple):
    """One entity of the reference cell, with its dofs by (owned cell, dof)."""

    dim: int
    place: int
    support: int
    own: np.ndarray
    closure: np.ndarray


class RegionReader:
    """Reads the conditions on one component of the user's space. All methods are collective.

    Attributes:
        doubts: A warning for each kind of ambiguity that was found.
    """

    def __init__(
        self, whole: FineSpace, V: fem.FunctionSpace, walls: Walls, is_fixed: np.ndarray
    ) -> None:
        """Take the user's space, its component V, and the local dofs that any condition fixes."""
        self.doubts: list[str] = []
        self._whole = whole
        self._V = V
        self._walls = walls
        self._is_fixed = is_fixed
        self._dofs = geometry.cell_dofs(V)
        layout = V.dofmap.dof_layout
        self._entities = [
            _Entity(
                dim,
                index,
                support_of(corners),
                self._dofs[:, layout.entity_dofs(dim, index)],
                self._dofs[:, layout.entity_closure_dofs(dim, index)],
            )
            for dim, entities in enumerate(basix.topology(V.mesh.basix_cell()))
            for index, corners in enumerate(entities)
        ]
        self._facets = [entity for entity in self._entities if entity.dim == whole.dim - 1]
        closures = np.stack([facet.closure for facet in self._facets], axis=1)
        self._wall_dofs = closures[walls.cells, walls.places]
        self._has_vertex_dofs_only = self._dofs.shape[1] == geometry.num_corners(V.mesh) and bool(
            layout.entity_dofs(0, 0)
        )

    def read(self, listed: list[np.ndarray], data: list[Hashable]) -> list[Region]:
        """Return the region of each condition, given the mask of the local dofs that it lists.

        Two conditions have equal entries in `data` if their values meet without a jump.
        """
        on_walls = self._wall_facets(listed, data)
        on_fixed_wall = self._whole.marked(self._wall_dofs[np.any(on_walls, axis=0)].ravel())
        regions = []
        for is_listed, facets in zip(listed, on_walls, strict=True):
            pins = self._pins(is_listed)
            is_listed = is_listed & ~pins
            entities = np.zeros((len(self._dofs), 2 ** geometry.num_corners(self._V.mesh)), bool)
            for facet in self._facets:
                cells = self._walls.cells[facets & (self._walls.places == facet.place)]
                self._fix(entities, facet, cells)
            for entity, cells in self._with_own_dofs(is_listed):
                self._fix(entities, entity, cells)
            for entity, cells in self._inside(is_listed, on_fixed_wall):
                self._fix(entities, entity, cells)
            regions.append(Region(entities, pins))
        return regions

    def doubt_points(self, regions: list[Region], is_listed: np.ndarray) -> None:
        """Record a doubt if a listed dof is on no fixed facet or cell. In H¹ that is ill-posed."""
        fixed = np.any([region.entities for region in regions], axis=0)
        wide = [e for e in self._entities if e.dim >= self._whole.dim - 1]
        held = np.concatenate([e.closure[fixed[:, e.support]].ravel() for e in wide])
        self._doubt(
            (is_listed & ~self._whole.marked(held))[self._dofs].any(axis=1),
            "holds at a point, or in 3D along a line, near {}. The finer the mesh, the less flux "
            "passes there, so the problem has no true solution. Fix a facet or a cell instead.",
        )

    def _fix(self, entities: np.ndarray, entity: _Entity, cells: np.ndarray) -> None:
        """Mark an entity in some cells, with those entities of its boundary that have no dofs."""
        rim = [e for e in self._entities if not e.support & ~entity.support and not e.own.shape[1]]
        entities[np.ix_(cells, [e.support for e in [entity, *rim]])] = True

    def _with_own_dofs(self, is_listed: np.ndarray) -> Iterator[tuple[_Entity, np.ndarray]]:
        """Yield each entity with the cells in which the condition lists a dof of it."""
        is_partial = np.zeros(len(self._dofs), dtype=bool)
        for entity in self._entities:
            is_held = is_listed[entity.own].any(axis=1)
            is_whole = is_listed[entity.own].all(axis=1)
            is_partial |= is_held & ~(is_whole & self._is_fixed[entity.closure].all(axis=1))
            yield entity, is_held
        if not self._facets[0].closure.shape[1]:
            with on_all_ranks(self._whole.comm):
                if is_partial.any():
                    raise SignLODError(
                        "A Dirichlet condition fixes some dofs of a discontinuous element near "
                        f"{self._whole.describe_cell(int(is_partial.argmax()))}, which do not "
                        "define a region on another mesh. Impose it weakly, with a term on ds."
                    )
        self._doubt(
            is_partial,
            "ends inside an edge or a facet near {}, so its dofs do not tell where. Let it end on "
            "vertices of the mesh, as with locate_dofs_topological.",
        )

    def _inside(
        self, is_listed: np.ndarray, on_fixed_wall: np.ndarray
    ) -> Iterator[tuple[_Entity, np.ndarray]]:
        """Yield each entity without dofs, with the cells in which the surrounding dofs fix it.

        An entity whose surrounding dofs all lie on fixed walls crosses the domain, and stays free.
        """
        is_evidence = ~on_fixed_wall
        is_solid = is_listed[self._dofs].all(axis=1) & is_evidence[self._dofs].any(axis=1)
        is_evidence |= self._whole.marked(self._dofs[is_solid].ravel())
        for entity in self._entities:
            if not entity.own.shape[1]:
                is_covered = is_listed[entity.closure].all(axis=1)
                yield entity, is_covered & is_evidence[entity.closure].any(axis=1)

        if self._has_vertex_dofs_only and self._whole.dim > 1:
            is_open = ~is_listed[self._dofs].all(axis=1)
            is_buried = is_listed & ~self._whole.marked(self._dofs[is_open].ravel())
            is_thick = self._whole.comm.allreduce(int(is_buried[self._dofs[is_solid]].any()))
            self._doubt(
                is_solid & (not is_thick),
                "lists all vertices of the cell at {}. It is taken to hold in that cell, but may "
                f"be meant for a line or a surface that bends around it. {_HIGHER_DEGREE}",
            )

    def _wall_facets(self, listed: list[np.ndarray], data: list[Hashable]) -> np.ndarray:
        """Mark the wall facets of this rank on which each condition holds."""
        walls = self._walls
        if self._facets[0].own.shape[1] or not self._wall_dofs.shape[1]:
            own = np.stack([facet.own for facet in self._facets], axis=1)[walls.cells, walls.places]
            return np.array([is_listed[own].any(axis=1) for is_listed in listed])

        dofs = walls.gathered(geometry.global_dofs(self._whole.V)[self._wall_dofs])
        lists = np.array([walls.gathered(is_listed[self._wall_dofs]) for is_listed in listed])
        holds = np.array([walls.fixed_facets(dofs, is_listed)[0] for is_listed in lists])
        fixed, may_be_free = walls.fixed_facets(
            dofs, walls.gathered(self._is_fixed[self._wall_dofs])
        )

        # A facet between two conditions belongs to the one that lists dofs inside its face.
        claims = (lists & in_one_group(dofs, walls.faces)).any(axis=2)
        in_face = np.array([np.isin(walls.faces, walls.faces[claim]) for claim in claims])
        claims = np.where(claims.any(axis=0), claims, in_face) & fixed & ~holds.any(axis=0)
        holds |= claims
        kinds = np.array([data.index(key) for key in data])[:, None]
        has_jump = (claims & (kinds != (kinds * claims).max(axis=0))).any(axis=0)

        self._doubt_facets(
            may_be_free,
            "lists the dofs around the face of the boundary at {}, which has none of its own. So "
            f"that face may be meant to be fixed or free. {_HIGHER_DEGREE}",
        )
        self._doubt_facets(
            has_jump,
            "meets one with other data inside the facet at {}. That facet is taken to be fixed by "
            "the later one, but may be meant as a gap. Let both list the vertex where they meet, "
            "or leave a dof free between them.",
        )
        if self._has_vertex_dofs_only and dofs.shape[1] == 3:
            self._doubt_facets(
                walls.at_concave_rim(dofs, holds.any(axis=0)),
                "bends around a free part of the wall near {}. A triangle there whose vertices are "
                f"all listed is taken to be fixed, but may be meant to be free. {_HIGHER_DEGREE}",
            )
        return walls.own(holds.T).T

    def _pins(self, is_listed: np.ndarray) -> np.ndarray:
        """Mark the isolated dofs inside an edge or a cell, which only serve to fix a constant."""
        whole = self._whole
        mesh = self._V.mesh
        if not has_point_values(self._V.ufl_element()):
            return np.zeros_like(is_listed)
        counts = is_listed[self._dofs].sum(axis=1)
        if self._facets[0].closure.shape[1]:
            pins = []
            for entity in self._entities[geometry.num_corners(mesh) :]:
                is_alone = (counts == 1) & (self._is_fixed[entity.closure].sum(axis=1) == 1)
                pins.append(entity.own[is_alone].ravel())
            in_company = whole.marked(self._dofs[counts > 1].ravel())
            return is_listed & whole.marked(np.concatenate(pins)) & ~in_company

        # A dof of a discontinuous element is isolated if no neighbouring cell has a listed dof.
        cells = np.flatnonzero(counts)
        facets = geometry.entities_of_cells(mesh, whole.dim - 1)[cells]
        numbers = mesh.topology.index_map(whole.dim - 1).local_to_global(facets.ravel())
        distinct, uses = np.unique(
            np.concatenate(whole.comm.allgather(numbers)), return_counts=True
        )
        has_neighbour = np.isin(numbers, distinct[uses > 1]).reshape(facets.shape).any(axis=1)
        alone = cells[~has_neighbour & (counts[cells] == 1)]
        return is_listed & whole.marked(self._dofs[alone].ravel())

    def _doubt(self, cells: np.ndarray, message: str) -> None:
        """Record a doubt if a mask selects any cell. The cell's position goes into the message."""
        own = self._whole.describe_cell(int(cells.argmax())) if cells.any() else None
        if place := first_found(self._whole.comm, own):
            self.doubts.append(f"A Dirichlet condition {message.format(place)}")

    def _doubt_facets(self, facets: np.ndarray, message: str) -> None:
        """Record a doubt if a mask selects any of the wall facets of all ranks."""
        if facets.any():
            midpoint = self._walls.corners[facets.argmax()].mean(axis=0)
            place = geometry.describe_point(midpoint, self._whole.dim)
            self.doubts.append(f"A Dirichlet condition {message.format(place)}")
