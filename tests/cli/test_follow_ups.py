import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.follow_ups.cohorts import cohort
from tests.harness import EXAMPLES

RUN = ("run", "data/first.csv", "--samples", "data/first-sheet.csv", "-k", 3, "--transpose", "--seed", 4)
SECOND = ("data/second.csv", "--samples", "data/second-sheet.csv")


@pytest.fixture(autouse=True)
def cohorts(tmp_path):
    (tmp_path / "data").mkdir()
    for name, seed in (("first", 0), ("second", 1)):
        X, sheet = cohort(seed, 100)
        X.T.rename_axis("gene")[seed:].to_csv(tmp_path / f"data/{name}.csv")
        sheet.to_csv(tmp_path / f"data/{name}-sheet.csv")


def test_a_folder_and_a_job_give_the_same(served):
    job = served(*RUN, "--out", "first", "--json").json["id"]
    found = {}
    for place, source in (("here", "first"), ("there", job)):
        told = served("validate", source, *SECOND, "--out", f"{place}-validation")
        assert "Rules that hold on these 100 new rows" in told.out
        assert "lack 1 of the fit's 60 columns" in told.err
        assert "Placed 100 rows" in served("transform", source, SECOND[0], "--out", f"{place}-placed").out
        assert served("name", source, "1=smoke", "--json").json == {"names": [None, "smoke", None]}
        assert (
            "1 (smoke) -> 1 (smoke)" in served("compare", source, source, "--out", f"{place}-comparison").out
        )
        found[place] = {
            str(path).partition("-")[2]: path.read_text() for path in Path().glob(f"{place}-*/*.csv")
        }
    assert found["here"] == found["there"]
    assert len(found["here"]) == 6
    for repeat in (("first",), (job,), ("first", "--local")):
        assert served("rerun", *repeat, "--json").json["identical"]


def test_a_rerun_says_if_a_file_differs(rulenmf):
    Path("my.rules").write_text("smoker == 'yes'\nage > 60\nage <= 60\n")
    rulenmf(*RUN, "--rules", "my.rules", "--local", "--out", "first")
    assert "bit for bit" in rulenmf("rerun", "first", "--local", "--out", "again").out
    assert Path("again/F.csv").read_bytes() == Path("first/F.csv").read_bytes()
    Path("data").rename(".moved")
    assert "Cannot find 'first.csv'" in rulenmf("rerun", "first", "--local", code=2).err
    sheet = Path(".moved/first-sheet.csv")
    sheet.write_text(sheet.read_text().replace(",yes,", ",no,", 5))
    refusal = rulenmf("rerun", "first", ".moved", "my.rules", "--local", "--json", code=2).json
    assert (refusal["code"], "first-sheet.csv" in refusal["error"]) == ("file_differs", True)
    changed = rulenmf("rerun", "first", ".moved", "my.rules", "--local", "--allow-changes", "--json").json
    assert (changed["identical"], changed["differences"]) == (
        False,
        ["first-sheet.csv differs from the one in the record."],
    )


def test_a_folders_files_are_kept_in_step_and_safe(rulenmf):
    rulenmf(*RUN, "--local", "--out", "first", "--no-report-ids")
    before = Path("first/F.csv").read_bytes()
    rulenmf("name", "first", "0=tissue")
    assert all(
        "tissue" in Path("first", name).read_text() for name in ("factors.csv", "report.html", "result.json")
    )
    assert not re.search(r"\bs17\b", Path("first/report.html").read_text())
    assert Path("first/F.csv").read_bytes() == before
    same = rulenmf(*RUN[:4], "--rules", "first/rules.txt", "--local", "--json").json["result"]
    assert {each["verdict"] for each in same["factors"]} == {"untested"}
    assert (
        "replace your input"
        in rulenmf("validate", "first", *SECOND, "--out", "first", "--overwrite", code=2).err
    )
    assert "no result's folder" in rulenmf("validate", "data", *SECOND, code=2).err
    assert "no factor 7" in rulenmf("name", "first", "7=x", code=2).err
    pd.read_csv("first/G.csv").sort_values("factor_0").to_csv("first/G.csv", index=False)
    assert "sorted or edited" in rulenmf("transform", "first", SECOND[0], code=2).err


def test_the_monthly_example_keeps_the_names(rulenmf, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    rulenmf(*RUN[:4], "--local", "--out", "runs/2030-01")
    rulenmf("name", "runs/2030-01", "0=tissue")
    command = ["sh", EXAMPLES / "monthly.sh", "2030-02", SECOND[0], SECOND[2]]
    subprocess.run(command, check=True, capture_output=True)
    assert "tissue" in [
        each["name"] for each in json.loads(Path("runs/2030-02/result.json").read_text())["factors"]
    ]
    assert Path("runs/2030-02/comparison/report.html").exists()
