"""The user's forms: checked and compiled.

A form that the method cannot take would otherwise fail deep in DOLFINx, on one rank alone, or not
at all. The checks here raise on all ranks and say what to change. Their argument `what` names the
user's object in the message.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import FunctionSpace
from ufl.algorithms import extract_type
from ufl.algorithms.check_arities import ArityMismatch
from ufl.algorithms.comparison_checker import ComplexComparisonError

from dolfinx_signlod.base import SCALAR, SignLODError, on_all_ranks
from dolfinx_signlod.base.internals import is_same_space, unwrap
from dolfinx_signlod.equation import geometry
from dolfinx_signlod.equation.fine_space import FineSpace

#: The ids that UFL gives an integral without a tag.
EVERYWHERE = ("everywhere", "otherwise")


def function_space(a: ufl.Form) -> FunctionSpace:
    """Return the space of a bilinear form."""
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise SignLODError(
            "a must be a bilinear UFL form, with a trial and a test function, as in "
            "sigma * inner(grad(u), grad(v)) * dx. Do not compile it with fem.form first. For "
            "several fields, use one space of a basix.ufl.mixed_element."
        )
    test, V = (argument.ufl_function_space() for argument in a.arguments())
    if not isinstance(V, FunctionSpace):
        raise SignLODError("The trial and test function of a must be in one DOLFINx space.")
    geometry.check_mesh(V.mesh, "fine")
    if len(V.component()) or V.dofmap.index_map_bs != V.dofmap.bs:
        raise SignLODError("The form a is on a subspace. Define it on V.sub(i).collapse()[0].")
    check_spaces([test], V, "The test function")
    check_data(a, V.mesh, "The form a")
    return V


def is_scalar_lagrange(V: FunctionSpace) -> bool:
    """Tell whether a space is of continuous scalar functions whose dofs are values at points."""
    element = V.ufl_element()
    is_scalar = element.reference_value_shape == ()
    return is_scalar and has_point_values(element) and not element.discontinuous


def has_point_values(element: Any) -> bool:
    """Tell whether an element is a Lagrange or DG one, or a vector of such."""
    return (
        not element.is_mixed
        and not element.is_quadrature
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
    )


def check_facets_have_cells(form: ufl.Form, mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse a dS integral on a mesh that lacks the cells beyond each rank's part. Collective."""
    if mesh.comm.size == 1 or not form.integrals_by_type("interior_facet"):
        return
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    has_ghosts = mesh.comm.allreduce(mesh.topology.index_map(dim).num_ghosts)
    if not has_ghosts and mesh.comm.allreduce(len(mesh.topology.interprocess_facets())):
        raise SignLODError(
            "On several ranks, an integral over interior facets (dS) needs the cells on both "
            "sides. Create the mesh with GhostMode.shared_facet."
        )


def check_spaces(spaces: Sequence[Any], V: FunctionSpace, what: str) -> None:
    """Refuse, on all ranks, a form or function whose spaces are not V. `what` names it."""
    with on_all_ranks(V.mesh.comm):
        if not all(hasattr(space, "dofmap") and is_same_space(space, V) for space in spaces):
            raise SignLODError(
                f"{what} is on another space. It must be on the same space as a, the fine space of "
                "a itself: not on a subspace, on another mesh or in another ordering of the dofs."
            )


def check_scalar_type(dtype: np.dtype, what: str) -> None:
    """Refuse complex data on a real build."""
    if np.dtype(dtype).kind == "c" and SCALAR.kind != "c":
        raise SignLODError(
            f"{what} has complex data or an imaginary part, and this PETSc is real. Use the "
            "complex build of DOLFINx: install the extra [wheels-complex], or choose "
            "petsc=*=complex* in conda."
        )


def check_data(form: ufl.Form, mesh: dolfinx.mesh.Mesh, what: str) -> None:
    """Refuse coefficients that DOLFINx would not compile for this mesh and this build."""
    if extract_type(form, ufl.classes.ComplexValue) or extract_type(form, ufl.classes.Imag):
        check_scalar_type(np.dtype(complex), what)
    for data in (*form.coefficients(), *form.constants()):
        if not isinstance(data, fem.Function | fem.Constant):
            raise SignLODError(f"{what} has {data}, which is no fem.Function or fem.Constant.")
        check_scalar_type(data.dtype, what)
        if data.dtype != SCALAR:
            raise SignLODError(
                f"{what} has data of the type {np.dtype(data.dtype)}, and this build computes in "
                f"{SCALAR}. Create Functions and Constants with dolfinx.default_scalar_type."
            )
    domains = [integral.ufl_domain() for integral in form.integrals()]
    domains += ufl.domain.extract_domains(form)
    if any(domain.ufl_cargo() is not unwrap(mesh) for domain in domains):
        raise SignLODError(
            f"{what} uses several meshes. Define all of it on the fine mesh, and carry a function "
            "of another mesh, such as u_coarse, over with Function.interpolate_nonmatching."
        )


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Put an error in a block down to the user's form. DOLFINx raises such errors on all ranks."""
    try:
        yield
    except SignLODError:
        raise
    except (Exception, ArityMismatch, ComplexComparisonError) as error:
        raise SignLODError(
            f"DOLFINx could not compile {what} ({type(error).__name__}: {error}). Correct the form."
        ) from error


def compile_form(form: ufl.Form | fem.Form, V: FunctionSpace, ranks: Sequence[int]) -> fem.Form:
    """Compile a form whose arguments are in V and whose rank is one of `ranks`."""
    if isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
    else:
        spaces = form.function_spaces if isinstance(form, fem.Form) else []
    if len(spaces) not in ranks:
        kinds = " or ".join(("linear", "bilinear")[rank - 1] for rank in ranks)
        raise SignLODError(
            f"Expected a {kinds} form on the space of a, such as inner(f, v) * dx. For a zero "
            "load take f = fem.Constant(mesh, 0.0), since UFL drops a literal 0."
        )
    check_spaces(spaces, V, "The form")
    if isinstance(form, fem.Form):
        check_scalar_type(form.dtype, "The form")
        return form
    if isinstance(form, ufl.Form):
        check_data(form, V.mesh, "The form")
        form = with_shared_tags(form)
    with compiling("the form"):
        return fem.form(form)


def assemble_vector(form: fem.Form) -> np.ndarray:
    """Return the owned entries of a linear form. Collective."""
    with on_all_ranks(form.mesh.comm):
        b = fem.assemble_vector(form)
    b.scatter_reverse(dolfinx.la.InsertMode.add)
    return b.array[: b.index_map.size_local * b.block_size].astype(SCALAR)


def subdomain_ids(integral: ufl.Integral) -> tuple[Any, ...]:
    """Return the tags over which an integral runs."""
    ids = integral.subdomain_id()
    return ids if isinstance(ids, tuple) else (ids,)


def subdomain_data(form: ufl.Form, integral: ufl.Integral) -> Any:
    """Return the subdomain data that the integrals of this type share."""
    kind = integral.integral_type()
    given = [other.subdomain_data() for other in form.integrals_by_type(kind)]
    given = [data for data in given if data is not None]
    if any(data is not given[0] for data in given):
        raise SignLODError(f"The {kind} integrals use different subdomain_data. Merge the tags.")
    if not given and subdomain_ids(integral)[0] not in EVERYWHERE:
        raise SignLODError(
            f"The {kind} integral over the tag {integral.subdomain_id()} has no subdomain_data, so "
            "it would be dropped. Use a ufl.Measure with subdomain_data=tags."
        )
    return given[0] if given else None


def with_shared_tags(form: ufl.Form) -> ufl.Form:
    """Return a form in which every integral has the subdomain data of its type."""
    integrals = form.integrals()
    return ufl.Form([i.reconstruct(subdomain_data=subdomain_data(form, i)) for i in integrals])


def owned_values(u: fem.Function, fine: FineSpace) -> np.ndarray:
    """Return a function of the user's space at the owned dofs, with periodic images averaged."""
    if not isinstance(u, fem.Function):
        raise SignLODError(f"Expected a Function in the fine space, not {type(u).__name__}.")
    V = fine.user_space
    check_spaces([u.function_space], V, "The function")
    check_scalar_type(u.dtype, "The function")
    values = u.x.array[: geometry.num_owned_dofs(V)]
    return fine.fold(values) / fine.fold(np.ones(len(values)))
