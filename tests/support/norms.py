"""Integrals, norms and differences of fields. Every rank gets the same result."""

import numpy as np
import ufl
from dolfinx import fem, geometry

from support import COMM


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def l2(u):
    form = fem.form(ufl.inner(u, u) * ufl.dx)
    return np.sqrt(abs(form.mesh.comm.allreduce(fem.assemble_scalar(form))))


def h1(u):
    """The H¹ seminorm, which is the L² norm of the gradient."""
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
    """Interpolate a function on a coarse mesh into the fine space V."""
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
