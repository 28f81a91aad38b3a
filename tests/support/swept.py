"""A problem with Constants to sweep, and the check of a `Sweep` against LinearProblem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_signlod as signlod
from support import COMM, COMPLEX
from support.glued import whole_matrix, whole_vector
from support.norms import h1_error
from support.problems import constant, diffusion

COUNT = 40


LOSS = 0.4j if COMPLEX else 0


METAL = np.linspace(-25, -7, COUNT) + LOSS


WAVE_NUMBERS = np.linspace(0.5, 2.5, COUNT)


class Medium:
    """A disc or ball in the unit square or cube, with two Constants to write forms with."""

    def __init__(self, domain, degree=1):
        self.problem = diffusion(None, domain, self.indicator, degree=degree)
        self.chi = self.problem.sigma
        self.u, self.v = self.problem.arguments
        self.eps = constant(domain, 0)
        self.k = constant(domain, 0)
        self.x = ufl.SpatialCoordinate(domain)
        self.sigma = 1 + (self.eps - 1) * self.chi
        self.stiffness = inner(grad(self.u), grad(self.v))
        self.problem.a = self.sigma * self.stiffness * dx
        self.values = {self.eps: METAL}
        self.periodic = None

    @staticmethod
    def indicator(x):
        centre = [0.45, 0.52, 0.4] * (np.ptp(x, axis=1) > 0)
        return 1.0 * (np.linalg.norm(x.T - centre, axis=1) < 0.3)

    def tagged(self):
        domain = self.problem.V.mesh
        cells = np.arange(len(self.chi.x.array), dtype=np.int32)
        marks = 1 + self.chi.x.array[self.chi.function_space.dofmap.list[:, 0]].real
        tags = mesh.meshtags(domain, domain.topology.dim, cells, marks.astype(np.int32))
        return ufl.Measure("dx", domain, subdomain_data=tags)

    def sweep(self, **options):
        problem = self.problem
        options = {"bcs": problem.bcs, "periodic": self.periodic, **options}
        return signlod.Sweep(problem.a, problem.L, self.values, **options)

    def set(self, i):
        """Give the Constants their i-th values."""
        for swept, values in self.values.items():
            swept.value = values[i]

    def true_residual(self, field):
        """‖b - A u‖ / ‖b‖ from the matrix that DOLFINx assembles for the present values."""
        V = self.problem.V
        data = fem.Function(V)
        data.x.array[:] = np.nan
        for bc in self.problem.bcs:
            bc.set(data.x.array)
        owned = V.dofmap.index_map.size_local
        g, u = (np.concatenate(COMM.allgather(w.x.array[:owned])) for w in (data, field))
        A = whole_matrix(self.problem.a)
        f = whole_vector(self.problem.L)
        r, b = ((f - A @ w)[np.isnan(g)] for w in (u, np.nan_to_num(g)))
        return np.linalg.norm(r) / np.linalg.norm(b)


def absorbing_layer(m):
    """Neither the stretch nor the incident wave is affine in k."""
    measure = m.tagged()
    stretch = 1 + (1j if COMPLEX else 1) * ufl.max_value(m.x[0] - 0.8, 0) ** 2 * 20 / m.k
    in_host = inner(grad(m.u) / stretch, grad(m.v)) - m.k**2 * stretch * inner(m.u, m.v)
    m.problem.a = in_host * measure(1, degree=2) + m.eps * m.stiffness * measure(2)
    m.problem.L = inner(ufl.sin(5 * m.k * m.x[0]), m.v) * measure(2)
    m.values[m.k] = WAVE_NUMBERS


def check_sweep(m, sweep, indices=(0, 7, 20, 33, 39), rtol=1e-4):
    """Assert that a sweep meets rtol and reports its true residuals, at some of its values."""
    assert sweep.residuals.shape == (len(sweep),)
    assert sweep.residuals.max() <= rtol
    assert sweep.errors.max() <= rtol
    for i in indices:
        m.set(i)
        assert h1_error(sweep.u(i), m.problem.fine_solution()) < rtol
        assert sweep.residuals[i] == pytest.approx(m.true_residual(sweep.u(i)), rel=1e-3, abs=1e-9)
