"""Fixtures that several test files use."""

import pytest
from support.helpers import refuse

from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.fine import factorization, routes
from dolfinx_signlod.lod import construction


@pytest.fixture
def vertices_only(monkeypatch):
    """Keep "auto" to the paper's operators, on meshes so coarse that it would take moments."""

    def fail(builder):
        raise FactorizationError("No moments in this test.")

    monkeypatch.setattr(construction._Builder, "with_moments", fail)


@pytest.fixture
def multigrid_only(monkeypatch):
    monkeypatch.setattr(factorization, "fits", lambda system: False)
    monkeypatch.setattr(routes, "DirectSolver", refuse)


@pytest.fixture(params=["direct", "multigrid"])
def route(request):
    if request.param == "multigrid":
        request.getfixturevalue("multigrid_only")
