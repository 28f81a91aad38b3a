"""How a test says that it expects a `SignLODError` or an `AccuracyWarning`."""

import warnings

import pytest

import dolfinx_signlod as signlod


def refused(cause):
    """A block that must raise a `SignLODError` whose message matches the pattern `cause`."""
    return pytest.raises(signlod.SignLODError, match=cause)


def with_warnings(call):
    """Return the result of `call()`, and the messages of the AccuracyWarnings that it gave."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", signlod.AccuracyWarning)
        return call(), [str(w.message) for w in caught if w.category is signlod.AccuracyWarning]


def expecting(start):
    """Allow a test the AccuracyWarnings that begin with this pattern. Any other fails it."""
    return pytest.mark.filterwarnings(f"ignore:{start}:dolfinx_signlod.AccuracyWarning")


#: For a test of exact identities, on a coarse mesh or patches that are too small to be accurate.
too_coarse = expecting("The (LOD space|solution) should not be trusted")
#: For a test against the fine solution, on a mesh that does not resolve the interface.
rough_mesh = expecting("The mesh may mislead")


# Phrases that some tests expect not to find in the log. For each, another test expects to find it,
# so that a change of wording cannot go unnoticed.
SOLVED_ALONE = " alone."
SOLVED_AGAIN = "Solving again"
ASSEMBLED_ONE_BY_ONE = "one by one"
