"""The problems for `LODSpace`: how they are drawn, their forms, and their solution by SciPy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from hypothesis import strategies as st
from scipy.sparse.linalg import eigsh, splu
from ufl import dot, ds, dx, grad, inner

from search import draws
from search.draws import Box, Medium, cellwise, constant, decades, sometimes

#: The cells along each axis, for elements of degree 1. Each is a multiple of `REFINEMENT`.
SIZES = {"quadrilateral": [40, 48], "triangle": [40, 48], "hexahedron": [10], "tetrahedron": [10]}
#: The ratio H/h of a nested coarse mesh, by dimension.
REFINEMENT = {2: 4, 3: 2}
LOADS = ["smooth", "wavy", "spot", "cell problem", "flux", "none", "in inclusions"]
HISTORIES = ["new", "updated", "loaded", "loaded and updated", "updated roughly"]


@dataclass(frozen=True)
class Problem:
    """-div(σ K grad u) + b·grad u + κ u = f in a box, and how its space comes about."""

    box: Box
    medium: Medium
    repeats: int = 1  # of the medium, along each axis
    degree: int = 1  # of the element
    method: str = "moments"  # or a name of `interpolation` for a nested coarse mesh
    layers: int | None = None
    scale: float = 1.0  # the unit of σ
    anisotropy: float = 1.0  # the ratio of the eigenvalues of K
    angle: float = 0.0  # of its axes
    reaction: float = 0.0  # κ in units of σ over the squared size; a wave if it is negative
    convection: float = 0.0  # the Péclet number of the box
    walls: str = "all"  # which have Dirichlet conditions; or "robin" or "periodic"
    level: float = 0.0  # a constant in the Dirichlet data
    load: str = "smooth"
    history: str = "new"
    rtol: float = 1e-6

    @property
    def has_low_order_terms(self) -> bool:
        """Whether the form has more than diffusion."""
        return bool(self.reaction or self.convection or self.walls == "robin")


def _rarely[T](plain: T, others: st.SearchStrategy[T]) -> st.SearchStrategy[T]:
    return sometimes(plain, sometimes(plain, others))


@st.composite
def problems(draw: st.DrawFn) -> Problem:
    """Draw a problem. The paper's method needs elements of degree 1 and walls."""
    method = draw(sometimes("moments", st.sampled_from(["auto", "oswald", "one-sided"])))
    degree = draw(_rarely(1, st.just(2))) if method == "moments" else 1
    sizes = {cell: [n // degree for n in counts] for cell, counts in SIZES.items()}
    if not draw(_rarely(False, st.just(True))):
        sizes = {cell: counts for cell, counts in sizes.items() if draws.DIMENSIONS[cell] == 2}
    walls = ["all", "two", "one", "robin", *(["periodic"] if method == "moments" else [])]
    waves = decades(0, 2.25).map(lambda square: -square)
    return Problem(
        box=draw(draws.boxes(sizes, most_aspect=1)),
        medium=draw(draws.media()),
        repeats=draw(sometimes(1, st.sampled_from([2, 5]))),
        degree=degree,
        method=method,
        layers=draw(_rarely(None, st.integers(1, 3))),
        scale=draw(st.sampled_from([1.0, 1e-11, 1e6])),
        anisotropy=draw(_rarely(1.0, decades(0, 3))),
        angle=draw(st.sampled_from([0.0, 0.5])),
        reaction=draw(sometimes(0.0, decades(-2, 3) | waves)),
        convection=draw(_rarely(0.0, decades(0, 1))),
        walls=draw(st.sampled_from(walls)),
        level=draw(st.sampled_from([0.0, 300.0])),
        load=draw(st.sampled_from(LOADS)),
        history=draw(st.sampled_from(HISTORIES)),
        rtol=draw(st.sampled_from([1e-6, 1e-9])),
    )


class Forms:
    """The forms of a problem on its mesh, and the solutions of the assembled system by LU."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        box = problem.box
        self.mesh = box.create_mesh()
        self.V = fem.functionspace(self.mesh, ("Lagrange", problem.degree))
        self._u = ufl.TrialFunction(self.V)
        self._v = ufl.TestFunction(self.V)
        self._length = box.sides.max()
        self._y = box.own(self.V.tabulate_dof_coordinates().T)
        self.sigma = cellwise(self.mesh, self._sigma)
        self.a = self._bilinear_form()
        self.mass = inner(self._u, self._v) * dx
        self.periodic = np.eye(box.dim)[1:] * box.sides if problem.walls == "periodic" else None

        self._fixed = self._dirichlet_dofs()
        self.data = fem.Function(self.V)
        self.bcs = [fem.dirichletbc(self.data, self._fixed)] if len(self._fixed) else []

    def set_dirichlet_data(self) -> None:
        """Replace the zero data by a constant, and by a drop along the box if there is no load."""
        self.data.x.array[:] = self.problem.level + (self.problem.load == "none") * self._y[0]

    def load(self, kind: str) -> ufl.Form:
        """Return one of the `LOADS`, of a size that makes the solution about 1."""
        y = self._y
        if kind == "cell problem":
            step = np.eye(len(y))[0] / self._length
            return inner(self.sigma * constant(self.mesh, step), grad(self._v)) * dx + self.load(
                "smooth"
            )
        if kind == "in inclusions":
            return inner(cellwise(self.mesh, self._source_in_inclusions), self._v) * dx
        density = fem.Function(self.V)
        density.x.array[:] = {
            "wavy": np.sin(7 * y[0] + 1) * np.cos(5 * y[-1]),
            "spot": 100 * np.exp(-((y - 0.3) ** 2).sum(axis=0) / 0.05**2),
            "none": 0 if self.bcs else y[0],
        }.get(kind, np.exp(y[0]) * np.cos(y[-1] - 0.5))
        density.x.array[:] *= self.problem.scale / self._length**2
        L = inner(density, self._v) * dx
        if kind == "flux":
            L += inner(constant(self.mesh, self.problem.scale / self._length), self._v) * ds
        return L

    def solution(self, L: ufl.Form) -> np.ndarray:
        """Return the values of the fine solution, for the present Dirichlet data."""
        A = self._matrix(self.a)
        known = np.zeros_like(self.data.x.array)
        known[self._fixed] = self.data.x.array[self._fixed]
        # A constant is taken out of the data, or its round-off would spoil a high contrast.
        level = known[self._fixed].mean() if self.bcs else 0
        known[self._fixed] -= level
        b = fem.assemble_vector(fem.form(L)).array - A @ known
        if self.problem.has_low_order_terms:
            b -= level * self._matrix(self._low_order_terms()).sum(axis=1)
        P = self._unknowns
        return level + known + P @ splu((P.T @ A @ P).tocsc()).solve(P.T @ b)

    def lowest_eigenvalue(self) -> float:
        """Return the least λ of a(u, v) = λ ∫ u v, for a positive definite form."""
        P = self._unknowns
        return lowest_eigenvalue(P.T @ self._matrix(self.a) @ P, P.T @ self._matrix(self.mass) @ P)

    def seminorm(self, values: np.ndarray) -> float:
        """Return the H¹ seminorm of the function with some values."""
        values = values - values.mean()
        return abs(np.vdot(values, self._laplacian @ values)) ** 0.5

    def _sigma(self, x: np.ndarray) -> np.ndarray:
        problem = self.problem
        return problem.scale * problem.medium.sigma(problem.repeats * problem.box.own(x))

    def _source_in_inclusions(self, x: np.ndarray) -> np.ndarray:
        """Return a density that is 0 in the host, and alternates between the medium's repeats."""
        problem = self.problem
        y = problem.repeats * problem.box.own(x)
        signs = (-1.0) ** np.floor(y[0])
        return problem.scale / self._length**2 * problem.medium.inside(y) * signs

    def _bilinear_form(self) -> ufl.Form:
        problem = self.problem
        along = np.array([np.cos(problem.angle), np.sin(problem.angle), 0][: problem.box.dim])
        K = np.eye(len(along)) + (problem.anisotropy - 1) * np.outer(along, along)
        a = inner(self.sigma * constant(self.mesh, K) * grad(self._u), grad(self._v)) * dx
        return a + self._low_order_terms() if problem.has_low_order_terms else a

    def _low_order_terms(self) -> ufl.Form:
        """Return the terms in units of the local σ, so that none dwarfs the diffusion anywhere."""
        problem = self.problem
        velocity = problem.convection / self._length * np.eye(problem.box.dim)[0]
        kappa = constant(self.mesh, problem.reaction / self._length**2)
        robin = constant(self.mesh, 10 * (problem.walls == "robin") / self._length)
        in_cells = kappa * self._u + dot(constant(self.mesh, velocity), grad(self._u))
        on_walls = robin * self._u
        return (
            self.sigma * inner(in_cells, self._v) * dx + self.sigma * inner(on_walls, self._v) * ds
        )

    def _dirichlet_dofs(self) -> np.ndarray:
        low = self._y < 1e-6
        high = self._y > 1 - 1e-6
        marked = {"all": (low | high).any(axis=0), "one": low[0], "robin": low[0] & high[0]}
        return np.flatnonzero(marked.get(self.problem.walls, low[0] | high[0])).astype(np.int32)

    @cached_property
    def _unknowns(self) -> sp.csr_array:
        """The matrix from the unknowns to all dofs. A dof and its periodic images are one."""
        places = np.rint(self._y * self.problem.box.cells * self.problem.degree).astype(int)
        if self.periodic is not None:
            places[1:] %= places.max()
        free = np.setdiff1d(np.arange(places.shape[1]), self._fixed)
        unknowns = np.unique(places[:, free], axis=1, return_inverse=True)[1].ravel()
        shape = places.shape[1], unknowns.max() + 1
        return sp.csr_array((np.ones(len(free)), (free, unknowns)), shape=shape)

    @cached_property
    def _laplacian(self) -> sp.csr_array:
        return self._matrix(inner(grad(self._u), grad(self._v)) * dx)

    def _matrix(self, form: ufl.Form) -> sp.csr_array:
        return sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy(), copy=True)


def lowest_eigenvalue(K: sp.csr_array, M: sp.csr_array) -> float:
    """Return the least λ of K y = λ M y, for real, positive definite matrices in any units."""
    stiffness = K.diagonal().real.max()
    mass = M.diagonal().real.max()
    K, M = (sp.csc_array(matrix.real, copy=True) for matrix in (K / stiffness, M / mass))
    return eigsh(K, 1, M, sigma=0, v0=np.ones(K.shape[0]), tol=1e-6)[0][0] * stiffness / mass
