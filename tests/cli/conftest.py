import json
import socket
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from rulenmf_cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def rulenmf(tmp_path, monkeypatch, capsys):
    """The command, in this process and in an empty folder. Its URL is a port of ours that nothing serves."""

    def call(*arguments, code=0):
        with pytest.raises(SystemExit) as leaving:
            main([str(each) for each in arguments])
        outcome = Outcome(leaving.value.code, *capsys.readouterr())
        assert outcome.code == code, outcome
        return outcome

    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        monkeypatch.setenv("RULENMF_URL", f"http://127.0.0.1:{ours.getsockname()[1]}")
        monkeypatch.chdir(tmp_path)
        yield call


@pytest.fixture
def served(rulenmf, service, monkeypatch):
    """Likewise, as a new user of the session's service."""
    monkeypatch.setenv("RULENMF_URL", service.url)
    monkeypatch.setenv("RULENMF_API_KEY", service.new_key()["key"])
    return rulenmf


@pytest.fixture
def table(tmp_path):
    """my.csv, with my.rules beside it."""
    ids = pd.Index([f"{row:03}" for row in range(60)], name="id")
    frame = pd.DataFrame(np.random.default_rng(0).random((60, 5)).round(3), ids, list("abcde"))
    frame.assign(group=np.where(frame.a > 0.5, "old", "young")).to_csv(tmp_path / "my.csv")
    (tmp_path / "my.rules").write_text("high: a > 0.5 => old\nlow: a <= 0.5 => young\nnone: a > 9 => old\n")
    return frame
