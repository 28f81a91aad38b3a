"""A form that is assembled over any set of fine cells.

The method needs a_D, the form restricted to a coarse cell or a patch D (section 5.1 of the paper).
DOLFINx can bind compiled kernels to other integration domains. So each integral gets a numbered
domain, the form is compiled once, and `on` cuts the domains down to D.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import FunctionSpace, IntegralType
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr

from dolfinx_signlod.base import SCALAR, SignLODError, ragged, warn
from dolfinx_signlod.base.form_cache import bind, compile_once
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.forms import (
    EVERYWHERE,
    check_facets_have_cells,
    compiling,
    subdomain_data,
    subdomain_ids,
)
from dolfinx_signlod.equation.rewriting import rewriter_of

#: For each type of integral, the codimension of its entities, and how many numbers name one.
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}
_COLUMNS = {"cell": 1, "exterior_facet": 2, "interior_facet": 4, "ridge": 2, "vertex": 2}


class PiecewiseForm:
    """A form that is compiled once, and assembled on chosen cells in any space of its element.

    Attributes:
        form: The form with a number for every integration domain.
        mesh: The fine mesh.
        domains: The entities of each (integral type, number), ascending in their cell.
        derived_terms: A cache of the terms that `equation.coefficient` has read off the form.
    """

    def __init__(self, form: ufl.Form, mesh: dolfinx.mesh.Mesh, dtype: np.dtype = SCALAR) -> None:
        tagged = [
            tag for i in form.integrals() for tag in subdomain_ids(i) if tag not in EVERYWHERE
        ]
        unused_tag = 1 + max(tagged, default=0)  # the number of integrals over the whole mesh
        self.domains: dict[tuple[str, int], np.ndarray] = {}
        self.derived_terms: dict[bytes, list[tuple[ufl.Integral, Expr]]] = {}
        check_facets_have_cells(form, mesh)
        rewriter_of(form).refresh()
        integrals = []
        for integral in form.integrals():
            if (kind := integral.integral_type()) not in _COLUMNS:
                raise SignLODError(f"DOLFINx has no integrals of the type {kind}. Leave it out.")
            for subdomain_id in subdomain_ids(integral):
                tag = None if subdomain_id in EVERYWHERE else subdomain_id
                number = unused_tag if tag is None else tag
                if (kind, number) not in self.domains:
                    entities = integration_entities(mesh, kind, subdomain_data(form, integral), tag)
                    self.domains[kind, number] = entities
                    if mesh.comm.allreduce(len(entities)) == 0:
                        warn(f"Nothing has the tag {tag} of a {kind} integral. Check the tags.")
                integrals.append(integral.reconstruct(subdomain_id=number))
        self.form = ufl.Form(integrals)
        self.mesh = mesh
        with compiling("a"):
            self._compiled = compile_once(mesh.comm, self.form, dtype)

    @cached_property
    def expanded_integrals(self) -> list[ufl.Integral]:
        """The integrals, with all derivatives expanded by the product and chain rules."""
        integrals = self.form.integrals()
        return [i.reconstruct(integrand=expand_derivatives(i.integrand())) for i in integrals]

    @property
    def couples_cells(self) -> bool:
        """Whether the form has terms on interior facets, which join the dofs of two cells."""
        return any(kind == "interior_facet" for kind, _ in self.domains)

    @property
    def cell_integrals(self) -> list[ufl.Integral]:
        """The `expanded_integrals` over cells."""
        return [i for i in self.expanded_integrals if i.integral_type() == "cell"]

    def over_domains(self, terms: Iterable[tuple[ufl.Integral, Expr]]) -> ufl.Form:
        """Return an ordinary form that has other integrands in some of these integrals."""
        domains: dict[str, list[tuple[int, np.ndarray]]] = {}
        for (kind, number), entities in self.domains.items():
            domains.setdefault(kind, []).append((number, entities.ravel()))
        integrals = [
            i.reconstruct(integrand=integrand, subdomain_data=domains[i.integral_type()])
            for i, integrand in terms
        ]
        return ufl.Form(integrals)

    def on(self, cells: np.ndarray, V: FunctionSpace, entity_maps: Sequence[Any] = ()) -> fem.Form:
        """Return the part of the form on some fine cells.

        Args:
            cells: Owned cells of the fine mesh, ascending.
            V: The space of the arguments. It has the form's element, and any numbering of the dofs.
            entity_maps: The map to the fine mesh, if V is on a submesh.
        """
        domains = {}
        for (kind, number), entities in self.domains.items():
            has_all_cells = kind == "cell" and len(entities) == geometry.num_cells(self.mesh)
            has_all_cells &= not self.couples_cells  # whose `cells` may be ghosts
            domains[kind, number] = cells if has_all_cells else _within(entities, cells)
        return self._bound(domains, V, entity_maps)

    def everywhere(self, V: FunctionSpace) -> fem.Form:
        """Return the whole form, with arguments in V."""
        return self._bound(self.domains, V, ())

    def _bound(
        self,
        domains: dict[tuple[str, int], np.ndarray],
        V: FunctionSpace,
        entity_maps: Sequence[Any],
    ) -> fem.Form:
        subdomains: dict[IntegralType, list[tuple[int, np.ndarray]]] = {}
        for (kind, number), entities in domains.items():
            subdomains.setdefault(IntegralType[kind], []).append((number, entities.ravel()))
        return bind(self._compiled, V, self.mesh, subdomains, entity_maps)


def integration_entities(
    mesh: dolfinx.mesh.Mesh, kind: str, tags: Any, tag: int | None
) -> np.ndarray:
    """Return the owned cells, or rows of (cell, local entity), of a tag or of the whole mesh."""
    topology = mesh.topology
    tdim = mesh.topology.dim
    if kind == "cell" and tag is None:
        return np.arange(geometry.num_cells(mesh), dtype=np.int32)[:, None]
    dim = tdim - _CODIMENSIONS.get(kind, tdim)
    topology.create_connectivity(dim, tdim)
    topology.create_connectivity(tdim, dim)
    if tag is not None:
        found = dict(fem.forms.get_integration_domains(IntegralType[kind], tags, [tag]))
        entities = found.get(tag, [])
    else:
        whole = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        if kind == "exterior_facet":
            whole = dolfinx.mesh.exterior_facet_indices(topology)
        entities = fem.compute_integration_domains(IntegralType[kind], topology, whole)
    rows = np.array(entities, dtype=np.int32).reshape(-1, _COLUMNS[kind])
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _within(entities: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the entities that belong to some cells, flattened."""
    first = np.searchsorted(entities[:, 0], cells, "left")
    end = np.searchsorted(entities[:, 0], cells, "right")
    return entities[ragged.runs(first, end - first)].ravel()
