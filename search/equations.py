"""Linear problems on one mesh, for `solve` and `Sweep`: diffusion, waves, Maxwell and elasticity.

Each has the form a = (stiffness) + (other terms), and two Constants that a sweep can vary: the
coefficient of the inclusion, and the wave number.
"""

from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh
from hypothesis import strategies as st
from ufl import curl, div, ds, dx, grad, inner, sym

from search import draws
from search.draws import Box, Medium, constant, decades, sometimes

_CELLS = {"triangle": [8, 13, 24], "quadrilateral": [8, 20], "tetrahedron": [5], "hexahedron": [6]}


@dataclass(frozen=True)
class Equation:
    """The drawn features of a problem."""

    physics: str  # "diffusion", "waves", "maxwell" or "elasticity"
    box: Box
    medium: Medium
    degree: int = 1
    walls: str = "all"  # "all", "ends", "one", "robin" or "periodic"
    drive: str = "source"  # "source", "applied" on the walls, or "scattered" by the inclusion
    frequency: float = 0.0  # the wave number times the longest side
    anisotropy: float = 1.0  # of the diffusion, along an oblique direction
    convection: float = 0.0  # the Péclet number
    robin: float = 1.0  # the Biot number
    level: float = 0.0  # which is added to the data on the walls
    scale: float = 1.0  # the unit of the equation

    @property
    def is_scalar(self) -> bool:
        """Whether the space is a scalar Lagrange space."""
        return self.physics in ("diffusion", "waves")


@st.composite
def equations(draw: st.DrawFn) -> Equation:
    """Draw a problem."""
    physics = draw(st.sampled_from(["diffusion", "waves", "maxwell", "elasticity"]))
    is_scalar = physics in ("diffusion", "waves")
    box = draw(draws.boxes(_CELLS, most_aspect=2 if is_scalar else 1))
    medium = draw(draws.media(12, 3) if physics == "diffusion" else draws.media(4, 2))
    features = {
        "degree": draw(st.sampled_from([1, 2])) if box.cell == "triangle" else 1,
        "drive": draw(st.sampled_from(["source", "applied", "scattered"])),
        "scale": draw(st.sampled_from([1.0, 8.85e-12, 2e11])),
    }
    if physics != "diffusion":
        features["frequency"] = draw(decades(-1, 1) | decades(-7, -1))
    if physics == "elasticity":
        features["walls"] = draw(st.sampled_from(["all", "ends", "one"]))
    if is_scalar:
        features["walls"] = draw(st.sampled_from(["all", "ends", "one", "robin", "periodic"]))
        features["anisotropy"] = draw(sometimes(1.0, decades(0, 3)))
        features["robin"] = draw(decades(-8, 8)) if features["walls"] == "robin" else 0.0
        features["level"] = draw(st.sampled_from([0.0, 300.0]))
    if features.get("walls") == "periodic":
        features["drive"] = "scattered"
    elif physics == "waves":
        features["convection"] = draw(sometimes(0.0, decades(-1, 1)))
    return Equation(physics, box, medium, **features)


class Forms:
    """The mesh, the forms and the conditions of a problem.

    Attributes:
        contrast, k: The Constants that a sweep can vary.
        stiffness, others: The two parts of a. The first vanishes for a constant, or for Maxwell's
            equations for a gradient. The second is None for plain diffusion.
        L: The load.
        conditions: The arguments `bcs` and `periodic`.
        goals: Some functionals of the field, whose integrands do not change their sign.
    """

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        box, medium = equation.box, equation.medium
        self.domain = domain = box.create_mesh()
        element = {
            "maxwell": ("N1curl", equation.degree),
            "elasticity": ("Lagrange", equation.degree, (box.dim,)),
        }.get(equation.physics, ("Lagrange", equation.degree))
        self.V = fem.functionspace(domain, element)
        self.u = ufl.TrialFunction(self.V)
        self.v = ufl.TestFunction(self.V)

        self.length = box.sides.max()
        self.contrast = constant(domain, medium.contrast)
        self.k = constant(domain, equation.frequency / self.length)
        self._inside = draws.cellwise(domain, lambda x: medium.inside(box.own(x)))
        self._factor = draws.cellwise(domain, lambda x: equation.scale * medium.factor(box.own(x)))
        self._sigma = self._factor * (1 - self._inside + self.contrast * self._inside)
        self._source = fem.Function(self.V)
        self._source.interpolate(self._smooth_source)
        direction = np.eye(box.dim)[0] * (equation.drive == "scattered") / self.length
        self._incident = constant(domain, direction)

        self.conditions = {"bcs": self._dirichlet_conditions(), "periodic": None}
        if equation.walls == "periodic":
            self.conditions["periodic"] = np.diag(box.sides)
        {"maxwell": self._maxwell, "elasticity": self._elasticity}.get(
            equation.physics, self._scalar
        )()

    @property
    def a(self) -> ufl.Form:
        """The bilinear form."""
        return self.stiffness if self.others is None else self.stiffness + self.others

    @property
    def norm(self) -> ufl.Form:
        """The square of the norm in which the package gives errors."""
        if self.equation.physics == "maxwell":
            return inner(self.u, self.v) * dx
        return inner(grad(self.u), grad(self.v)) * dx

    def _scalar(self) -> None:
        equation, u, v = self.equation, self.u, self.v
        dim = equation.box.dim
        oblique = np.array([0.8, 0.6, 0][:dim])
        tensor = np.eye(dim) + (equation.anisotropy - 1) * np.outer(oblique, oblique)
        sigma = self._sigma * constant(self.domain, tensor)
        self.stiffness = inner(sigma * grad(u), grad(v)) * dx
        self.others = None
        self.L = (inner(self._source, v) - inner(sigma * self._incident, grad(v))) * dx
        if equation.physics == "waves" or equation.walls == "robin":
            velocity = constant(self.domain, equation.convection / self.length * oblique)
            robin = constant(self.domain, equation.scale * equation.robin / self.length)
            self.stiffness += inner(self._factor * ufl.dot(velocity, grad(u)), v) * dx
            self.others = inner(-self._factor * self.k**2 * u, v) * dx + inner(robin * u, v) * ds
            self.L += inner(robin * self._data, v) * ds
        total = [self._incident + grad(w) for w in (u, v)]
        self.goals = [self._inside * inner(*total) * dx, (1 - self._inside) * inner(*total) * dx]

    def _maxwell(self) -> None:
        u, v = self.u, self.v
        scale = constant(self.domain, self.equation.scale)
        self.stiffness = scale * inner(curl(u), curl(v)) * dx
        self.others = -(self.k**2) * self._sigma * inner(u, v) * dx
        current = self._source + (self._sigma - scale) * self._incident
        self.L = self.k**2 * inner(current, v) * dx
        total = [self._incident + w for w in (u, v)]
        self.goals = [self._inside * inner(*total) * dx, (1 - self._inside) * inner(*total) * dx]

    def _elasticity(self) -> None:
        u, v = self.u, self.v
        energy = 2 * inner(sym(grad(u)), sym(grad(v))) + 3 * inner(div(u), div(v))
        self.stiffness = self._sigma * energy * dx
        self.others = -(self.k**2) * self._factor * inner(u, v) * dx
        self.L = (inner(self._source, v) - inner(self._sigma * self._incident[0], div(v))) * dx
        self.goals = [self._inside * inner(u, v) * dx, self._inside * energy * dx]

    def _smooth_source(self, x: np.ndarray) -> np.ndarray:
        equation = self.equation
        y = equation.box.own(x)
        size = (equation.drive == "source") * equation.scale / self.length**2
        return size * (1 + np.sin(3 * y[0] + 2 * y))[: self.V.value_size]

    def _wall_values(self, x: np.ndarray) -> np.ndarray:
        """Return the data on the walls. For Maxwell's equations it is a uniform field."""
        equation = self.equation
        y = equation.box.own(x)
        values = np.ones_like(y) if equation.physics == "maxwell" else y + y[::-1] / 2
        return equation.level + (equation.drive == "applied") * values[: self.V.value_size]

    def _dirichlet_conditions(self) -> list[fem.DirichletBC]:
        """Return a condition for each fixed face."""
        box = self.equation.box
        self._data = fem.Function(self.V)
        self._data.interpolate(self._wall_values)
        everywhere = [(axis, place) for axis in range(box.dim) for place in (0, 1)]
        faces = {"all": everywhere, "ends": everywhere[:2], "one": everywhere[:1]}
        conditions = []
        for face in faces.get(self.equation.walls, []):
            facets = mesh.locate_entities_boundary(self.domain, box.dim - 1, box.face(*face))
            dofs = fem.locate_dofs_topological(self.V, box.dim - 1, facets)
            conditions.append(fem.dirichletbc(self._data, dofs))
        return conditions
