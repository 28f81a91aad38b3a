"""Compiled forms, kept by their signature.

FFCx has a cache on disk, but reads its whole folder for each form. A call compiles about ten forms,
so that would take longer than a small problem does.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from dolfinx_signlod.base.petsc import SCALAR

_loaded: dict[tuple[str, np.dtype], fem.forms.CompiledForm] = {}


def compile_once(comm: MPI.Intracomm, form: ufl.Form, dtype: np.dtype) -> fem.forms.CompiledForm:
    """Do as `dolfinx.fem.compile_form`, unless all ranks have the code already. Collective."""
    key = form.signature(), dtype
    if comm.allreduce(key not in _loaded, op=MPI.LOR):
        compiled = fem.compile_form(comm, form, {"scalar_type": dtype.type})
        _loaded[key] = replace(compiled, ufl_form=None)  # which would keep its mesh alive
    return replace(_loaded[key], ufl_form=form)


def linear_form(form: ufl.Form) -> fem.Form:
    """Do as `dolfinx.fem.form` for one of the package's linear forms. Collective.

    It has cell integrals only, and any subdomains are lists of (number, cells).
    """
    V = form.arguments()[0].ufl_function_space()
    subdomains = {fem.IntegralType.cell: form.integrals()[0].subdomain_data() or []}
    return bind(compile_once(V.mesh.comm, form, SCALAR), V, V.mesh, subdomains)


def bind(
    compiled: fem.forms.CompiledForm,
    V: fem.FunctionSpace,
    mesh: Mesh,
    subdomains: dict[fem.IntegralType, list[tuple[int, np.ndarray]]],
    entity_maps: Sequence[Any] = (),
) -> fem.Form:
    """Return a compiled form with its own data, for arguments in V and over given entities."""
    form = compiled.ufl_form
    spaces = [V] * len(form.arguments())
    coefficients = {c: c for c in form.coefficients()}
    constants = {c: c for c in form.constants()}
    return fem.create_form(compiled, spaces, mesh, subdomains, coefficients, constants, entity_maps)
