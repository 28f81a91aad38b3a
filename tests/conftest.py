"""Fixtures that several test files use."""

import logging

import pytest
from support.helpers import COMM

from dolfinx_signlod.base.errors import FactorizationError
from dolfinx_signlod.fine import routes
from dolfinx_signlod.lod import construction


@pytest.fixture
def vertices_only(monkeypatch):
    """Keep "auto" to the paper's operators, on meshes so coarse that it would take moments."""

    def fail(builder):
        raise FactorizationError("No moments in this test.")

    monkeypatch.setattr(construction._Builder, "with_moments", fail)


@pytest.fixture
def only_route(monkeypatch):
    """Return a function that leaves the fine solver one route, with none to fall back on."""

    def choose(name):
        monkeypatch.setattr(routes, "choose_routes", lambda system, solves: ([name], 3000))

    return choose


@pytest.fixture
def multigrid_only(only_route):
    only_route("multigrid")


@pytest.fixture(params=["direct", "multigrid"])
def route(request, only_route):
    only_route(request.param)


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "dolfinx_signlod")
    return lambda: COMM.bcast(caplog.text)
