"""`Answer`: the result of `adapt`.

MPI has only about 2,000 communicators, and each mesh, space and function of DOLFINx holds several.
So that a program can keep thousands of answers, an answer stores NumPy arrays and creates its mesh
again when needed. Only the most recently used answer holds on to a mesh. No answer keeps the user's
mesh alive, unless its form has absorbing layers.
"""

import gc
import weakref
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import ClassVar, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from dolfinx_signlod.adaptive.ancestry import Ancestry
from dolfinx_signlod.adaptive.carrier import Carrier
from dolfinx_signlod.adaptive.elements import with_fitted_data
from dolfinx_signlod.adaptive.stage import Stage
from dolfinx_signlod.base import SignLODError, on_all_ranks
from dolfinx_signlod.base.parallel import one_thread
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace
from dolfinx_signlod.outputs import functionals, sampling
from dolfinx_signlod.sweep.functionals import evaluate
from dolfinx_signlod.sweep.parameters import Parameters

#: About how many communicators a mesh holds with a few spaces and functions on it.
_COMMUNICATORS = 40


class Step(NamedTuple):
    """One mesh of `Answer.history`."""

    dofs: int
    error: float


class Answer:
    """The result of `adapt`. All methods are collective.

    Attributes:
        error (float): The estimated relative error against the true solution. For a spectrum it is
            the largest of all values. For a complex goal it is relative to the modulus.
        part_errors (tuple): The relative errors that `error` allows in the real part of the goal
            and in its imaginary part. An entry is 0 for a part that is 0. It is None without a
            goal.
        history (list): For each mesh, a pair of its `dofs` and its `error`. For a spectrum, that
            error is the largest of the values for which the mesh was being refined.
    """

    _last_used: ClassVar[Callable[[], "Answer | None"]] = staticmethod(lambda: None)

    def __init__(self, stage: Stage, history: list[Step]) -> None:
        posed = stage.posed
        self.history = history
        self.error = history[-1].error
        self.part_errors = None
        if posed.goal is not None:
            self.part_errors = _part_errors(self.error, stage.goal_values())

        self._simplices = stage.simplices
        self._element = posed.V.ufl_element()
        self._fields = stage.fields()
        self._rewriter = posed.rewriter
        self._rtol = posed.rtol
        self._source_id = posed.V.mesh.ufl_domain().ufl_id()
        self._values = {c.count(): values for c, values in posed.parameters.values.items()}
        self._checksum = _checksum(stage.V)
        self._space = weakref.ref(stage.V)  # it lives as long as any function in it
        self._hold(stage.V)

    def __repr__(self) -> str:
        dofs, error = self.history[-1]
        return f"Answer({dofs:,} dofs on mesh {len(self.history)}, error {error:.2g})"

    def u(self, i: int = 0) -> fem.Function:
        """Return the field on the last mesh as a new function; for a spectrum, the i-th field.

        All the fields of one answer that you keep are in the same space.
        """
        return self._fields.function(self._fine(), i)

    @one_thread()
    def evaluate(self, form: ufl.Form) -> np.ndarray | complex:
        """Return a functional of the field: a number, or for a spectrum an array over the values.

        Args:
            form: A form on your own mesh, in which the trial and the test function stand for the
                field, as for `Sweep.evaluate`. Only the `goal` of `adapt` is known to meet `rtol`.

        Raises:
            SignLODError: If the form has no such function, or is not finite.

        Warns:
            AccuracyWarning: If the form needs the field inside the layers of `absorb_corners`.
        """
        source = self._check(form)
        carrier = Carrier(Ancestry(source, self._simplices, self._fine().V.mesh))
        evaluate = partial(self._evaluate, carrier=carrier)
        return self._rewriter.evaluate(with_fitted_data(form), evaluate, self._rtol)

    @one_thread()
    def sample(self, points: ArrayLike) -> np.ndarray:
        """Return the field at some points, on every rank. For a spectrum it is by (value, point).

        The components of a vector field are a further axis. Where the field jumps between two
        cells, the result is its value in one of them. `rtol` does not hold for single points.

        Args:
            points: The coordinates, with a row for each point. All ranks give the same.

        Raises:
            SignLODError: If a point lies outside the mesh.

        Warns:
            AccuracyWarning: If a point lies inside a layer of `absorb_corners`.
        """
        values = sampling.sample(self._fine(), *self._fields, points, self._rewriter)
        return values if self._values else values[0]

    def _check(self, form: ufl.Form) -> Mesh:
        """Refuse a form that is not a functional on the user's space. Return the user's mesh."""
        arguments = form.arguments() if isinstance(form, ufl.Form) else []
        V = arguments[0].ufl_function_space() if arguments else None
        if V is not None and (
            V.ufl_domain().ufl_id() != self._source_id or V.ufl_element() != self._element
        ):
            raise SignLODError(
                "The form is on another space. It must be on the space of a, as you gave it to "
                "adapt: not on a subspace, on the refined mesh or on another one."
            )
        functionals.check_functional(form, V, "evaluate")
        return form.arguments()[0].ufl_function_space().mesh

    def _evaluate(self, form: ufl.Form, carrier: Carrier) -> np.ndarray | complex:
        fine = self._fine()
        carried = carrier.form(form, fine.V)
        if not self._values:
            return functionals.assemble(carried, self.u())
        present = {c.count(): carrier.constant(c) for c in form.constants()}
        swept = {
            present[key] if key in present else fem.Constant(fine.V.mesh, values[0].copy()): values
            for key, values in self._values.items()
        }
        return evaluate(carried, fine, Parameters(swept), self._fields)

    def _fine(self) -> FineSpace:
        """Return the space on the last mesh, which is created again if it is gone."""
        if self._held is not None:
            return self._held
        comm = self._simplices.comm
        V = self._space()
        require_communicators(comm, _COMMUNICATORS)
        if comm.allreduce(V is None):
            V = fem.functionspace(self._simplices.create_mesh(), self._element)
            with on_all_ranks(comm):
                if _checksum(V) != self._checksum:
                    raise SignLODError(
                        "DOLFINx has numbered the mesh of this answer differently the second time. "
                        "Keep a field from answer.u() right after adapt, which keeps the mesh."
                    )
            self._space = weakref.ref(V)
        return self._hold(V)

    def _hold(self, V: fem.FunctionSpace) -> FineSpace:
        """Keep a space for the next call, and make the previously used answer drop its space."""
        if (last := Answer._last_used()) is not None:
            last._held = None
        Answer._last_used = weakref.ref(self)
        fine = FineSpace(V)
        self._held: FineSpace | None = fine
        return fine


def require_communicators(comm: MPI.Intracomm, count: int) -> None:
    """Raise an error unless MPI has `count` communicators left. Collective."""
    if _can_duplicate(comm, count):
        return
    gc.collect()
    if not _can_duplicate(comm, count):
        raise SignLODError(
            "MPI is running out of communicators, of which each mesh, space and Function holds "
            "several. Keep fewer of these objects. An Answer holds none, and can return its field "
            "again at any time."
        )


def _can_duplicate(comm: MPI.Intracomm, count: int) -> bool:
    copies: list[MPI.Intracomm] = []
    with suppress(MPI.Exception):
        while len(copies) < count:
            copies.append(comm.Dup())
    for copy in copies:
        copy.Free()
    return len(copies) == count


def _checksum(V: fem.FunctionSpace) -> int:
    """Return a checksum of the order of this rank's cells, and of their dofs and vertices."""
    topology = V.mesh.topology
    owned = geometry.num_cells(V.mesh)
    dofs = geometry.global_dofs(V)[geometry.cell_dofs(V)]
    vertices = topology.connectivity(topology.dim, 0).array[: owned * (topology.dim + 1)]
    numbers = topology.index_map(0).local_to_global(vertices)
    return zlib.crc32(np.concatenate([topology.original_cell_index[:owned], dofs.ravel(), numbers]))


def _part_errors(error: float, values: np.ndarray) -> tuple[float, float]:
    """Return the largest relative errors of the real parts and of the imaginary parts."""
    parts = np.abs([values.real, values.imag])
    ratios = np.divide(np.abs(values), parts, out=np.zeros(parts.shape), where=parts > 0)
    of_real, of_imaginary = (error * ratios.max(axis=1)).tolist()
    return of_real, of_imaginary
