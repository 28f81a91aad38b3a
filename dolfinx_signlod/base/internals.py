"""All that the package takes from beneath DOLFINx's Python interface.

These calls change between releases, so a new DOLFINx needs a look at this module first. Later
versions wrap more of the C++ classes in Python ones, and `unwrap` lets both kinds through.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import cpp, fem


def unwrap(item: Any) -> Any:
    """Return the C++ object behind a DOLFINx one, or the item if it is that already."""
    return getattr(item, "_cpp_object", item)


def local_matrix(form: fem.Form) -> dolfinx.la.MatrixCSR:
    """Return a zero matrix for a form whose space belongs to this rank alone."""
    dofmap = form.function_spaces[0].dofmap
    pattern = cpp.la.SparsityPattern(MPI.COMM_SELF, [unwrap(dofmap.index_map)] * 2, [dofmap.bs] * 2)
    cpp.fem.build_sparsity_pattern(pattern, unwrap(form))
    pattern.finalize()
    matrix_type = getattr(cpp.la, f"MatrixCSR_{np.dtype(form.dtype).name}")
    return dolfinx.la.MatrixCSR(matrix_type(pattern, cpp.la.BlockMode.compact))


def local_space(
    V: fem.FunctionSpace, mesh: dolfinx.mesh.Mesh, dofmap: np.ndarray, size: int
) -> fem.FunctionSpace:
    """Return a space on `mesh` with the element of V and the given dofs, on this rank alone."""
    return _renumbered_space(V, mesh, dofmap, cpp.common.IndexMap(MPI.COMM_SELF, size))


def distributed_space(
    V: fem.FunctionSpace, dofmap: np.ndarray, owned: int, ghosts: np.ndarray, owners: np.ndarray
) -> fem.FunctionSpace:
    """Return a space with the mesh and the element of V, and other dofs. Collective.

    Args:
        V: The space to copy.
        dofmap: The local dofs of each cell. The owned ones have the lowest numbers.
        owned: How many dofs this rank owns.
        ghosts: The global number of each further local dof.
        owners: The rank that owns it.
    """
    tag = 1  # of the messages by which the ranks find their neighbours
    dofs = cpp.common.IndexMap(V.mesh.comm, owned, ghosts, owners.astype(np.int32), tag)
    return _renumbered_space(V, V.mesh, dofmap.astype(np.int32), dofs)


def _renumbered_space(
    V: fem.FunctionSpace, mesh: dolfinx.mesh.Mesh, dofmap: np.ndarray, index_map: Any
) -> fem.FunctionSpace:
    layout = unwrap(V.dofmap.dof_layout)
    size = V.dofmap.bs
    numbering = cpp.fem.DofMap(layout, index_map, size, cpp.graph.AdjacencyList_int32(dofmap), size)
    space = cpp.fem.FunctionSpace_float64(unwrap(mesh), unwrap(V.element), numbering)
    return fem.FunctionSpace(mesh, V.ufl_element(), space)


def is_same_space(first: Any, second: Any) -> bool:
    """Tell whether two spaces have the same mesh and element, and on this rank the same dofs."""
    first = unwrap(first)
    second = unwrap(second)
    if first is second:
        return True
    return (
        first.mesh is second.mesh
        and len(first.component()) == len(second.component())
        and _have_same_element(first, second)
        and np.array_equal(first.dofmap.map(), second.dofmap.map())
    )


def _have_same_element(first: Any, second: Any) -> bool:
    """Compare the elements of two C++ spaces, part by part.

    DOLFINx's `==` looks at the Basix element alone. So it ignores the block size, and throws for a
    mixed or a quadrature element, which has none.
    """
    count = first.element.num_sub_elements
    if count != second.element.num_sub_elements:
        return False
    if count:
        return all(_have_same_element(first.sub([i]), second.sub([i])) for i in range(count))
    try:
        return first.element == second.element
    except RuntimeError:
        return first.element.signature == second.element.signature and np.array_equal(
            first.element.interpolation_points(), second.element.interpolation_points()
        )


def lies_in(part: Any, whole: Any) -> bool:
    """Tell whether a space is another one, or one of its subspaces."""
    return unwrap(whole).contains(unwrap(part))


def facet_cells(form: fem.Form) -> list[np.ndarray]:
    """Return the cells next to the facets of each ds and dS integral of a compiled form."""
    kinds = form.integral_types & {fem.IntegralType.exterior_facet, fem.IntegralType.interior_facet}
    return [
        unwrap(form).domains(kind, i).ravel()[::2]
        for kind in kinds
        for i in range(form.num_integrals(kind, 0))
    ]


def num_entities(form: fem.Form) -> int:
    """Return about how many cells and facets of this rank a compiled form integrates over."""
    integrals = [
        (kind, i) for kind in form.integral_types for i in range(form.num_integrals(kind, 0))
    ]
    return sum(len(unwrap(form).domains(kind, i)) for kind, i in integrals)


def form_data(form: fem.Form) -> tuple[list[Any], list[Any]]:
    """Return the C++ Functions and Constants of a compiled form."""
    return list(unwrap(form).coefficients), list(unwrap(form).constants)


def scalar_type(bc: fem.DirichletBC) -> np.dtype:
    """Return the type of the values of a boundary condition, with which its class name ends."""
    return np.dtype(type(unwrap(bc)).__name__.rpartition("_")[2])


def keeping_partitioner() -> Callable[..., Any]:
    """Return a cell partitioner that leaves each cell on its rank, with ghosts across facets."""

    def partition(comm: MPI.Intracomm, parts: int, graph: Any, ghosting: bool) -> Any:
        count = graph.num_nodes
        ends = np.cumsum(comm.allgather(count))
        ranks = np.searchsorted(ends, graph.array, side="right")
        remote = np.flatnonzero(ranks != comm.rank)
        cells = np.searchsorted(graph.offsets, remote, side="right") - 1
        cells, ranks = np.divmod(np.unique(cells * parts + ranks[remote]), parts)
        # Each cell lists its owner first, and then the ranks on which it is a ghost.
        destinations = np.insert(np.full(count, comm.rank), cells + 1, ranks)
        offsets = np.arange(count + 1) + np.searchsorted(cells, np.arange(count + 1))
        return cpp.graph.AdjacencyList_int32(
            destinations.astype(np.int32), offsets.astype(np.int32)
        )

    return dolfinx.mesh.create_cell_partitioner(partition, dolfinx.mesh.GhostMode.shared_facet, 2)
