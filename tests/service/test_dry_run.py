"""Checking a job without running it, and tables that a sample sheet turns."""

import io

import pandas as pd
import pytest

from tests.harness import array, ended, ok, small_job

# Genes in rows, as HTSeq's counts are merged; the sheet is shuffled, has its ids last, and lacks one sample.
COUNTS = """gene,s1,s2,s3,s4,s5,s6
TP53,90,80,70,1,2,3
EGFR,1,2,NA,60,70,80
MYC,5,6,7,8,9,4
__no_feature,900,800,700,600,500,400
"""
SHEET = """arm,donor,sample
drug,b,s4
control,a,s1
drug,c,s5
control,a,s2
control,b,s3
"""
FILES = {"matrix": ("counts.csv", COUNTS), "rule_tables": ("samples.csv", SHEET)}
RULES = {"rules": ("rules.txt", 'treated: arm == "drug"\nhigh: TP53 > 50\n')}


def test_it_shows_the_matrix_the_sheet_and_the_rules_and_stores_nothing(http):
    found = ok(http.post("/v1/jobs/dry-run", files=FILES | RULES, data={"k": 2, "exclude": "MYC"}))
    assert (found["n_rows"], found["n_columns"], found["transposed"], found["missing_cells"]) == (
        6,
        2,
        True,
        1,
    )
    assert (found["first_rows"][:2], found["first_columns"]) == (["s1", "s2"], ["TP53", "EGFR"])
    assert {each["reason"]: each["names"] for each in found["left_out"]} == {
        "excluded": ["MYC"],
        "unassigned": ["__no_feature"],
    }
    (sheet,) = found["sheets"]
    assert (sheet["by"], sheet["column"], sheet["n_matched"], sheet["unmatched"]) == (
        "id",
        "sample",
        5,
        ["s6"],
    )
    assert [(rule["name"], rule["support"]) for rule in found["rules"]] == [("treated", 2), ("high", 3)]
    assert found["coverage"] == pytest.approx(5 / 6)
    assert {"arm", "donor"} <= set(found["covariates"])
    assert (found["method"], found["k"], found["n_jobs"]) == ("dir", 2, 1)
    assert any("'s6'" in warning for warning in found["warnings"])
    assert ok(http.get("/v1/usage"))["items"][0]["stored_bytes"] == 0


def test_the_job_runs_on_what_the_dry_run_showed_and_reads_new_files_alike(http):
    fields = {"k": 2, "missing": "-1"}
    found = ok(http.post("/v1/jobs/dry-run", files=FILES | RULES, data=fields))
    job = ended(http, ok(http.post("/v1/jobs", files=FILES | RULES, data=fields), 202))
    result = ok(http.get(f"/v1/jobs/{job['id']}/result"))
    assert array(http, job, "F").shape == (found["n_rows"], 2)
    assert result["preparation"]["columns"] == found["first_columns"]
    assert [rule["support"] for rule in result["rules"]] == [rule["support"] for rule in found["rules"]]

    new = FILES | {"matrix": ("new.csv", COUNTS.replace("NA", "-1"))}
    placed = http.post(f"/v1/jobs/{job['id']}/transform?format=csv", files=new)
    assert placed.status_code == 200, placed.text
    F = pd.read_csv(io.BytesIO(placed.content), index_col=0)
    assert list(F.index) == found["first_rows"]
    assert F.to_numpy() == pytest.approx(array(http, job, "F"), abs=0.05)


@pytest.mark.parametrize("kind", ["jobs", "studies"])
@pytest.mark.parametrize("changes", [{"k": 3}, {"rules": ["nope > 1"]}, {"colour": 1}], ids=str)
def test_it_refuses_as_submitting_does(http, kind, changes):
    dry, real = (http.post(f"/v1/{kind}{end}", json=small_job(**changes)) for end in ("/dry-run", ""))
    assert ok(dry, 422) == ok(real, 422)


def test_a_study_counts_its_jobs(http):
    body = small_job(grid={"k": [1, 2], "seed": [0, 1, 2]})
    assert ok(http.post("/v1/studies/dry-run", json=body))["n_jobs"] == 6
    assert ok(http.get("/v1/studies"))["items"] == []


def test_a_sheet_that_matches_nothing_is_reported_though_no_rule_reads_it(http):
    files = FILES | {
        "rule_tables": ("samples.csv", SHEET.replace(",s", ",other").replace("otherample", "sample"))
    }
    found = ok(
        http.post("/v1/jobs/dry-run", files=files, data={"k": 2, "transpose": True, "solver": "plain"})
    )
    assert found["sheets"][0]["error"] in found["warnings"]
