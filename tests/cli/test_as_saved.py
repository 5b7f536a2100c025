"""Files as the field's tools save them, from the command line to the result, locally and over HTTP."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.harness import run_job


@pytest.fixture(params=["local", "http"])
def run(request):
    """Runs a job, and gives its result and a reader of the tables that it saved."""
    command = request.getfixturevalue("rulenmf" if request.param == "local" else "served")
    where = ["--local"] * (request.param == "local")

    def call(*arguments):
        told = command("run", *arguments, *where, "--max-iter", 20, "--out", "out", "--overwrite", "--json")
        return told.json["result"], lambda name: pd.read_csv(f"out/{name}.csv", index_col=0)

    return call


def assert_fitted(expected, result, saved):
    """The error that the job measured on its own X is that on `expected` only if the two are the same."""
    residual = expected.to_numpy() - saved("F").to_numpy() @ saved("G").to_numpy().T
    error = 100 * np.linalg.norm(residual) / np.linalg.norm(expected)
    assert result["metrics"]["representation_error"] == pytest.approx(error, rel=1e-7), result["preparation"]


def rule_for_each(sheet):
    rules = (f"age == {row.age} and arm == '{row.arm}'\n" for row in sheet.itertuples())
    Path("each.rules").write_text("".join(rules))
    return "--rules", "each.rules", "-k", len(sheet)


def assert_joined(result, saved):
    factors = [rule["factor"] for rule in result["rules"]]
    assert np.array_equal(saved("target").to_numpy()[:, factors], np.eye(len(factors)))


@pytest.mark.timeout(900)  # a job for each case
def test_the_reference_cases(run, reference):
    root = reference / "as_saved"
    joined = rule_for_each(pd.read_csv(root / "expected-sheet.csv"))
    for name, case in json.loads((root / "cases.json").read_text()).items():
        arguments = [root / name / file for file in case["files"]] + [f"--{one}" for one in case["options"]]
        has_covariates = case["sheet"] or name in ("gct-1.3", "geo-series-matrix")
        arguments += ["--rule-tables", root / name / case["sheet"]] if case["sheet"] else []
        result, saved = run(*arguments, *(joined if has_covariates else ("--method", "plain", "-k", 2)))
        expected = pd.read_csv(root / name / "expected.csv", index_col=0)
        assert_fitted(expected, result, saved)
        assert not case["same_column_names"] or list(saved("G").index) == list(expected.columns)
        assert not case["warns"] or any(
            words in warning
            for warning in result["warnings"]
            for words in ("left out", "repeat", "match apart from", "transposed")
        )
        if has_covariates:
            assert_joined(result, saved)


def test_a_sheet_turns_a_table_whose_rules_read_both(run):
    Path("counts.tsv").write_text(
        "gene\tX1.a\tX1.b\tX1.c\nA\t1\t2\t9\nB\t4\t1\t6\n__no_feature\t99\t98\t97\n"
    )
    Path("samples.csv").write_text("age,sample\n50,1-c\n30,1-a\n40,1-b\n")
    Path("each.rules").write_text("age == 30 and A == 1\nage == 40\nage == 50 and B == 6\n")
    arguments = ("counts.tsv", "--rule-tables", "samples.csv", "--rules", "each.rules", "-k", 3)
    result, saved = run(*arguments, "--exclude", "__no_feature")
    assert_fitted(pd.DataFrame([[1, 4], [2, 1], [9, 6]]), result, saved)
    assert_joined(result, saved)


def test_stored_tables_are_turned_and_new_files_read_alike(http):
    def stored(text, **options):
        return http.post("/v1/datasets", files={"file": ("t.csv", text)}, data=options).json()["id"]

    counts = stored("gene,s1,s2,s3\nA,1,2,9\nB,4,n.d.,6\nC,1,1,2\n", missing="n.d.")
    sheet = stored("age,sample\n50,s3\n30,s1\n40,s2\n")
    request = {"matrix": {"dataset": counts}, "rule_datasets": [sheet], "k": 1, "solver": {"method": "plain"}}
    job, result = run_job(http, request)
    assert result["preparation"]["columns"] == ["A", "B", "C"]
    new = {"matrix": ("new.csv", "gene,n1,n2\nC,1,2\nB,n.d.,3\nA,2,2\n")}
    assert http.post(f"/v1/jobs/{job['id']}/transform", files=new).json()["row_ids"] == ["n1", "n2"]
