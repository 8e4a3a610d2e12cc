import pytest


@pytest.fixture(autouse=True)
def flower_home(tmp_path, monkeypatch):
    """Keeps the user's own config.toml out of the tests."""
    monkeypatch.setenv("FLWR_HOME", str(home := tmp_path / ".flwr"))
    return home
