import pytest

from tests.solvers.tools import Tally


@pytest.fixture
def tally(tmp_path):
    return Tally(tmp_path / "tally")
