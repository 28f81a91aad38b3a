"""The kinds of form and boundary data that users have.

Each is a function that changes a plain `Problem` p, given its trial and test functions u and v.
"""

import numpy as np
import ufl
from dolfinx import mesh
from ufl import dx, grad, inner

from support import COMPLEX
from support.media import flat, rough
from support.meshes import box
from support.problems import constant, diffusion, dirichlet


def tagged(problem, dim, marker, name):
    """The measure `name`, with the tag 2 on the entities that `marker` marks and 1 on the rest."""
    fine = problem.V.mesh
    fine.topology.create_entities(dim)
    index_map = fine.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = 1 + np.isin(entities, mesh.locate_entities(fine, dim, marker)).astype(np.int32)
    return ufl.Measure(name, fine, subdomain_data=mesh.meshtags(fine, dim, entities, values))


def smooth_data(p, u, v):
    p.bcs = [dirichlet(p.V, lambda x: np.sin(2 * x[0]) + x[1])]


def rough_data(p, u, v):
    p.bcs = [dirichlet(p.V, lambda x: np.sign(np.sin(37 * x[0] + 29 * x[1])))]


def data_on_part_of_a_coarse_edge(p, u, v):
    p.bcs = [
        dirichlet(p.V, 1.0, lambda x: np.isclose(x[1], 0) & (x[0] < 0.42)),
        dirichlet(p.V, -2.0, lambda x: np.isclose(x[1], 1)),
    ]


def neumann(p, u, v):
    p.bcs = [dirichlet(p.V, 0.0, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))]
    p.L += inner(constant(p.V.mesh, 0.5), v) * tagged(p, 1, lambda x: np.isclose(x[0], 0), "ds")(2)


def robin(p, u, v):
    p.bcs = []
    p.a += 3 * p.sigma * inner(u, v) * ufl.ds
    p.L += inner(ufl.SpatialCoordinate(p.V.mesh)[0], v) * ufl.ds


def tensor(p, u, v):
    p.a = inner(p.sigma * ufl.as_matrix([[2, 0.5], [0.5, 1]]) * grad(u), grad(v)) * dx


def tags(p, u, v):
    measure = tagged(p, 2, lambda x: x[1] > 0.499, "dx")
    laplace = inner(grad(u), grad(v))
    p.a = laplace * measure(1) - 4 * laplace * measure(2) + 2 * inner(u, v) * measure((1, 2))


def helmholtz(p, u, v):
    p.a -= 6**2 * inner(u, v) * dx


def convection(p, u, v):
    p.a += inner(p.sigma * ufl.dot(ufl.as_vector([4, 1]), grad(u)), v) * dx
    smooth_data(p, u, v)


def point_spring(p, u, v):
    corner = tagged(p, 0, lambda x: np.hypot(x[0] - 0.25, x[1] - 0.25) < 1e-9, "dP")
    p.a += inner(u, v) * corner(2)


def lossy(p, u, v):
    p.sigma.x.array[:] += 0.5j * (p.sigma.x.array.real < 0)
    p.a -= (9 + 1j) * inner(u, v) * dx
    p.bcs = [dirichlet(p.V, lambda x: np.exp(3j * x[0]))]


def lossy_convection(p, u, v):
    lossy(p, u, v)
    p.a += inner(2j * u.dx(0), v) * dx


KINDS = [smooth_data, rough_data, data_on_part_of_a_coarse_edge, neumann, robin, tensor, tags]
KINDS += [helmholtz, convection, point_spring, *([lossy, lossy_convection] if COMPLEX else [])]


def make(kind, coarse_n, fine_n):
    """A problem of this kind on nested grids, with a flat interface and a rough σ."""
    meshes = box(coarse_n, "quadrilateral"), box(fine_n, "quadrilateral")
    problem = diffusion(*meshes, lambda x: flat(4.0)(x) * rough(x) ** 0.3)
    kind(problem, *problem.arguments)
    return problem
