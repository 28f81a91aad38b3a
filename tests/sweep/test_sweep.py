"""`Sweep` against a loop of LinearProblem. On a complex build the same problems have a loss."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from support.glued import SQUARE, glued_solution, whole_matrix, whole_vector
from support.helpers import (
    COMM,
    COMPLEX,
    box,
    cellwise,
    constant,
    diffusion,
    dirichlet,
    distance,
    h1_error,
    integral,
    nodal,
    rough_mesh,
    scattered,
    unstructured,
)
from ufl import ds, dx, grad, inner

import dolfinx_signlod as signlod
from dolfinx_signlod.fine import routes
from dolfinx_signlod.outputs.functionals import Functional
from dolfinx_signlod.sweep import greedy, solving, terms
from dolfinx_signlod.sweep.affine_system import AffineSystem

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


def applied_field(m):
    m.problem.bcs = [dirichlet(m.problem.V, lambda x: x[0])]
    m.problem.L = ufl.ZeroBaseForm((m.v,))


def at_300_kelvin(m):
    m.problem.bcs = [dirichlet(m.problem.V, 300.0)]


def swept_boundary_value(m):
    dofs = dirichlet(m.problem.V, where=lambda x: x[0] < 1e-9).dof_indices()[0]
    m.problem.bcs = [fem.dirichletbc(m.k, dofs, m.problem.V)]
    m.problem.L = inner(m.k**2, m.v) * dx
    m.values[m.k] = WAVE_NUMBERS


def penalty(m):
    m.problem.a += 1e9 * inner(m.u, m.v) * ds
    m.problem.L += 1e9 * inner(m.x[0], m.v) * ds
    m.problem.bcs = []


def conditional(m):
    sigma = ufl.conditional(ufl.real(m.chi) > 0.5, m.eps, 1)
    m.problem.a = (m.stiffness / sigma - m.k**2 * inner(m.u, m.v) / 100) * dx
    m.values = {m.eps: 1 / METAL.conj(), m.k: WAVE_NUMBERS}


def tensor_constant(m):
    tensor = fem.Constant(m.problem.V.mesh, np.zeros((2, 2), default_scalar_type))
    m.problem.a = (inner(tensor * grad(m.u), grad(m.v)) + inner(tensor[0, 1] * m.u.dx(0), m.v)) * dx
    m.values = {tensor: [[[1 + k, 0.3 * k], [0, 1 / k]] for k in WAVE_NUMBERS]}


def absorbing_layer(m):
    """Neither the stretch nor the incident wave is affine in k."""
    measure = m.tagged()
    stretch = 1 + (1j if COMPLEX else 1) * ufl.max_value(m.x[0] - 0.8, 0) ** 2 * 20 / m.k
    in_host = inner(grad(m.u) / stretch, grad(m.v)) - m.k**2 * stretch * inner(m.u, m.v)
    m.problem.a = in_host * measure(1, degree=2) + m.eps * m.stiffness * measure(2)
    m.problem.L = inner(ufl.sin(5 * m.k * m.x[0]), m.v) * measure(2)
    m.values[m.k] = WAVE_NUMBERS


def reciprocal(m):
    m.problem.a = m.stiffness / m.sigma * dx


def moving_source(m):
    source = ufl.conditional(abs(m.x[0] - ufl.real(m.k) / 3) < 0.1, 1, 0)
    m.problem.L = inner(source, m.v) * dx
    m.values[m.k] = WAVE_NUMBERS


KINDS = [
    applied_field,
    at_300_kelvin,
    swept_boundary_value,
    penalty,
    conditional,
    tensor_constant,
    absorbing_layer,
    reciprocal,
    moving_source,
]


def check(m, sweep, indices=(0, 7, 20, 33, 39), rtol=1e-4):
    assert sweep.residuals.shape == (len(sweep),)
    assert sweep.residuals.max() <= rtol
    assert sweep.errors.max() <= max(rtol, 1e-8)
    for i in indices:
        m.set(i)
        assert h1_error(sweep.u(i), m.problem.fine_solution()) < 3 * rtol
        assert sweep.residuals[i] == pytest.approx(m.true_residual(sweep.u(i)), rel=1e-3, abs=1e-9)


@pytest.fixture
def reduced_only(monkeypatch):
    monkeypatch.setattr(solving, "_solve_alone", None)


@pytest.mark.parametrize("kind", KINDS)
@rough_mesh
def test_every_kind_of_dependence(kind, reduced_only):
    m = Medium(unstructured(24))
    kind(m)
    sweep = m.sweep()
    assert not any(swept.value.any() for swept in m.values)
    if kind is applied_field:
        m.problem.L = inner(constant(m.problem.V.mesh, 0), m.v) * dx
    check(m, sweep)


@pytest.mark.parametrize(
    ("domain", "degree"),
    [(lambda: scattered(12), 2), (lambda: box(8, "tetrahedron"), 1)],
    ids=["scattered-Q2", "3D"],
)
@rough_mesh
def test_a_quasistatic_spectrum_takes_one_factorization(domain, degree, monkeypatch, reduced_only):
    monkeypatch.setattr(greedy.FineSolver, "succeeded_by", None)
    m = Medium(domain(), degree)
    check(m, m.sweep(rtol=1e-7), rtol=1e-7)


@pytest.mark.skipif(not COMPLEX, reason="needs the complex build")
@pytest.mark.parametrize("factor", [1, -1, 1j])
@pytest.mark.parametrize("loss", [0.2j, -0.2j])
@rough_mesh
def test_the_first_factors_have_more_loss(factor, loss, monkeypatch, reduced_only):
    diagonals = []
    damped_matrix = AffineSystem.damped_matrix

    def record(system, comm, i):
        A = damped_matrix(system, comm, i)
        diagonals.append(A.getDiagonal().array.copy())
        return A

    monkeypatch.setattr(AffineSystem, "damped_matrix", record)
    m = Medium(box(5, "tetrahedron"))
    m.values[m.eps] = -np.geomspace(1, 16, 41) + loss
    m.problem.a = constant(m.problem.V.mesh, factor) * m.sigma * m.stiffness * dx
    check(m, m.sweep())

    m.eps.value = -4 + loss + 3j * np.sign(loss.imag)  # the middle is 3 from the nearer end
    expected = assemble_matrix(fem.form(m.problem.a))
    expected.assemble()
    np.testing.assert_allclose(diagonals, [expected.getDiagonal().array], rtol=1e-10)


@rough_mesh
def test_without_room_for_factors(multigrid_only, reduced_only):
    m = Medium(box(8, "hexahedron"))
    check(m, m.sweep())


@rough_mesh
def test_a_large_problem_in_3d_is_factorized_only_for_many_values(monkeypatch):
    monkeypatch.setattr(routes, "_DOFS_PER_STEP", 1)
    factorized = []
    factorize = routes.DirectSolver.__init__

    def record_and_factorize(solver, system):
        factorized.append(system)
        factorize(solver, system)

    monkeypatch.setattr(routes.DirectSolver, "__init__", record_and_factorize)
    m = Medium(box(8, "hexahedron"))
    m.values[m.eps] = METAL[[0, 10]]
    few = m.sweep(rtol=1e-6)
    assert not factorized
    for i in (0, 1):
        m.set(i)
        assert h1_error(few.u(i), m.problem.fine_solution()) < 1e-5
    m.values[m.eps] = METAL
    m.sweep()
    assert len(factorized) == 1


@rough_mesh
def test_a_smooth_form_is_not_assembled_for_every_value(monkeypatch, reduced_only):
    monkeypatch.setattr(terms.Decomposer, "from_all_values", None)
    m = Medium(box(24))
    absorbing_layer(m)
    check(m, m.sweep())


@rough_mesh
def test_a_dependence_that_the_probe_misses_is_found(monkeypatch, reduced_only):
    monkeypatch.setattr("dolfinx_signlod.sweep.terms._PROBED_CELLS", 5)
    m = Medium(box(24))
    spot = cellwise(m.problem.V.mesh, lambda x: 1.0 * (np.hypot(x[0] - 0.9, x[1] - 0.1) < 0.03))
    m.problem.a += 1e3 * spot * ufl.exp(m.k * m.x[0]) * inner(m.u, m.v) * dx
    m.values[m.k] = 1.0 * (np.arange(COUNT) == 7)
    check(m, m.sweep())


def test_a_moving_interface_is_solved_value_by_value():
    m = Medium(box(48, "quadrilateral"))
    sigma = ufl.conditional(m.x[0] < ufl.real(m.k), 50, 1)
    m.problem.a = sigma * m.stiffness * dx
    m.values = {m.k: np.arange(2, 46) / 48}
    sweep = m.sweep()
    check(m, sweep, rtol=1e-9)


@rough_mesh
def test_one_value_and_a_zero_load():
    m = Medium(box(12))
    m.values = {m.eps: [-9]}
    check(m, m.sweep(), [0, -1])
    m.problem.L = inner(m.k, m.v) * dx
    m.values = {m.eps: [-9, -10, -11], m.k: [1, 0, 2]}
    sweep = m.sweep()
    check(m, sweep, [0, 2])
    assert not sweep.u(1).x.array.any()


@rough_mesh
def test_periodic_cell_problems_have_mean_zero():
    """The reaction term vanishes for one value alone, so only that one is singular."""
    m = Medium(scattered(20))
    m.periodic = SQUARE
    m.problem.bcs = []
    m.problem.L = -inner(m.sigma, m.v.dx(0)) * dx
    pure = m.sweep(rtol=1e-8)
    effective = pure.evaluate(m.sigma * (1 + m.u.dx(0)) * dx)
    for i in (0, 20, 39):
        m.set(i)
        expected = glued_solution(m.problem, SQUARE, mean_zero=True)
        assert distance(pure.u(i), expected) < 1e-7
        assert effective[i] == pytest.approx(integral(m.sigma * (1 + expected.dx(0)) * dx))

    m.problem.a += m.k * inner(m.u, m.v) * dx
    for singular in (3, 20):
        m.values[m.k] = 0.1 * abs(np.arange(COUNT) - singular)
        mixed = m.sweep(rtol=1e-8)
        for i in (3, 20):
            m.set(i)
            expected = glued_solution(m.problem, SQUARE, mean_zero=i == singular)
            assert distance(mixed.u(i), expected) < 1e-6


def test_a_cell_that_is_uniform_for_one_value():
    m = Medium(box(10))
    m.periodic = SQUARE
    m.problem.bcs = []
    m.problem.L = -inner(m.sigma, m.v.dx(0)) * dx
    m.values = {m.eps: [0.3, 0.7, 1, 1.9, 3.1]}
    assert not m.sweep().u(2).x.array.any()


def test_an_incompatible_load_is_named():
    m = Medium(box(12))
    m.problem.bcs = []
    m.problem.L = inner(m.x[0] - m.k, m.v) * dx
    m.values[m.k] = np.where(np.arange(COUNT) == 5, 0.6, 0.5)
    with pytest.raises(signlod.SignLODError, match=r"value i = 5 \(.*, 0.6\) is incompatible"):
        m.sweep()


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


@pytest.mark.parametrize("name", AT_MOST_QUADRATIC | OTHERS)
@rough_mesh
def test_functionals(name, swept, monkeypatch):
    if name in AT_MOST_QUADRATIC:
        monkeypatch.setattr(Functional, "_one_by_one", None)
    if name == "sesquilinear" and not COMPLEX:
        pytest.skip("needs the complex build")
    m, sweep = swept
    functional = (AT_MOST_QUADRATIC | OTHERS)[name]
    m.eps.value = 7
    found = sweep.evaluate(functional(m, m.u, m.v))
    assert m.eps.value == 7
    field = fem.Function(m.problem.V)
    literal = fem.form(functional(m, field, field))
    for i in range(COUNT):
        m.set(i)
        field.x.array[:] = sweep.u(i).x.array
        assert found[i] == pytest.approx(COMM.allreduce(fem.assemble_scalar(literal)), rel=1e-9)


def test_values_that_cannot_be_reached_are_named():
    """At -1 the symmetric flat interface is singular, and at 0 one side has no equation."""
    m = Medium(box(16, "quadrilateral"))
    m.chi.interpolate(lambda x: 1.0 * (x[1] > 0.5))
    m.values = {m.eps: [-3, -2, -1, 0, 1, 2]}
    with pytest.warns(signlod.AccuracyWarning, match=r"values i = 2 \(-1\), i = 3 \(0\), so"):
        sweep = m.sweep()
    assert list(np.flatnonzero(sweep.residuals > 1e-4)) == [2, 3]
    assert all(np.isfinite(sweep.u(i).x.array).all() for i in range(6))
    for i in (0, 1, 4, 5):
        m.set(i)
        assert h1_error(sweep.u(i), m.problem.fine_solution()) < 1e-3


def test_an_eigenfrequency_is_named():
    """The lowest eigenvalue of P1 on n equal intervals is known."""
    n = 50
    m = Medium(mesh.create_unit_interval(COMM, n))
    m.problem.a = (m.stiffness - m.k * inner(m.u, m.v)) * dx
    eigenvalue = 6 * n**2 * (1 - np.cos(np.pi / n)) / (2 + np.cos(np.pi / n))
    m.values = {m.k: [5, eigenvalue, 15, 20]}
    with pytest.warns(signlod.AccuracyWarning, match=r"value i = 1 \(9.87285\), so"):
        m.sweep()


@rough_mesh
def test_critical_contrasts_are_named():
    m = Medium(box(32))
    m.chi.interpolate(lambda x: 1.0 * (abs(x[:2] - 0.5) < 0.25).all(axis=0))
    m.values = {m.eps: [*np.linspace(-20, -4, 30), -2.7, -2.2, -1.6, -0.2, -0.1]}
    with pytest.warns(signlod.AccuracyWarning, match="critical interval") as caught:
        m.sweep()
    assert "values i = 30 (-2.7), i = 31 (-2.2), i = 32 (-1.6). " in str(caught[0].message)


def test_bad_input_leaves_the_constants():
    m = Medium(box(6))
    a, L = m.problem.a, m.problem.L
    m.eps.value = 3
    with_k = inner(m.k, m.v) * dx
    cases = [
        ((a, with_k, {m.eps: [1, 2], m.k: [1]}), r"unequal length, \[2, 1\]"),
        ((a, L, {m.eps: [1, np.nan]}), "value 1 for the key 0 of values is NaN"),
        ((a, L, {m.eps: [1], m.k: [1]}), "key 1 of values is in neither a nor L"),
        ((a, L, {m.chi: [1]}), "must be a fem.Constant"),
        *[((a, L, values), "must be a dictionary") for values in ({}, [1, 2], None)],
        *[((a, L, {m.eps: given}), "list of one or more") for given in ([], 2, [[1]], "ab")],
        ((a, fem.form(L), m.values), "Do not compile"),
        ((a, a, m.values), "Expected a linear form"),
        ((1 / m.eps * a, L, {m.eps: [1, 0]}), r"i = 1 \(0\): sigma or another .* NaN"),
        ((a, inner(1 / m.eps, m.v) * dx, {m.eps: [1, 0]}), r"i = 1 \(0\): The load is NaN"),
        ((m.eps * a, L, {m.eps: [0, 0]}), "sigma is 0"),
    ]
    if not COMPLEX:
        cases.append(((a, L, {m.eps: [1j]}), "complex build"))
    if COMM.size > 1:
        cases.append(((a, L, {m.eps: [1 + COMM.rank]}), "differs between ranks"))
    for arguments, cause in cases:
        with pytest.raises(signlod.SignLODError, match=cause):
            signlod.Sweep(*arguments, bcs=m.problem.bcs)
        assert m.eps.value == 3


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
        with pytest.raises(signlod.SignLODError, match=cause):
            call()


@rough_mesh
def test_progress(capfd):
    m = Medium(box(6))
    m.sweep()
    assert capfd.readouterr().err == ""
    m.sweep(progress=True)
    assert ("40/40" in capfd.readouterr().err) == (COMM.rank == 0)
