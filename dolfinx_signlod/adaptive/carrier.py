"""Taking the user's forms, tags, Functions, Constants and conditions to another space.

That is a space of a higher degree on the user's mesh, or a space on a refinement of it.

An entity of a cell, such as an edge, is known here by its "support": the corners of the cell's
ancestor whose hat functions are not zero on it, as the bits of a number. An entity lies in that of
the ancestor which has its support.
"""

from functools import reduce
from typing import Any

import basix
import basix.ufl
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
from dolfinx_signlod.equation.forms import is_scalar_lagrange
from dolfinx_signlod.equation.general_space import GeneralSpace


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

    def space(self, V: fem.FunctionSpace, rise: bool = False) -> fem.FunctionSpace:
        """Return the space with the element of V, or with that of the next degree."""
        return fem.functionspace(self.mesh, _raised(V.ufl_element()) if rise else V.ufl_element())

    def form(self, form: ufl.Form, W: fem.FunctionSpace) -> ufl.Form:
        """Return a form with its arguments in W. A given quadrature rises with their degree."""
        domain = self.mesh.ufl_domain()
        arguments = form.arguments()
        rise = (
            W.ufl_element().embedded_superdegree - arguments[0].ufl_element().embedded_superdegree
        )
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

    def conditions(
        self, bcs: list[fem.DirichletBC], V: fem.FunctionSpace, W: fem.FunctionSpace
    ) -> list[fem.DirichletBC]:
        """Return conditions on V as ones on W, one for each component that they hold on."""
        given = FineSpace(V) if is_scalar_lagrange(V) else GeneralSpace(V)
        carried = FineSpace(W) if is_scalar_lagrange(W) else GeneralSpace(W)
        on_walls = given.on_boundary()
        results = []
        for bc in bcs:
            listed = given.marked(bc.dof_indices()[0])
            data = geometry.components(given.function(dirichlet.boundary_values([bc], given)))
            for g, component in zip(data, geometry.components(W), strict=True):
                is_fixed = self._fixed_entities(g.function_space, listed, on_walls)
                marks = carried.marked(self._dofs_on(self._by_ancestor(is_fixed), component))
                if self.mesh.comm.allreduce(int(marks.any())):
                    results.append(self._condition(bc, g, marks, component))
        return results

    def _dofs_on(self, is_chosen: np.ndarray, W: fem.FunctionSpace) -> np.ndarray:
        """Return the dofs in the entities that a mask by (cell, support) selects."""
        dofs = []
        for dim, entities in enumerate(self._entities):
            for index, entity in enumerate(entities):
                own_dofs = W.dofmap.dof_layout.entity_dofs(dim, index)
                chosen = is_chosen[np.arange(len(is_chosen)), self._support(entity)]
                dofs.append(W.dofmap.list[: len(chosen)][chosen][:, own_dofs].ravel())
        return np.concatenate(dofs)

    def _condition(
        self, bc: fem.DirichletBC, g: fem.Function, marks: np.ndarray, W: fem.FunctionSpace
    ) -> fem.DirichletBC:
        """Return the condition with the data g, at the marked dofs of a space or a component.

        A Constant of the forms stays its value.
        """
        dofs = np.flatnonzero(marks).astype(np.int32)
        for constant, carried in self.constants.items():
            if unwrap(constant) is unwrap(bc.g):
                if constant.ufl_shape:
                    raise SignLODError(
                        "adapt cannot follow a vector Constant that is both in a form and in a "
                        "Dirichlet condition. Give each component a Constant and a condition."
                    )
                return fem.dirichletbc(carried, dofs, W)
        if not len(W.component()):
            return fem.dirichletbc(self._interpolated(g, W), dofs)
        alone, (places,) = W.collapse()
        own = np.flatnonzero(marks[places]).astype(np.int32)
        data = self._interpolated(g.collapse(), alone)
        return fem.dirichletbc(data, [np.asarray(places, np.int32)[own], own], W)

    def _fixed_entities(
        self, V: fem.FunctionSpace, listed: np.ndarray, on_walls: np.ndarray
    ) -> np.ndarray:
        """Tell, by (owned cell of the source, support), on which entities a condition holds.

        The masks are over the local dofs of the whole space, and V may be a component of it.
        A condition lists dofs, and an entity with none of its own is in doubt. It counts as fixed
        if those around it are, unless it only joins points of the boundary, across the domain.
        """
        dim = self._source.topology.dim
        self._source.topology.create_connectivity(dim - 1, dim)
        walls = dolfinx.mesh.exterior_facet_indices(self._source.topology)
        is_wall = np.isin(geometry.entities_of_cells(self._source, dim - 1), walls)

        dofs = geometry.cell_dofs(V)
        layout = V.dofmap.dof_layout
        fixed = np.zeros((len(dofs), 2 ** geometry.num_corners(self._source)), dtype=bool)
        supports = [_bits(entity) for entities in self._entities for entity in entities]
        for entity_dim, entities in enumerate(self._entities):
            for index, entity in enumerate(entities):
                closure = dofs[:, layout.entity_closure_dofs(entity_dim, index)]
                if not closure.shape[1]:
                    continue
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
        if not _has_point_values(element) or len(f.function_space.component()):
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
        if not _has_point_values(V.ufl_element()):
            if self.mesh.comm.allreduce(int(f.x.array.any())):
                raise SignLODError(
                    f"adapt cannot take Dirichlet data other than 0 in {V.ufl_element()} to a new "
                    "mesh. Solve for the scattered field, or put the data into a Robin term."
                )
            return result
        blocks = f.x.array.reshape(-1, V.dofmap.bs)
        values = evaluate_in_ancestors(
            V.element.basix_element,
            self._by_ancestor(blocks[V.dofmap.list[: geometry.num_cells(V.mesh)]]),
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
        of_cells = geometry.entities_of_cells(source, tags.dim)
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
        indices = geometry.entities_of_cells(self.mesh, tags.dim)[found >= 0]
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


def _has_point_values(element: Any) -> bool:
    """Tell whether an element is a Lagrange or DG one, or a vector of such."""
    return (
        not element.is_mixed
        and not element.is_quadrature
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
    )


def _raised(element: Any) -> Any:
    """Return the element of the same kind and the next degree."""
    if element.is_mixed:
        return basix.ufl.mixed_element([_raised(part) for part in element.sub_elements])
    if element.sub_elements:
        symmetry = element.is_symmetric or None
        shape = element.reference_value_shape
        return basix.ufl.blocked_element(_raised(element.sub_elements[0]), shape, symmetry)
    if element.is_quadrature or element.is_custom_element:
        raise SignLODError(
            f"The error is estimated with the next degree, and {element} has none. Use a "
            "Lagrange, a Nédélec or another standard element."
        )
    family = element.element_family
    return basix.ufl.element(
        family, element.cell_type, element.degree + 1, discontinuous=element.discontinuous
    )


def _bits(corners: list[int]) -> int:
    return sum(1 << corner for corner in corners)
