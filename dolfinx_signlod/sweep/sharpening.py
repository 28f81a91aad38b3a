"""Functionals that need better fields than `rtol` gives.

The loss in a good conductor comes from a field that is a millionth of the field around it, so an
error far below `rtol` can spoil it. Each functional is therefore evaluated again for the fields
plus their estimated errors. The values for which it moves too far are swept again, with a smaller
tolerance.

A functional may be zero, as by symmetry. So its error is compared with the integral of the modulus
of its integrand.
"""

from dataclasses import replace

import numpy as np
import ufl

from dolfinx_signlod.base import SCALAR, log, warn
from dolfinx_signlod.outputs.functionals import with_moduli
from dolfinx_signlod.sweep import functionals
from dolfinx_signlod.sweep.problem import SweptProblem
from dolfinx_signlod.sweep.solving import Swept, solve_all
from dolfinx_signlod.sweep.vectors import Affine, relative_sizes

#: The error of a functional is at most this many times rtol.
PROMISED = 10
#: Its estimate has to be smaller, since it may fall short of the error.
_ALLOWED = 3
#: The estimated error of a field has about the right shape, and no known phase.
_PHASES = [1, 1j] if SCALAR.kind == "c" else [1]
#: Round-off leaves little room for a smaller tolerance.
_LEAST_RTOL = 1e-12
#: A further sweep aims this many times lower than the last estimate calls for.
_OVERSHOOT = 100


def evaluate(
    form: ufl.Form,
    problem: SweptProblem,
    swept: Swept,
    rtol: float,
    data: bytes,
    progress: bool | None,
) -> np.ndarray:
    """Return a functional for each value, and warn where it stays uncertain. Collective.

    Args:
        form: The functional.
        problem: The problem of the sweep.
        swept: Its solutions.
        rtol: Its tolerance.
        data: Its `fingerprint` when it was solved. With other data it cannot be solved again.
        progress: Whether a further sweep shows its progress.
    """
    comm = problem.fine.comm
    results, errors = _with_errors(form, problem, swept, rtol)
    errors[list(swept.causes)] = 0  # the sweep has warned of these values
    limit = _ALLOWED * rtol
    if errors.max() <= limit:
        return results

    is_unchanged = all(comm.allgather(problem.fingerprint() == data))
    own_rtol = rtol
    while is_unchanged and own_rtol > _LEAST_RTOL and errors.max() > limit:
        doubtful = np.flatnonzero(errors > limit)
        own_rtol = max(own_rtol * limit / errors.max() / _OVERSHOOT, _LEAST_RTOL)
        log(comm, f"Solving again for {len(doubtful)} values of a functional, to {own_rtol:.1g}.")
        part = replace(problem, parameters=problem.parameters.only(doubtful))
        again = solve_all(part, own_rtol, progress)
        new_results, new_errors = _with_errors(form, part, again, rtol)
        is_better = (new_errors < errors[doubtful]) & (again.errors <= rtol)
        results[doubtful[is_better]] = new_results[is_better]
        errors[doubtful[is_better]] = new_errors[is_better]

    if errors.max() > limit:
        remedy = "Its data has changed since, so make a new sweep with a smaller rtol."
        if is_unchanged:
            remedy = (
                "It is zero, or lost in the round-off of the field. For a good conductor, solve "
                "for the total field and not for the scattered one, with the conductor at 0."
            )
        named = problem.parameters.describe(np.flatnonzero(errors > limit).tolist())
        warn(
            f"The form is much more sensitive than the field of the sweep: its relative error may "
            f"be up to {errors.max():.2g} for {named}. {remedy}"
        )
    return results


def _with_errors(
    form: ufl.Form, problem: SweptProblem, swept: Swept, rtol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a functional for each value, and its relative error."""
    fine = problem.fine
    parameters = problem.parameters
    fields = swept.fields
    results = functionals.evaluate(form, fine, parameters, fields)
    changes = np.zeros(len(results))
    for phase in _PHASES:
        errors = Affine(phase * swept.corrections.coefficients, swept.corrections.terms)
        moved = functionals.evaluate(form, fine, parameters, fields.plus(errors))
        changes = np.hypot(changes, np.abs(moved - results))
    sizes = np.abs(results)
    small = fine.comm.bcast(np.flatnonzero(changes > _ALLOWED * rtol * sizes))
    if len(small):
        moduli = with_moduli(form)
        own_fields = Affine(fields.coefficients[small], fields.terms)
        sizes[small] = functionals.evaluate(moduli, fine, parameters.only(small), own_fields).real
    return results, fine.comm.bcast(relative_sizes(changes, sizes))
