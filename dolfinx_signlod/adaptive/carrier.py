"""Taking the user's forms, tags, Functions, Constants and conditions to another space.

That is a space of a higher degree on the user's mesh, or any Lagrange space on a refinement of it.

An entity of a cell, such as an edge, is known here by its "support": the corners of the cell's
ancestor whose hat functions are not zero on it, as the bits of a number. An entity lies in that of
the ancestor which has its support.
"""

from functools import reduce
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms import extract_type

from dolfinx_signlod.adaptive.bisection import Simplices, evaluate_in_ancestors
from dolfinx_signlod.base import SCALAR, SignLODError
from dolfinx_signlod.base.internals import unwrap
from dolfinx_signlod.equation import dirichlet, geometry
from dolfinx_signlod.equation.fine_space import FineSpace


class Carrier:
    """Carries objects from the user's mesh. All methods are collective.

    Attributes:
        mesh: Where they go.
        constants: The Constant that stands for each of the user's there.
    """

    def __init__(self, source: Mesh, refinement: Simplices | None = None) -> None:
        """Create the mesh of a refinement. Without one, all stays on the user's mesh."""
        self.constants: dict[fem.Constant, fem.Constant] = {}
        self._source = source
        self._refinement = refinement
        self._entities = basix.topology(source.basix_cell())
        corners = geometry.num_corners(source)
        if refinement is None:
            self.mesh = source
            self._supports = 1 << np.arange(corners)[None]
        else:
            self.mesh = refinement.create_mesh()
            cells = self.mesh.topology.original_cell_index
            self._ancestors = refinement.ancestors[cells]
            self._weights = refinement.weights[cells]
            self._supports = (self._weights > 0) @ (1 << np.arange(corners))

    def space(self, V: fem.FunctionSpace, rise: int = 0) -> fem.FunctionSpace:
        """Return the space with the element of V, or with a degree that is higher by `rise`."""
        element = ("Lagrange", V.ufl_element().degree + rise) if rise else V.ufl_element()
        return fem.functionspace(self.mesh, element)

    def form(self, form: ufl.Form, W: fem.FunctionSpace) -> ufl.Form:
        """Return a form with its arguments in W. A given quadrature rises with their degree."""
        domain = self.mesh.ufl_domain()
        arguments = form.arguments()
        rise = W.ufl_element().degree - arguments[0].ufl_element().degree
        replacements = {w: ufl.Argument(W, w.number()) for w in arguments}
        replacements |= {f: self._function(f) for f in form.coefficients()}
        replacements |= {c: self.constant(c) for c in form.constants()}
        quantities = extract_type(form, ufl.classes.GeometricQuantity)
        replacements |= {quantity: type(quantity)(domain) for quantity in quantities}

        all_tags = {id(i.subdomain_data()): i.subdomain_data() for i in form.integrals()}
        carried_tags = {key: self._tags(tags) for key, tags in all_tags.items()}
        integrals = []
        for integral in form.integrals():
            metadata = dict(integral.metadata())
            if metadata.get("quadrature_degree", -1) >= 0:
                metadata["quadrature_degree"] += 2 * rise
            carried = integral.reconstruct(
                integrand=ufl.replace(integral.integrand(), replacements),
                domain=domain,
                metadata=metadata,
                subdomain_data=carried_tags[id(integral.subdomain_data())],
            )
            integrals.append(carried)
        return ufl.Form(integrals)

    def constant(self, constant: fem.Constant) -> fem.Constant:
        """Return the Constant that stands for one of the user's, with its present value."""
        if self._refinement is None:
            return constant
        if constant not in self.constants:
            self.constants[constant] = fem.Constant(self.mesh, constant.value.copy())
        self.constants[constant].value = constant.value
        return self.constants[constant]

    def condition(
        self, bc: fem.DirichletBC, V: fem.FunctionSpace, W: fem.FunctionSpace
    ) -> fem.DirichletBC:
        """Return a condition on V as one on W. A Constant of the forms stays its value."""
        is_fixed = self._by_ancestor(self._fixed_entities(bc, V))
        marks = np.zeros(len(geometry.global_dofs(W)))
        for dim, entities in enumerate(self._entities):
            for index, entity in enumerate(entities):
                own_dofs = W.dofmap.dof_layout.entity_dofs(dim, index)
                fixed = is_fixed[np.arange(len(is_fixed)), self._support(entity)]
                marks[W.dofmap.list[: len(fixed)][fixed][:, own_dofs]] = 1
        dofs = np.flatnonzero(FineSpace(W).sum_over_ranks(marks)).astype(np.int32)

        for constant, carried in self.constants.items():
            if unwrap(constant) is unwrap(bc.g):
                return fem.dirichletbc(carried, dofs, W)
        given = FineSpace(V)
        return fem.dirichletbc(
            self._interpolated(given.function(dirichlet.boundary_values([bc], given)), W), dofs
        )

    def _fixed_entities(self, bc: fem.DirichletBC, V: fem.FunctionSpace) -> np.ndarray:
        """Tell, by (owned cell of the source, support), on which entities a condition holds.

        A condition lists dofs, and an entity with none of its own is in doubt. It counts as fixed
        if those around it are, unless it only joins points of the boundary, across the domain.
        """
        dim = self._source.topology.dim
        self._source.topology.create_connectivity(dim - 1, dim)
        walls = dolfinx.mesh.exterior_facet_indices(self._source.topology)
        is_wall = np.isin(_entities_of_cells(self._source, dim - 1), walls)
        given = FineSpace(V)
        on_walls = given.on_boundary()
        listed = given.marked(bc.dof_indices()[0])

        dofs = geometry.cell_dofs(V)
        layout = V.dofmap.dof_layout
        fixed = np.zeros((len(dofs), 2 ** geometry.num_corners(self._source)), dtype=bool)
        supports = [_bits(entity) for entities in self._entities for entity in entities]
        for entity_dim, entities in enumerate(self._entities):
            for index, entity in enumerate(entities):
                closure = dofs[:, layout.entity_closure_dofs(entity_dim, index)]
                is_sure = ~on_walls[closure].all(axis=1)
                is_sure |= bool(layout.entity_dofs(entity_dim, index))
                if entity_dim == dim - 1:
                    is_sure |= is_wall[: len(dofs), index]
                within = [support for support in supports if not support & ~_bits(entity)]
                fixed[np.ix_(is_sure & listed[closure].all(axis=1), within)] = True
        return fixed

    def _function(self, f: fem.Function) -> fem.Function:
        if self._refinement is None:
            return f
        element = f.ufl_element()
        if (
            element.is_mixed
            or element.is_quadrature
            or element.element_family != basix.ElementFamily.P
            or not element.basix_element.interpolation_is_identity
            or len(f.function_space.component())
        ):
            raise SignLODError(
                f"adapt cannot take the Function {f.name!r} to a new mesh. Interpolate it to a "
                "Lagrange or DG space of its own, or write it as a UFL expression."
            )
        return self._interpolated(f, fem.functionspace(self.mesh, element))

    def _interpolated(self, f: fem.Function, W: fem.FunctionSpace) -> fem.Function:
        result = fem.Function(W, dtype=SCALAR)
        if self._refinement is None:
            result.interpolate(f)
            return result
        V = f.function_space
        blocks = f.x.array.reshape(-1, V.dofmap.bs)
        values = evaluate_in_ancestors(
            V.element.basix_element,
            self._by_ancestor(blocks[geometry.cell_dofs(V)]),
            W.element.interpolation_points,
            self._weights,
        )
        result.x.array.reshape(-1, W.dofmap.bs)[W.dofmap.list] = values
        return result

    def _tags(self, tags: Any) -> Any:
        """Give each entity the tag of the one of the same dimension that it lies in."""
        if self._refinement is None or tags is None:
            return tags
        if not isinstance(tags, MeshTags):
            raise SignLODError("adapt needs MeshTags as the subdomain_data of each Measure.")
        source = self._source
        entities = self._entities[tags.dim]
        of_cells = _entities_of_cells(source, tags.dim)
        numbering = source.topology.index_map(tags.dim)

        # A tag may be given on one rank alone, which need not be that of the cell.
        own = numbering.local_to_global(tags.indices), tags.values
        tagged, values = map(np.concatenate, zip(*source.comm.allgather(own), strict=True))
        places = np.full(numbering.size_global + 1, -1)
        places[tagged] = np.arange(len(tagged))
        owned = of_cells[: geometry.num_cells(source)]
        by_support = np.full((len(owned), 2 ** geometry.num_corners(source)), -1)
        numbers = numbering.local_to_global(owned.ravel()).reshape(owned.shape)
        by_support[:, list(map(_bits, entities))] = places[numbers]

        supports = np.column_stack([self._support(entity) for entity in entities])
        found = np.take_along_axis(self._by_ancestor(by_support), supports, axis=1)
        indices = _entities_of_cells(self.mesh, tags.dim)[found >= 0]
        indices, first = np.unique(indices, return_index=True)
        return dolfinx.mesh.meshtags(self.mesh, tags.dim, indices, values[found[found >= 0][first]])

    def _support(self, entity: list[int]) -> np.ndarray:
        """Return the support of an entity in each local cell, given its corners."""
        return reduce(np.bitwise_or, self._supports[:, entity].T)

    def _by_ancestor(self, values: np.ndarray) -> np.ndarray:
        """Take values for the owned cells of the source to the cells that lie in them."""
        if self._refinement is None:
            return values
        return np.concatenate(self._source.comm.allgather(values))[self._ancestors]


def _bits(corners: list[int]) -> int:
    return sum(1 << corner for corner in corners)


def _entities_of_cells(mesh: Mesh, dim: int) -> np.ndarray:
    """Return the entities of a dimension, by (local cell, place in the reference cell)."""
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    per_cell = len(basix.topology(mesh.basix_cell())[dim])
    return mesh.topology.connectivity(mesh.topology.dim, dim).array.reshape(-1, per_cell)
