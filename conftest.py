from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of published books and market data, which is not part of the project."""
    folder = Path(__file__).resolve().parent.parent / "shared"
    if not (folder / "books").is_dir():
        pytest.skip("the published books and market data are not beside this checkout")
    return folder
