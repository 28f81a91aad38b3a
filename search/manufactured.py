"""Diffusion problems in a box of two layers, whose true solution is a product of sines.

U is an eigenfunction of div(K ∇) for the conditions on each axis, and vanishes on the interface. So

    u = level + U / σ    solves    -div(σ K ∇u) = λ U.

The load is in the strong form, so a facet that is wrongly fixed or freed changes the solution. A
narrow source may be added. It changes the goal ∫ λ U u by its integral with U / σ.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dot, grad, inner

from search.draws import Box, cellwise, constant

#: For the conditions at the two ends of an axis, the k and φ of its factor sin(k y + φ).
WAVES = {
    "fixed": (np.pi, 0.0),
    "open": (np.pi, np.pi / 2),
    "periodic": (2 * np.pi, 0.0),
    "fixed and open": (np.pi / 2, 0.0),
    "uniform": (0.0, np.pi / 2),
}
_FIXED_ENDS = {"fixed": [0, 1], "fixed and open": [0]}
_OPEN_ENDS = {"open": [0, 1], "uniform": [0, 1], "fixed and open": [1]}
_ROBIN, _SUPPLY = 1, 2


@dataclass(frozen=True)
class Layered:
    """What is drawn of a problem."""

    box: Box
    space: str  # "scalar", "vector" or "mixed"
    degree: int
    axes: tuple[str, ...]  # keys of `WAVES`
    contrast: complex  # σ in the upper half
    anisotropy: float  # K along the first axis
    level: float  # over the size of U
    walls: str  # "in one", "face by face" or "disjoint"
    data: str  # the level as a "number", a "Constant" or a "Function"
    robin: float  # the size of a Robin term on the open faces, whose two sides have two tags
    pin: bool  # whether one dof fixes a free constant
    spot: float  # the width of a narrow source, or 0 for none
    seed: int


class Manufactured:
    """The forms of a problem, with the true values of its goals."""

    def __init__(self, drawn: Layered) -> None:
        self.drawn = drawn
        box = drawn.box
        self.mesh = domain = box.create_mesh()
        self._random = np.random.default_rng(drawn.seed)
        waves = [WAVES[kind] for kind in drawn.axes]
        if drawn.axes[-1] == "fixed":
            waves[-1] = WAVES["periodic"]  # which vanishes on the interface
        self._k, self._phases = np.transpose(waves)
        self._centre = self._random.uniform(0.15, 0.35, box.dim)
        self._is_held = any(kind in _FIXED_ENDS for kind in drawn.axes)
        self.has_level = self._is_held or bool(self._open_faces() and drawn.robin)

        self.contrast = constant(domain, drawn.contrast)
        self.level = constant(domain, drawn.level)
        upper = cellwise(domain, lambda x: box.own(x)[-1] > 0.5)
        self._sigma = 1 - upper + self.contrast * upper
        diagonal = np.r_[drawn.anisotropy, np.ones(box.dim - 1)]
        self._K = ufl.diag(constant(domain, diagonal))
        self._eigenvalue = float(diagonal @ (self._k / box.sides) ** 2)

        x = ufl.SpatialCoordinate(domain) - constant(domain, box.offset * box.sides)
        y = ufl.elem_mult(x, constant(domain, 1 / box.sides))
        k, phases = constant(domain, self._k), constant(domain, self._phases)
        self._factors = [ufl.sin(k[i] * y[i] + phases[i]) for i in range(box.dim)]
        self._U = ufl.product(self._factors)
        self._weight = constant(domain, self._eigenvalue) * self._U
        ray = y - constant(domain, self._centre)
        width = drawn.spot or 1.0
        height = self._spot_mass() / (2 * np.pi * width**2) ** (box.dim / 2)
        spot = constant(domain, height) * ufl.exp(dot(ray, ray) * constant(domain, -0.5 / width**2))
        self._dx = ufl.dx(domain, degree=2 * drawn.degree)

        pose = {"scalar": self._scalar, "vector": self._vector, "mixed": self._mixed}[drawn.space]
        self.a, self.L, self._u, bcs = pose(self._weight + spot)
        is_periodic = np.equal(drawn.axes, "periodic")
        self.conditions = {"bcs": bcs, "periodic": np.diag(box.sides)[is_periodic].tolist()}

    def goal(self, name: str) -> ufl.Form | None:
        """Return the goal of a name."""
        u = self._u
        match name:
            case "field":
                return None
            case "moment":
                return self._weight * (u - self.level) * self._dx
            case "imaginary part":
                return ufl.imag(self._weight * (u - self.level)) * self._dx
            case "hot area":
                excess = ufl.real(self._sigma * (u - self.level))
                return ufl.conditional(excess > 0.5, 1, 0) * ufl.dx(self.mesh)
        return self._flux(self._sigma * grad(u))

    def true_goal(self, name: str, contrast: complex) -> complex:
        """Return the value of a goal for the true solution."""
        volume = self.drawn.box.sides.prod()
        if name == "flux":
            return self._integral(self._flux(grad(self._U)))
        if name == "hot area":
            count = 1000 if self.drawn.box.dim == 2 else 150
            y = (np.arange(count) + 0.5) / count
            factors = np.sin(np.outer(self._k, y) + self._phases[:, None])
            return volume * np.mean(math.prod(np.ix_(*factors)) > 0.5)
        mean_square = 0.5 ** np.count_nonzero(self._k)
        moment = self._eigenvalue * mean_square * (1 + 1 / contrast) / 2
        blur = np.exp(-self._k @ self._k * self.drawn.spot**2 / 2)
        moment += self._spot_mass() * blur * np.sin(self._k * self._centre + self._phases).prod()
        return volume * (moment.imag if name == "imaginary part" else moment)

    def size_of_flux(self) -> float:
        """Return the modulus that the true flux has if all '+' sides are on one side."""
        sides = self.drawn.box.sides
        return sides[:-1].prod() * 0.5 ** np.count_nonzero(self._k[:-1]) * self._k[-1] / sides[-1]

    def error(self, name: str, value: complex, contrast: complex) -> float:
        """Return the relative error of a value of a goal."""
        return float(abs(value / self.true_goal(name, contrast) - 1))

    def field_error(self, u: fem.Function) -> float:
        """Return the relative error in the gradient of a field on any mesh of the box."""
        box = self.drawn.box
        domain = u.function_space.mesh
        sigma = cellwise(domain, lambda x: np.where(box.own(x)[-1] > 0.5, self.drawn.contrast, 1))
        k = constant(domain, self._k / box.sides)
        phases = constant(domain, self._phases - self._k * box.offset)
        x = ufl.SpatialCoordinate(domain)
        exact = (
            grad(ufl.product([ufl.sin(k[i] * x[i] + phases[i]) for i in range(box.dim)])) / sigma
        )
        dx = ufl.dx(domain, degree=8)
        error, size = (self._integral(inner(e, e) * dx) for e in (grad(u) - exact, exact))
        return abs(error / size) ** 0.5

    def value_of(self, goal: ufl.Form, u: fem.Function) -> complex:
        """Return a goal for a field on the problem's own mesh."""
        return self._integral(ufl.replace(goal, dict.fromkeys(goal.arguments(), u)))

    def _scalar(self, f: Any) -> tuple[Any, ...]:
        V = fem.functionspace(self.mesh, ("Lagrange", self.drawn.degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = self._sigma * inner(self._K * grad(u), grad(v)) * self._dx
        L = inner(f, v) * self._dx
        if self.drawn.robin and self._open_faces():
            facets = self._facets(self._open_faces())
            tags = np.tile(np.int32([_ROBIN, _SUPPLY]), len(facets))
            tagged = mesh.meshtags(self.mesh, self.drawn.box.dim - 1, facets.repeat(2), tags)
            ds = ufl.Measure("ds", self.mesh, subdomain_data=tagged)(degree=2 * self.drawn.degree)
            robin = constant(self.mesh, self.drawn.robin / self.drawn.box.unit) * self._sigma
            a += inner(robin * u, v) * ds(_ROBIN)
            L += inner(robin * (self.level + self._U / self._sigma), v) * ds(_SUPPLY)
        bcs = self._walls(V, self.level)
        if self.drawn.pin and not self.has_level:
            dof = self._random.integers(V.dofmap.index_map.size_local, size=1, dtype=np.int32)
            bcs.append(fem.dirichletbc(self.level, dof, V))
        return a, L, u, bcs

    def _vector(self, f: Any) -> tuple[Any, ...]:
        """Two copies of the problem, with one vector Constant in the load and in the conditions."""
        V = fem.functionspace(self.mesh, ("Lagrange", self.drawn.degree, (2,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        levels = constant(self.mesh, [self.drawn.level, 0])
        a = self._sigma * inner(grad(u) * self._K, grad(v)) * self._dx
        L = inner(ufl.as_vector([f, f + levels[1]]), v) * self._dx
        return a, L, u[0], self._walls(V, levels)

    def _mixed(self, f: Any) -> tuple[Any, ...]:
        """The flux and the potential, for which the open faces have the Dirichlet condition."""
        cell, degree = self.drawn.box.cell, self.drawn.degree
        parts = [basix.ufl.element("RT", cell, degree), basix.ufl.element("DG", cell, degree - 1)]
        W = fem.functionspace(self.mesh, basix.ufl.mixed_element(parts))
        (s, p), (t, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        resistance = inner(ufl.inv(self._K) * s / self._sigma, t)
        a = (resistance + inner(p, div(t)) + inner(div(s), q)) * self._dx
        bcs = []
        if self._open_faces():
            fluxes = W.sub(0).collapse()[0]
            facets = self._facets(self._open_faces())
            dofs = fem.locate_dofs_topological((W.sub(0), fluxes), self.drawn.box.dim - 1, facets)
            bcs.append(fem.dirichletbc(fem.Function(fluxes), dofs, W.sub(0)))
        if not self._is_held:
            dofs = self._random.choice(W.sub(1).dofmap.list.ravel(), size=1)
            bcs.append(fem.dirichletbc(default_scalar_type(0), dofs, W.sub(1)))
        return a, inner(-f, q) * self._dx, p + self.level, bcs

    def _walls(self, V: fem.FunctionSpace, level: fem.Constant) -> list[fem.DirichletBC]:
        """Return the conditions on the fixed faces, in the way that was drawn."""
        drawn = self.drawn
        faces = self._faces(_FIXED_ENDS)
        groups = [faces] if drawn.walls == "in one" and faces else [[face] for face in faces]
        dim = drawn.box.dim - 1
        lists = [fem.locate_dofs_topological(V, dim, self._facets(group)) for group in groups]
        if drawn.walls == "disjoint":
            for earlier, later in itertools.combinations(range(len(lists)), 2):
                lists[later] = np.setdiff1d(lists[later], lists[earlier])
        if drawn.data == "Function":
            g = fem.Function(V)
            g.x.array.reshape(-1, V.dofmap.bs)[:] = level.value
            return [fem.dirichletbc(g, dofs) for dofs in lists]
        value = level if drawn.data == "Constant" else level.value.copy()
        return [fem.dirichletbc(value, dofs, V) for dofs in lists]

    def _flux(self, field: Any) -> ufl.Form:
        """Return a weighted flux through the interface, out of the '+' side of each facet."""
        box = self.drawn.box
        facets = mesh.locate_entities(self.mesh, box.dim - 1, box.face(box.dim - 1, 0.5))
        tags = mesh.meshtags(self.mesh, box.dim - 1, facets, 1)
        dS = ufl.Measure("dS", self.mesh, subdomain_data=tags)
        flux = dot(field, ufl.FacetNormal(self.mesh)) * ufl.product(self._factors[:-1])
        return flux("+") * dS(1, degree=10)

    def _spot_mass(self) -> float:
        """Return the integral of the narrow source in the box's own coordinates."""
        if not self.drawn.spot:
            return 0
        sign = np.sign(np.sin(self._k * self._centre + self._phases).prod())
        return sign * self._eigenvalue

    def _faces(self, ends: dict[str, list[int]]) -> list[tuple[int, int]]:
        return [(i, end) for i, kind in enumerate(self.drawn.axes) for end in ends.get(kind, [])]

    def _open_faces(self) -> list[tuple[int, int]]:
        return self._faces(_OPEN_ENDS)

    def _facets(self, faces: list[tuple[int, int]]) -> np.ndarray:
        box = self.drawn.box
        found = [mesh.locate_entities_boundary(self.mesh, box.dim - 1, box.face(*f)) for f in faces]
        return np.sort(np.concatenate(found))

    def _integral(self, form: ufl.Form) -> complex:
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))
