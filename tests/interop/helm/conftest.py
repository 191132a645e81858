import pytest

from chart import Helm


@pytest.fixture
def helm(tmp_path) -> Helm:
    return Helm(tmp_path)
