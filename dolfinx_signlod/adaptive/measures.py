"""Carrying the integration domains of a form to a refined mesh.

DOLFINx integrates over a list of entities, each given by one of its cells and its local index
there. For an interior facet, the first cell is the '+' side. This module carries those lists, and
not the mesh tags, which hold less information. The new list has the pieces of each entity, given by
the pieces of the same cell. So an entity may have several tags, and a facet keeps its sides.
"""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dolfinx_signlod.adaptive.ancestry import Ancestry, support_of
from dolfinx_signlod.base import SignLODError, on_all_ranks
from dolfinx_signlod.base.parallel import gather_columns
from dolfinx_signlod.equation import forms, geometry
from dolfinx_signlod.equation.piecewise import integration_entities


def carried_domains(form: ufl.Form, ancestry: Ancestry) -> list[tuple[Any, Any]]:
    """Return the subdomain id and the subdomain data of each integral on a new mesh. Collective.

    A dS without a tag covers the new facets too. It is given a tag, so that the old facets can keep
    their sides.
    """
    tags = [tag for i in form.integrals() for tag in forms.subdomain_ids(i)]
    unused_tag = 1 + max((tag for tag in tags if tag not in forms.EVERYWHERE), default=0)
    data: dict[str, list[tuple[int, np.ndarray]]] = {}
    results = []
    for integral in form.integrals():
        kind = integral.integral_type()
        given = forms.subdomain_data(form, integral)
        domains = data.setdefault(kind, [])
        subdomain_id = integral.subdomain_id()
        if subdomain_id in forms.EVERYWHERE and kind == "interior_facet":
            subdomain_id = unused_tag
        for tag in subdomain_id if isinstance(subdomain_id, tuple) else [subdomain_id]:
            if tag not in forms.EVERYWHERE and tag not in dict(domains):
                entities = _carried(ancestry, kind, given, None if tag == unused_tag else tag)
                domains.append((tag, entities.astype(np.int32).ravel()))
        results.append((subdomain_id, domains))
    return results


def entity_dimension(mesh: Mesh, kind: str) -> int:
    """Return the dimension of the entities that a type of integral runs over."""
    dim = mesh.topology.dim
    return {"cell": dim, "ridge": dim - 2, "vertex": 0}.get(kind, dim - 1)


def _carried(ancestry: Ancestry, kind: str, data: Any, tag: int | None) -> np.ndarray:
    """Return the entities of one integration domain on the new mesh, in DOLFINx's rows."""
    source = ancestry.source
    mesh = ancestry.mesh
    dim = entity_dimension(source, kind)
    rows = integration_entities(source, kind, data, tag)
    if kind == "interior_facet":
        _check_neighbours(source, rows)

    # How often the domain lists each (cell, support) of the source.
    numbering = source.topology.index_map(source.topology.dim)
    supports = np.array([support_of(e) for e in basix.topology(source.basix_cell())[dim]])
    places = np.zeros(len(rows), int) if kind == "cell" else rows[:, 1]
    own = numbering.local_to_global(rows[:, 0].copy()), supports[places]
    counts = np.zeros((numbering.size_global, 2 ** geometry.num_corners(source)), np.int16)
    np.add.at(counts, tuple(gather_columns(source.comm, own)), 1)

    owned = geometry.num_cells(mesh)
    counts = counts[ancestry.ancestors[:owned, None], ancestry.supports(dim)[:owned]]
    pieces = np.argwhere(counts)
    if dim < mesh.topology.dim - 1:
        pieces = _once_in_each_ancestor(ancestry, dim, pieces)
    pieces = pieces.repeat(counts[tuple(pieces.T)], axis=0)
    if kind == "cell":
        return pieces[:, 0]
    if kind != "interior_facet":
        return pieces
    pairs = _with_other_side(mesh, pieces)
    if tag is not None:
        return pairs
    everywhere = integration_entities(mesh, kind, None, None)
    is_new = ancestry.ancestors[everywhere[:, 0]] == ancestry.ancestors[everywhere[:, 2]]
    return np.vstack([pairs, everywhere[is_new]])


def _check_neighbours(mesh: Mesh, rows: np.ndarray) -> None:
    """Refuse the user's own list of interior facets if it pairs cells that do not touch."""
    facets = geometry.entities_of_cells(mesh, mesh.topology.dim - 1)
    with on_all_ranks(mesh.comm):
        if (facets[rows[:, 0], rows[:, 1]] != facets[rows[:, 2], rows[:, 3]]).any():
            raise SignLODError(
                "The subdomain_data of a dS pairs two different facets, which adapt cannot refine "
                "in the same way. To join opposite faces, use the argument periodic."
            )


def _once_in_each_ancestor(ancestry: Ancestry, dim: int, pieces: np.ndarray) -> np.ndarray:
    """Keep one row (cell, local index) for each edge or vertex and each ancestor. Collective."""
    mesh = ancestry.mesh
    entities = geometry.entities_of_cells(mesh, dim)[tuple(pieces.T)]
    numbers = mesh.topology.index_map(dim).local_to_global(entities)
    (keys,) = gather_columns(mesh.comm, [np.c_[numbers, ancestry.ancestors[pieces[:, 0]]]])
    start = mesh.comm.scan(len(pieces)) - len(pieces)
    firsts = np.unique(keys, axis=0, return_index=True)[1]
    return pieces[np.isin(start + np.arange(len(pieces)), firsts)]


def _with_other_side(mesh: Mesh, pieces: np.ndarray) -> np.ndarray:
    """Append to each row (cell, local index) of an interior facet the same for its other cell."""
    dim = mesh.topology.dim
    of_cells = geometry.entities_of_cells(mesh, dim - 1)
    facets = of_cells[tuple(pieces.T)]
    cells_of = mesh.topology.connectivity(dim - 1, dim)
    starts = cells_of.offsets[facets]
    beyond = cells_of.array[starts] + cells_of.array[starts + 1] - pieces[:, 0]
    return np.c_[pieces, beyond, (of_cells[beyond] == facets[:, None]).argmax(axis=1)]
