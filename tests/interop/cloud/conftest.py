"""Cloud SDKs and servers may call home, so these tests run where only loopback exists."""

import os
from pathlib import Path

import pytest

from harness.offline import require_only_loopback

PROGRAMS = Path(__file__).parents[3] / "target/interop/cloud/bin"


@pytest.fixture(scope="module", autouse=True)
def programs():
    require_only_loopback()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", f"{PROGRAMS}:{os.environ['PATH']}")
        yield
