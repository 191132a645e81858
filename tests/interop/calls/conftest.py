import pytest

from browser import Browser, chromium


@pytest.fixture(scope="package")
def driver(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as address:
        yield address


@pytest.fixture
def browser(driver):
    """Not signed in. Any console or CSP error fails the test."""
    with Browser(driver) as opened:
        yield opened
        assert opened.send("takeComplaints") == []
