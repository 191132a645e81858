import tempfile
from pathlib import Path

import pytest

from harness.account import Account


@pytest.fixture(params=["user", "root"])
def account(request, binary):
    # pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory(prefix="sandbox-") as base:
        yield Account(Path(base), binary, is_root=request.param == "root")
