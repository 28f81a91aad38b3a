"""Periodic faces for any element, as a projection onto the periodic functions.

The dofs of an edge element do not equal the dofs of the image edge one by one. They depend on how
the vertices of their edge or facet are numbered, and so are related by a small matrix.
Interpolation gives it: the dofs of a facet, applied to the basis functions of the cell behind its
image.

An "entity" here is a vertex, an edge or a facet with its dofs of one component. Among the images of
an entity, one is the root. Each of the others takes its dofs from an image that is nearer to the
root. The seam is small beside the mesh, so every rank looks at all of it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx.fem import FunctionSpace
from scipy.sparse.csgraph import connected_components, dijkstra

from dolfinx_signlod.base import SignLODError, ragged
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.base.petsc import sum_matrices
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.equation.lattice import Lattice
from dolfinx_signlod.equation.periodic import find_seam, mismatch
from dolfinx_signlod.equation.subspace import Subspace

#: The weights are of the size 1 or they are 0, but a high degree leaves round-off of this size.
_NO_WEIGHT = 1e-10


class _Facets(NamedTuple):
    """The facets on the seam, of all ranks."""

    places: np.ndarray  # in the reference cell
    corners: np.ndarray  # by (facet, vertex, 3)
    orientations: np.ndarray  # DOLFINx's code for the orientations of the cell's edges and faces
    dofs: np.ndarray  # the global dofs of the cell, by (facet, dof)


class _Relations(NamedTuple):
    """The equations u[rows] = Σ weights u[columns]. An entity is known by its lowest dof."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    row_entities: np.ndarray
    column_entities: np.ndarray


def periodic_subspace(
    fine: FineSpace, lattice: Lattice, fixed: np.ndarray
) -> tuple[Subspace, Subspace]:
    """Return the periodic functions with any Dirichlet data, and the periodic ones. Collective.

    `fixed` marks the owned Dirichlet dofs. The first projection leaves the Dirichlet dofs as they
    are.
    """
    V = fine.V
    mesh = V.mesh
    dim = fine.dim
    seam = find_seam(mesh, lattice)
    cells, places = np.nonzero(np.isin(geometry.entities_of_cells(mesh, dim - 1), seam.facets))
    vertices = np.array(basix.topology(mesh.basix_cell())[dim - 1])[places]
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells[:, None], vertices]]
    mesh.topology.create_entity_permutations()
    orientations = mesh.topology.get_cell_permutation_info()[cells]
    numbers = geometry.global_dofs(V)

    parts: list[_Relations] = []
    for component in geometry.components(V):
        table = places, corners, orientations, numbers[component.dofmap.list[cells]]
        facets = _Facets(*gather_columns(fine.comm, table))
        parts += _relate(component, facets, lattice, seam.tolerance)
    if not parts:
        raise SignLODError(
            "periodic joins the dofs on opposite faces, and this discontinuous element has none "
            "there. Use a conforming element."
        )
    relations = _Relations._make(map(np.concatenate, zip(*parts, strict=True)))
    (all_fixed,) = gather_columns(fine.comm, [numbers[: fine.num_owned][fixed]])
    return _projections(fine, _towards_roots(relations, all_fixed), all_fixed)


def _relate(
    V: FunctionSpace, facets: _Facets, lattice: Lattice, tolerance: float
) -> Iterator[_Relations]:
    """Yield the relations of one component, from each facet to its image and back."""
    dim = V.mesh.topology.dim
    layout = V.dofmap.dof_layout
    if not layout.entity_closure_dofs(dim - 1, 0):
        return
    source, target, steps = lattice.images(facets.corners.mean(axis=1), tolerance)
    shifted = facets.corners[source] + (steps @ lattice.vectors)[:, None]
    distances = np.linalg.norm(shifted[:, :, None] - facets.corners[target][:, None], axis=3)
    if (is_apart := distances.min(axis=2) > tolerance).any():
        raise mismatch(facets.corners[source][is_apart][0], dim)

    entities = facets.dofs.copy()
    for entity_dim, of_dim in enumerate(basix.topology(V.mesh.basix_cell())):
        for index in range(len(of_dim)):
            if own := layout.entity_dofs(entity_dim, index):
                entities[:, own] = facets.dofs[:, own].min(axis=1, keepdims=True)

    ways = np.column_stack([facets.places[source], facets.places[target], distances.argmin(axis=2)])
    for way in np.unique(ways, axis=0):
        is_this_way = (ways == way).all(axis=1)
        here = source[is_this_way]
        there = target[is_this_way]
        weights = _oriented(V, _reference_weights(V, way), *facets.orientations[[here, there]])
        pairs, rows, columns = np.nonzero(np.abs(weights) > _NO_WEIGHT)
        at_rows = here[pairs], rows
        at_columns = there[pairs], columns
        yield _Relations(
            rows=facets.dofs[at_rows],
            columns=facets.dofs[at_columns],
            weights=weights[pairs, rows, columns],
            row_entities=entities[at_rows],
            column_entities=entities[at_columns],
        )


def _reference_weights(V: FunctionSpace, way: np.ndarray) -> np.ndarray:
    """Return the dofs on a facet of the reference cell, for the basis of a cell that lies beyond.

    `way` holds the number of this facet, the number of the other cell's facet, and for each vertex
    of the first facet its place in the second. The map X → X' between the cells is affine on the
    facet, and turns the outward normal into the inward one. The traces depend on nothing else.
    """
    element = V.element.basix_element
    cell = V.mesh.basix_cell()
    dim = V.mesh.topology.dim
    own, other, *matches = way.tolist()
    facets = basix.geometry(cell)[np.array(basix.topology(cell)[dim - 1])]
    normals = basix.cell.facet_outward_normals(cell)
    start, *corners = facets[own]
    image_of_start, *images = facets[other][matches]
    frame = np.array([*(corner - start for corner in corners[: dim - 1]), normals[own]])
    image = np.array([*(x - image_of_start for x in images[: dim - 1]), -normals[other]])
    J = np.ascontiguousarray(np.linalg.solve(frame, image).T[None])

    values = element.tabulate(0, image_of_start + (element.points - start) @ J[0].T)[0]
    flat = values.reshape(1, -1, values.shape[2])
    pulled = element.pull_back(flat, J, np.linalg.det(J), np.linalg.inv(J)).reshape(values.shape)
    on_facet = V.dofmap.dof_layout.entity_closure_dofs(dim - 1, own)
    weights = np.zeros((element.dim, element.dim))
    weights[on_facet] = element.interpolation_matrix[on_facet] @ np.vstack(
        pulled.transpose(2, 0, 1)
    )
    return weights


def _oriented(
    V: FunctionSpace, weights: np.ndarray, of_rows: np.ndarray, of_columns: np.ndarray
) -> np.ndarray:
    """Return T⁻ᵀ W T'ᵀ for pairs of cells, where T is a cell's dof transformation."""
    size = len(weights)
    result = np.broadcast_to(weights.T, (len(of_rows), size, size)).copy()
    if not V.element.needs_dof_transformations:
        return result.mT
    V.element.T_apply(result.ravel(), of_columns, size)
    result = result.mT.copy()
    V.element.Tt_inv_apply(result.ravel(), of_rows, size)
    return result


def _towards_roots(relations: _Relations, fixed: np.ndarray) -> _Relations:
    """Keep, once, the relations of each entity to the image from which it takes its dofs.

    A root has Dirichlet dofs if any of its images has.
    """
    entities = np.unique(relations.row_entities)
    here = entities.searchsorted(relations.row_entities)
    there = entities.searchsorted(relations.column_entities)
    graph = ragged.added_up((np.ones(len(here), bool), (here, there)), (len(entities),) * 2)
    _, classes = connected_components(graph, directed=False)
    is_fixed = np.isin(entities, relations.row_entities[np.isin(relations.rows, fixed)])
    fixed_first = np.argsort(~is_fixed, kind="stable")
    roots = fixed_first[np.unique(classes[fixed_first], return_index=True)[1]]
    _, nearer, _ = dijkstra(graph, indices=roots, min_only=True, return_predecessors=True)

    kept = np.flatnonzero(nearer[here] == there)
    places = np.column_stack([relations.rows[kept], relations.columns[kept]])
    kept = kept[np.unique(places, axis=0, return_index=True)[1]]
    return _Relations._make(column[kept] for column in relations)


def _projections(
    fine: FineSpace, relations: _Relations, fixed: np.ndarray
) -> tuple[Subspace, Subspace]:
    """Return the results of `periodic_subspace`, given the global numbers of all fixed dofs."""
    dofs = np.union1d(relations.rows, relations.columns)
    places = dofs.searchsorted(relations.rows), dofs.searchsorted(relations.columns)
    P = ragged.added_up((relations.weights, places), (len(dofs),) * 2)
    is_root = ~np.isin(dofs, relations.rows)
    P += sp.diags_array(1.0 * is_root)
    while P[:, ~is_root].count_nonzero():
        P = P @ P
    P.data[np.abs(P.data) < _NO_WEIGHT] = 0

    is_fixed = np.isin(dofs, fixed)
    if P[is_fixed][:, ~is_fixed].count_nonzero():
        raise SignLODError(
            "A Dirichlet condition fixes only some of the dofs of an edge or a facet on a periodic "
            "face. Locate its dofs with locate_dofs_topological."
        )
    with_data = sp.diags_array(1.0 * ~is_fixed) @ P + sp.diags_array(1.0 * is_fixed)
    return _on_all_dofs(fine, dofs, with_data), _on_all_dofs(fine, dofs, P)


def _on_all_dofs(fine: FineSpace, dofs: np.ndarray, on_seam: sp.csr_array) -> Subspace:
    """Return the projection that has a given matrix on some dofs, and keeps all others."""
    owned = geometry.global_dofs(fine.V)[: fine.num_owned]
    own = sp.coo_array(sp.diags_array(1.0 * np.isin(dofs, owned)) @ on_seam)
    weights = np.append(own.data, ~np.isin(owned, dofs))  # PETSc wants the diagonal stored
    places = np.append(dofs[own.row], owned), np.append(dofs[own.col], owned)
    entries = sp.coo_array((weights, places), shape=(fine.size, fine.size))
    return Subspace(sum_matrices(fine.comm, entries, fine.num_owned))
