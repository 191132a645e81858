"""The fixtures of the tests that run a fleet. A test module names this in `pytest_plugins`."""

import pytest

from servers.rotating import Rotating

from .fleet import KEYED, LOGIN, OAUTH, Fleet
from .postgres import run_postgres


@pytest.fixture(scope="module")
def postgres():
    with run_postgres() as server:
        yield server


@pytest.fixture
def rotating(ca):
    with Rotating(ca.issue(KEYED, OAUTH, LOGIN)) as server:
        yield server


@pytest.fixture
def fleet(binary, tmp_path, ca, postgres, rotating):
    with Fleet(binary, tmp_path, ca, postgres.new_database(), rotating.server_port) as fleet:
        yield fleet
