"""The user's arguments to `LODSpace`, and their checks.

The request is kept apart from the choices that the package makes for it, since an update makes
those choices again. It is checked on all ranks together, before any work is done.
"""

from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_signlod.base import Options, SignLODError, on_all_ranks, require_same
from dolfinx_signlod.equation.diffusion_space import DiffusionSpace
from dolfinx_signlod.lod.cells.cell import HIGHEST_DEGREE
from dolfinx_signlod.lod.constraints.moments import MOMENTS
from dolfinx_signlod.lod.constraints.operators import Interpolation, check_interpolation
from dolfinx_signlod.lod.correctors.engines import ENGINES
from dolfinx_signlod.lod.symmetry.maps import PointMap
from dolfinx_signlod.lod.symmetry.mirror import check_symmetrization
from dolfinx_signlod.meshes.coarse_mesh import CoarseMesh, gather_coarse_mesh


@dataclass(frozen=True)
class Request:
    """The arguments of `LODSpace`. None leaves a choice to the package."""

    interpolation: Interpolation = "auto"
    engine: str = "condensed"
    petsc_options: Options = field(default_factory=dict)
    H: float | None = None
    degree: int | None = None
    layers: int | None = None
    symmetrization: PointMap | str | None = None
    progress: bool | None = None
    coarse: CoarseMesh | None = None

    @property
    def allows_moments(self) -> bool:
        """Whether the space may have moments, and not only one of the paper's operators."""
        return self.interpolation in ("auto", MOMENTS)

    def checked(self, fine: DiffusionSpace, coarse_mesh: Mesh | None) -> "Request":
        """Check the request, and return it with the user's coarse mesh. Collective.

        Bad values are refused, and so are values that exclude each other or differ between ranks.
        """
        with on_all_ranks(fine.comm):
            self._check_values()
            self._check_combination(has_coarse_mesh=coarse_mesh is not None)
            if fine.lattice is not None:
                self._check_periodic()
        name = self.interpolation if isinstance(self.interpolation, str) else None
        choices = self.layers, self.engine, self.H, self.degree, name, coarse_mesh is None
        require_same(fine.comm, choices, "coarse_mesh, layers, engine, H, degree or interpolation")
        if coarse_mesh is None:
            return self
        return replace(self, coarse=gather_coarse_mesh(coarse_mesh, fine.V.mesh))

    def _check_periodic(self) -> None:
        """Refuse the options that need a coarse mesh's vertices, which are not periodic."""
        if not self.allows_moments:
            raise SignLODError(
                f"interpolation={self.interpolation!r} does not go with periodic. A periodic space "
                "has moments: leave interpolation out."
            )
        if self.symmetrization is not None:
            raise SignLODError("symmetrization does not go with periodic. Leave it out.")

    def _check_values(self) -> None:
        check_interpolation(self.interpolation)
        if not isinstance(self.engine, str) or self.engine not in ENGINES:
            raise SignLODError(f"engine must be one of {list(ENGINES)}, not {self.engine!r}.")
        if self.symmetrization is not None:
            check_symmetrization(self.symmetrization)
        if self.layers is not None and not (_is_a(self.layers, Integral) and self.layers >= 1):
            raise SignLODError(
                f"layers must be a whole number of at least 1, not {self.layers!r}. Leave it out "
                "to have it chosen."
            )
        if self.degree is not None and not (
            _is_a(self.degree, Integral) and 0 <= self.degree <= HIGHEST_DEGREE
        ):
            raise SignLODError(
                f"degree must be 0, 1 or 2, not {self.degree!r}. It is the degree of the moments. "
                "The finite element comes from the form."
            )
        if self.H is not None and not (_is_a(self.H, Real) and 0 < self.H < np.inf):
            raise SignLODError(
                f"H must be a positive length in the units of the mesh, not {self.H!r}. Leave it "
                "out to have it follow the mesh size."
            )

    def _check_combination(self, has_coarse_mesh: bool) -> None:
        if has_coarse_mesh and self.H is not None:
            raise SignLODError("H and coarse_mesh both set the coarse cells. Give one of them.")
        if not self.allows_moments and not has_coarse_mesh:
            raise SignLODError(
                f"interpolation={self.interpolation!r} needs a coarse mesh, on whose vertices it "
                "interpolates. Give a coarse_mesh, or use interpolation='moments'."
            )
        if not self.allows_moments and self.degree is not None:
            raise SignLODError(
                f"degree applies to moments, which interpolation={self.interpolation!r} does not "
                "use. Leave it out, or use interpolation='moments'."
            )
        if self.symmetrization is not None and not has_coarse_mesh:
            raise SignLODError(
                "symmetrization needs a coarse mesh, whose cells it mirrors. Give a coarse_mesh, "
                "or leave symmetrization out."
            )


def _is_a(value: object, kind: type) -> bool:
    """Like `isinstance`, but True and False do not count as numbers."""
    return isinstance(value, kind) and not isinstance(value, bool)
