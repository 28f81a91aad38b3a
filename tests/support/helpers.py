"""Small problems, and the independent fine FEM solution to compare with."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import Delaunay

import dolfinx_signlod as signlod

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]
COMPLEX = np.dtype(default_scalar_type).kind == "c"
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / name).read_text())


def expression(text):
    return lambda x: eval(text, {**vars(np), "x": x})


def box(n, cell="triangle", diagonal="left_right", comm=COMM):
    if cell in ("triangle", "quadrilateral"):
        kind, cut = mesh.CellType[cell], mesh.DiagonalType[diagonal]
        return mesh.create_unit_square(comm, n, n, kind, diagonal=cut)
    return mesh.create_unit_cube(comm, n, n, n, mesh.CellType[cell])


def from_arrays(x, cells, cell, comm=COMM, **options):
    element = basix.ufl.element("Lagrange", cell, 1, shape=(x.shape[1],))
    keep = slice(None) if comm.rank == 0 else slice(0)
    return mesh.create_mesh(comm, cells[keep], element, x[keep], **options)


def unstructured(n, seed=0, comm=COMM):
    """A Delaunay mesh of the unit square, from a jittered grid."""
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2), axis=-1).reshape(-1, 2)
    x += np.random.default_rng(seed).uniform(-0.3, 0.3, x.shape) / n * ((x > 0) & (x < 1))
    return from_arrays(x, Delaunay(x).simplices, "triangle", comm)


def scattered(n, comm=COMM):
    """A mesh of quadrilaterals that are dealt out to the ranks at random."""
    whole = box(n, "quadrilateral", comm=MPI.COMM_SELF)

    def partitioner(comm, parts, cell_types, cells):
        ranks = np.random.default_rng(1).integers(parts, size=len(cells[0]) // 4, dtype=np.int32)
        return mesh._cpp.graph.AdjacencyList_int32(ranks)

    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0]
    return from_arrays(x, cells, "quadrilateral", comm, partitioner=partitioner)


def without_cells(n, removed, comm=COMM):
    """A mesh of the unit square, less the quadrilaterals whose midpoints a function marks."""
    whole = box(n, "quadrilateral", comm=MPI.COMM_SELF)
    x, cells = whole.geometry.x[:, :2], whole.geometry.dofmaps[0]
    used, cells = np.unique(cells[~removed(x[cells].mean(axis=1).T)], return_inverse=True)
    return from_arrays(x[used], cells.reshape(-1, 4), "quadrilateral", comm)


def curved(straight):
    """The same mesh with cells of second order, which are bent inside the unit square or cube."""
    element = fem.coordinate_element(straight.topology.cell_type, 2)
    result = fem.interpolate_geometry(straight, element)
    x = result.geometry.x[:, : result.topology.dim]
    x += 0.06 * np.sin(np.pi * x).prod(axis=1, keepdims=True) * np.cos(5 * x[:, ::-1])
    return result


def wavy_load(V):
    """A smooth load that is no polynomial."""
    f = nodal(V, lambda x: 1 + np.sin(4.6 * x[0] + 3.4 * x[1] + 2.2 * x[2]))
    return ufl.inner(f, ufl.TestFunction(V)) * ufl.dx


def cellwise(domain, function, shape=()):
    result = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
    result.interpolate(function)
    return result


def nodal(V, function):
    result = fem.Function(V)
    result.interpolate(function)
    return result


def constant(domain, value):
    return fem.Constant(domain, default_scalar_type(value))


def dirichlet(V, value=0.0, where=lambda x: np.full(x.shape[1], True)):
    facets = mesh.locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, where)
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    if callable(value):
        return fem.dirichletbc(nodal(V, value), dofs)
    return fem.dirichletbc(default_scalar_type(value), dofs, V)


def rough(x):
    return np.exp(np.sin(23 * x[0] + 5 * x[1]) * np.cos(17 * x[1] + 11 * x[2]))


def patchwork(decades, count=24, seed=0):
    """A σ that is random over some decades, with one value on each of count patches a side."""
    values = 10 ** (decades * np.random.default_rng(seed).random((count,) * 3))
    return lambda x: values[tuple((count * x).astype(int))]


def flat(contrast, level=0.5):
    return lambda x: np.where(x[1] > level, -contrast, 1.0)


def rough_flat(x):
    return flat(20.0)(x) * rough(x)


@dataclass
class Problem:
    coarse: mesh.Mesh
    V: fem.FunctionSpace
    sigma: fem.Function
    a: ufl.Form
    L: ufl.Form
    bcs: list

    def space(self, **options):
        return signlod.LODSpace(self.a, self.coarse, bcs=self.bcs, **options)

    def fine_solution(self):
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        options |= {"ksp_error_if_not_converged": True, "mat_mumps_icntl_14": 200}
        return LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="fine_", petsc_options=options
        ).solve()

    @property
    def arguments(self):
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)


def diffusion(coarse, fine, sigma=rough_flat, shape=(), degree=1):
    """-div(sigma grad u) = 1 with u = 0 on the boundary. `fine` is a mesh or a number of levels."""
    fine = signlod.refine(coarse, fine) if isinstance(fine, int) else fine
    V, sigma = fem.functionspace(fine, ("Lagrange", degree)), cellwise(fine, sigma, shape)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(sigma * ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Problem(coarse, V, sigma, a, ufl.inner(constant(fine, 1), v) * ufl.dx, [dirichlet(V)])


def l2(u):
    form = fem.form(ufl.inner(u, u) * ufl.dx)
    return np.sqrt(abs(form.mesh.comm.allreduce(fem.assemble_scalar(form))))


def h1(u):
    return l2(ufl.grad(u))


def h1_error(u, exact):
    """The relative error in the H1 seminorm."""
    return h1(u - exact) / h1(exact)


def gathered(u):
    """The coordinates and values of all dofs, sorted with the first coordinate fastest."""
    V = u.function_space
    owned = V.dofmap.index_map.size_local
    parts = V.mesh.comm.allgather((V.tabulate_dof_coordinates()[:owned], u.x.array[:owned]))
    x, values = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort(np.round(x / abs(x).max(), 9).T)
    return x[order], values[order]


def distance(u, v):
    """The largest difference of two functions, relative to the largest value of the second."""
    first, second = gathered(u)[1], gathered(v)[1]
    return abs(first - second).max() / abs(second).max()


def on_fine(u_coarse, V):
    """A coarse function in the fine space."""
    coarse, result = u_coarse.function_space.mesh, fem.Function(V)
    if coarse.comm.size < V.mesh.comm.size:
        x = V.tabulate_dof_coordinates()
        candidates = geometry.compute_collisions_points(
            geometry.bb_tree(coarse, coarse.topology.dim, padding=1e-8), x
        )
        hits = geometry.compute_colliding_cells(coarse, candidates, x)
        result.x.array[:] = u_coarse.eval(x, hits.array[hits.offsets[:-1]]).ravel()
        return result
    cells = np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int32)
    data = fem.create_interpolation_data(V, u_coarse.function_space, cells, padding=1e-8)
    result.interpolate_nonmatching(u_coarse, cells, data)
    result.x.scatter_forward()
    return result


def with_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", signlod.AccuracyWarning)
        return call(), [str(w.message) for w in caught if w.category is signlod.AccuracyWarning]


def refused(cause):
    return pytest.raises(signlod.SignLODError, match=cause)


def refuse(system):
    raise signlod.SignLODError("No factorization in this test.")


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def expecting(start):
    """Mark a test whose problem gives the AccuracyWarning with this start. Any other fails it."""
    return pytest.mark.filterwarnings(f"ignore:{start}:dolfinx_signlod.AccuracyWarning")


#: For a test of exact relations, on coarse cells or patches that are too few for a good answer.
too_coarse = expecting("The (LOD space|solution) should not be trusted")
#: For a test against the fine solution, on a mesh whose steps or corners it does not resolve.
rough_mesh = expecting("The mesh may mislead")
