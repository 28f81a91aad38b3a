"""Writing what a form assembles to, for all values μ_i, as a short sum F(μ_i) = Σ_q c_iq F_q.

The sum is exact up to round-off, so a residual that is formed with it is the true one. There are
two ways to it, and both assemble the user's own form, with its own quadrature:

- If the form is affine, a few values μ_j have factors θ(μ_j) that span those of all others. The
  terms are then the F(μ_j) themselves.
- Otherwise F is assembled for every value, and the terms are an orthonormal basis of the results.
  A PML or an incident wave needs one or two dozen.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx.mesh import Mesh

from dolfinx_signlod.cells.forms import EVERYWHERE, subdomain_ids, with_shared_tags
from dolfinx_signlod.reduction.factors import NotAffine, read_factors, tabulate
from dolfinx_signlod.reduction.parameters import Parameters
from dolfinx_signlod.reduction.vectors import inner_products, norms
from dolfinx_signlod.support.petsc import SCALAR

#: What is left of a vector counts as round-off below this share of its norm.
_ROUND_OFF = 1e-13
#: So many assembled results are projected together, which BLAS does faster than one by one.
_BLOCK = 8


class Affine(NamedTuple):
    """The arrays F(μ_i) = `coefficients[i] @ terms`, of which each rank has some entries."""

    coefficients: np.ndarray  # (value, term)
    terms: np.ndarray  # (term, entry)


class Samples(NamedTuple):
    """Values μ_j that span an affine form: F(μ_i) = Σ_j `coefficients[i, j]` F(μ_j)."""

    indices: np.ndarray
    coefficients: np.ndarray


class TooManyTerms(Exception):
    """The assembled results have too little in common, as for an inclusion that moves."""


def affine_samples(
    integrals: Iterable[ufl.Integral], parameters: Parameters, mesh: Mesh
) -> Samples | None:
    """Return the values that span some integrals, or None if those are not affine. Collective."""
    try:
        table = tabulate(read_factors(integrals, parameters.values), parameters, mesh)
    except NotAffine:
        return None
    if not np.isfinite(table).all():
        return None

    # With each factor at its typical size and each row of length 1, the pivots are the extremes.
    # The other values then lie between them, and no digits cancel.
    table = table / _typical_sizes(table)
    lengths = np.linalg.norm(table, axis=1)
    lengths[lengths == 0] = 1
    R, order = scipy.linalg.qr((table / lengths[:, None]).T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > _ROUND_OFF)
    coefficients = np.empty((parameters.count, rank), SCALAR)
    coefficients[order] = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank]).T
    indices = order[:rank]
    return mesh.comm.bcast(Samples(indices, coefficients * lengths[:, None] / lengths[indices]))


def _typical_sizes(table: np.ndarray) -> np.ndarray:
    """Return the geometric mean of the moduli in each column, without the zeros."""
    moduli = np.ma.masked_equal(np.abs(table), 0)
    return np.exp(np.ma.log(moduli).mean(axis=0)).filled(1)


def split_affine(form: ufl.Form, parameters: Parameters) -> list[ufl.Form]:
    """Split a form into its affine integrals and the others, so that only those cost much.

    UFL merges the integrals over one domain, and chooses one quadrature for them. They stay
    together here, so the split does not change what is assembled.
    """
    affine = []
    others = []
    for integrals in _by_domain(with_shared_tags(form)):
        try:
            read_factors(integrals, parameters.values)
            affine += integrals
        except NotAffine:
            others += integrals
    return [ufl.Form(affine), ufl.Form(others)] if affine and others else [form]


def _by_domain(form: ufl.Form) -> list[list[ufl.Integral]]:
    """Group the integrals, so that two of one type which may overlap are in one group."""
    groups: list[list[ufl.Integral]] = []
    for integral in form.integrals():
        joined = [integral]
        apart = []
        for group in groups:
            if any(_may_overlap(integral, other) for other in group):
                joined = group + joined
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


def _may_overlap(first: ufl.Integral, second: ufl.Integral) -> bool:
    if first.integral_type() != second.integral_type():
        return False
    tags = subdomain_ids(first)
    other_tags = subdomain_ids(second)
    return any(tag in EVERYWHERE for tag in tags + other_tags) or bool(set(tags) & set(other_tags))


def decompose(
    comm: MPI.Intracomm,
    parameters: Parameters,
    samples: Samples | None,
    assemble: Callable[[], np.ndarray],
    most_terms: int,
    on_assembly: Callable[[], object] = lambda: None,
) -> Affine:
    """Return what a function gives for each value, as a short sum. Collective.

    Args:
        comm: The ranks.
        parameters: The values.
        samples: Those that span the others, if they are known.
        assemble: Returns this rank's entries for the present values of the Constants.
        most_terms: The limit for an orthonormal basis.
        on_assembly: Is called after each assembly.

    Raises:
        TooManyTerms: If the limit is passed.
    """

    def assemble_at(indices: np.ndarray) -> np.ndarray:
        results = []
        for i in indices.tolist():
            with parameters.naming(i):
                results.append(assemble())
            on_assembly()
        return np.array(results, SCALAR)

    if samples is not None:
        return Affine(samples.coefficients, assemble_at(samples.indices))

    # Neighbouring values would give nearly dependent terms. The golden ratio spreads them out.
    order = np.argsort(np.arange(parameters.count) * (5**0.5 - 1) / 2 % 1)
    coefficients = np.zeros((parameters.count, most_terms), SCALAR)
    terms = None
    for indices in np.array_split(order, -(-len(order) // _BLOCK)):
        block = assemble_at(indices)
        terms, own_coefficients = _span(comm, block[:0] if terms is None else terms, block)
        if len(terms) > most_terms:
            raise TooManyTerms
        coefficients[indices, : len(terms)] = own_coefficients
    assert terms is not None
    return Affine(coefficients[:, : len(terms)], terms)


def _span(
    comm: MPI.Intracomm, terms: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Extend orthonormal terms until they span the rows of a block, which is overwritten.

    Returns the terms, and the coefficients of each row.
    """
    negligible = _ROUND_OFF * norms(comm, block)
    coefficients = np.zeros((len(block), len(terms)), SCALAR)
    while True:
        own = inner_products(comm, terms, block).T
        block -= own @ terms
        coefficients += own
        excess = norms(comm, block) - negligible
        if excess.max() <= 0:
            return terms, coefficients
        new = block[[excess.argmax()]]
        new -= inner_products(comm, terms, new).T @ terms
        terms = np.concatenate([terms, new / norms(comm, new)])
        coefficients = np.pad(coefficients, [(0, 0), (0, 1)])
