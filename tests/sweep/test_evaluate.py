"""`Sweep.evaluate` against the form assembled for each field."""

import pytest
import ufl
from dolfinx import fem
from support import COMM, COMPLEX
from support.expectations import ASSEMBLED_ONE_BY_ONE, refused, rough_mesh
from support.marks import slow_after
from support.meshes import box
from support.problems import nodal
from support.swept import COUNT, METAL, Medium
from ufl import ds, dx, grad, inner

AT_MOST_QUADRATIC = {
    "trial": lambda m, u, v: (m.eps - 1) * m.chi * u.dx(0) * dx,
    "test": lambda m, u, v: inner(m.x[0] / m.eps, v) * ds,
    "sesquilinear": lambda m, u, v: ufl.imag(m.eps + 1) * inner(m.x[1] * u.dx(0), v) * dx + u * dx,
    "total-field": lambda m, u, v: m.sigma * inner(grad(m.x[0] + u), grad(m.x[0] + v)) * dx,
    "bilinear": lambda m, u, v: m.eps * (1 - u.dx(1)) ** 2 * dx + ufl.conj(u * v) * dx,
    "modulus": lambda m, u, v: abs(u - m.eps) ** 2 * dx,
    "real-part": lambda m, u, v: ufl.real(m.eps * u) * ufl.real(u.dx(0) + 1) * dx,
    "interior-facets": lambda m, u, v: inner(ufl.jump(grad(u)), ufl.jump(m.eps * grad(v))) * ufl.dS,
}


OTHERS = {
    "far-field": lambda m, u, v: ufl.sin(m.eps * m.x[0]) * u * dx + m.eps * u * ds,
    "cubic": lambda m, u, v: abs(u) ** 3 * dx,
}


@pytest.fixture(scope="module")
def swept():
    m = Medium(box(12), degree=2)
    return m, m.sweep()


@slow_after(2)
@pytest.mark.parametrize("name", AT_MOST_QUADRATIC | OTHERS)
@rough_mesh
def test_functionals(name, swept, log):
    if name == "sesquilinear" and not COMPLEX:
        pytest.skip("needs the complex build")
    m, sweep = swept
    functional = (AT_MOST_QUADRATIC | OTHERS)[name]
    m.eps.value = 7
    found = sweep.evaluate(functional(m, m.u, m.v))
    assert m.eps.value == 7
    assert (ASSEMBLED_ONE_BY_ONE in log()) == (name in OTHERS)
    field = fem.Function(m.problem.V)
    literal = fem.form(functional(m, field, field))
    for i in range(COUNT):
        m.set(i)
        field.x.array[:] = sweep.u(i).x.array
        assert found[i] == pytest.approx(COMM.allreduce(fem.assemble_scalar(literal)), rel=1e-9)


@rough_mesh
def test_bad_calls(swept):
    m, sweep = swept
    other = Medium(box(2))
    for call, cause in [
        (lambda: sweep.u(COUNT), "0 to 39"),
        (lambda: sweep.u(0.5), "index"),
        (lambda: sweep.evaluate(nodal(m.problem.V, lambda x: x[0]) * dx), "stands for the field"),
        (lambda: sweep.evaluate(m.u), "UFL form"),
        (lambda: sweep.evaluate(other.u * dx), "another space"),
        (lambda: sweep.evaluate(m.u / (m.eps - METAL[0]) * dx), r"infinite for the value i = 0 "),
    ]:
        with refused(cause):
            call()
