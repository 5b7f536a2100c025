import pytest

from rulenmf.tables.formats import isolation


@pytest.fixture
def in_process(monkeypatch):
    """An isolated reader's own code, without the second that it takes to start a child."""

    def run(folder, _seconds, _kind):
        monkeypatch.setattr("sys.argv", ["", folder])
        isolation.answer()

    monkeypatch.setattr(isolation, "_run_child", run)
    monkeypatch.setattr(isolation, "_cap_memory", lambda _size: None)
