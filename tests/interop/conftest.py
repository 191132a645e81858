import os
from pathlib import Path

import pytest

from harness.credlane import Credlane
from harness.pki import Authority
from harness.resource import HOST, serve_resource


@pytest.fixture(scope="session")
def binary() -> Path:
    if "CREDLANE_BIN" not in os.environ:
        pytest.exit("CREDLANE_BIN is not set; start the suite with tests/interop/run")
    return Path(os.environ["CREDLANE_BIN"])


@pytest.fixture(scope="session")
def ca(tmp_path_factory) -> Authority:
    return Authority(tmp_path_factory.mktemp("ca"))


@pytest.fixture
def credlane(binary, tmp_path_factory) -> Credlane:
    return Credlane(binary, tmp_path_factory.mktemp("credlane"))


@pytest.fixture
def upstream(ca, issuer):
    """Verifies the tokens of the test module's own `issuer`."""
    with serve_resource(ca, HOST) as upstream:
        upstream.issuer = issuer.url
        yield upstream
