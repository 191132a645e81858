"""An operator uses the Integrations pages in Chromium, and the proxy does what the pages said."""

from pathlib import Path

import pytest

from browser import Browser, chromium
from browser.site import SCOPE_IDS, Site
from browser.steps import (
    KEYED_HOSTS,
)
from harness.credlane import loopback_egress
from harness.oauth import serve_mcp, serve_oidc
from harness.process import Background


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("chromium")) as address:
        yield address


@pytest.fixture(scope="module")
def ports(ca, tmp_path_factory):
    leaf = ca.issue(*KEYED_HOSTS)
    command = ["node", Path(__file__).parents[1] / "browser/upstream.js", leaf.cert, leaf.key]
    with Background("upstream", command, tmp_path_factory.mktemp("upstream")) as upstream:
        yield dict.fromkeys(KEYED_HOSTS, int(upstream.wait_for_line(r"listening on (\d+)")[1]))


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    # Without that grant, a tool can only be connected by someone who signs in.
    with serve_oidc(tmp_path_factory.mktemp("oidc"), clientCredentials=False) as running:
        yield running


@pytest.fixture(scope="module")
def mcp(issuer, tmp_path_factory):
    with serve_mcp(tmp_path_factory.mktemp("mcp"), issuer) as url:
        yield url


@pytest.fixture
def rules():
    return []


@pytest.fixture
def site(credlane, ca, ports, rules):
    file = {"environment": {"credentialRouting": rules}, "egress": loopback_egress(ca.cert, ports)}
    credlane.configure(SCOPE_IDS | {"agent": "scout"} | file)
    with credlane.serve() as serving:
        yield Site(credlane, serving)


@pytest.fixture
def visitor(driver, site):
    """A browser that is not signed in. Any console or CSP error fails the test."""
    with Browser(driver) as browser:
        yield browser
        assert browser.send("takeComplaints") == []


@pytest.fixture
def admin(visitor, credlane, site):
    assert visitor.open(credlane.cli("ui").stdout.strip()) == 200
    return visitor
