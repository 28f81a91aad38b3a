"""Maxwell's equations for a small particle, whose field at a low frequency is the static one."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import curl, dx, grad, inner

from support.meshes import box
from support.problems import cellwise, constant, diffusion, dirichlet


def _inside(x):
    return 1.0 * (np.hypot(x[0] - 0.45, x[1] - 0.5) < 0.27)


class Particle:
    """A disc in the unit square, whose walls carry a uniform field."""

    def __init__(self, n):
        self.domain = box(n)
        V = fem.functionspace(self.domain, ("N1curl", 1))
        E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.k = constant(self.domain, 1)
        self.eps = constant(self.domain, 5)
        eps = 1 + (self.eps - 1) * cellwise(self.domain, _inside)
        self.a = (inner(curl(E), curl(v)) - self.k**2 * eps * inner(E, v)) * dx
        self.L = inner(constant(self.domain, [0, 0]), v) * dx
        self.bcs = [dirichlet(V, lambda x: np.outer([0.6, 0.8], np.ones(x.shape[1])))]

    def static_field(self):
        """The gradient of the P1 potential, which the edge elements tend to as k → 0."""
        problem = diffusion(None, self.domain, lambda x: 1 + (self.eps.value - 1) * _inside(x))
        problem.L = inner(constant(self.domain, 0), problem.arguments[1]) * dx
        problem.bcs = [dirichlet(problem.V, lambda x: 0.6 * x[0] + 0.8 * x[1])]
        return grad(problem.fine_solution())
