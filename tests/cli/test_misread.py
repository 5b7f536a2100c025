"""Sheets' own options and untidy layouts, from the command line to the result, locally and over HTTP."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_as_saved import assert_fitted, run  # noqa: F401

PLAIN = ("--method", "plain", "-k", 2)
SAMPLES = [f"s{at:02}" for at in range(60)]


@pytest.fixture(params=["local", "http"])
def command(request):
    """`rulenmf run`, in either place."""
    call = request.getfixturevalue("rulenmf" if request.param == "local" else "served")
    where = ["--local"] * (request.param == "local")
    return lambda *arguments, code=0: call(
        "run", *arguments, *where, "--overwrite", "--out", "out", code=code
    )


def test_each_sheet_has_its_own_options(command):
    pd.DataFrame(np.arange(1, 121).reshape(60, 2), SAMPLES, ["a", "b"]).to_csv("counts.csv")
    pd.DataFrame({"age": [*range(20, 79), "lost"]}, SAMPLES).to_csv("ages.csv")
    pd.DataFrame({"seen": ["01/02/2020", "03/01/2020"] * 30}, SAMPLES).to_csv("visits.csv")
    Path("my.rules").write_text("age is missing\nseen >= '2020-02-01'\n")
    job = "counts.csv", "--samples", "ages.csv", "--samples", "visits.csv", "--rules", "my.rules", "-k", 2
    refusal = " ".join(command(*job, code=2).err.split())
    assert re.search(r"In 'ages\.csv': .*'lost'.*--samples-option missing=", refusal)
    for missing in (("--samples-option", "ages.csv:missing=lost"), ("--missing", "lost")):
        found = command(*job, *missing, "--samples-option", "date_order=dmy", "--dry-run", "--json").json
        assert [rule["support"] for rule in found["rules"]] == [1, 30]


@pytest.mark.parametrize("n_samples", [3, 60])
def test_a_file_for_each_sample(command, n_samples):
    for at, sample in enumerate(SAMPLES[:n_samples]):
        Path("salmon", sample).mkdir(parents=True)
        Path("salmon", sample, "quant.sf").write_text(f"Name\tTPM\tNumReads\nt1\t1\t{at}\nt2\t2\t7\n")
    command("salmon", *PLAIN[:-1], 1)
    assert list(pd.read_csv("out/F.csv", index_col=0).index) == SAMPLES[:n_samples]


def arguments_of(folder):
    case = json.loads((folder / "case.json").read_text())
    arguments = [folder / file for file in case["files"]]
    for option, value in case["options"].items():
        arguments += [f"--{option}", *[value] * (value is not True)]
    return arguments + (["--samples", folder / case["sheet"]] if case["sheet"] else [])


@pytest.mark.timeout(900)  # a job for each case
def test_the_reference_tables(run, reference):  # noqa: F811
    folders = [path.parent for path in sorted(reference.glob("misread/*/expected.csv"))]
    for folder in (folder for folder in folders if not folder.name.startswith("zeros")):
        expected = pd.read_csv(folder / "expected.csv", index_col=0)
        result, saved = run(*arguments_of(folder), *PLAIN)
        assert_fitted(expected, result, saved)
        assert (list(saved("F").index), list(saved("G").index)) == (list(expected.index), list(expected))


@pytest.mark.timeout(900)
def test_the_reference_sheets(command, reference):
    for folder in sorted(reference.glob("misread/sheet-*")):
        result = command(*arguments_of(folder), "--json").json["result"]
        rules = [factor["description"] for factor in result["factors"]]
        wanted = r'extraction_date >= "2022-0[56]-\d\d"' if "dates" in folder.name else r"age\w* > 5[3-7]"
        assert any(re.fullmatch(wanted, rule or "") for rule in rules), (folder.name, rules)
    assert "mutations by type" in " ".join(
        command(*arguments_of(reference / "misread/maf-minimal"), code=2).err.split()
    )


FORMATS = {
    **{"fread_int64.rds": (3, 3), "tz.rds": (3, 1), "deferred_na.rds": (3, 1), "addna.rds": (3, 1)},
    **{"table.rds": (5, 4), "scaled.rds": (3, 2), "old_cite.h5ad": (40, 6), "dpt_inf.h5ad": (40, 8)},
    **{"atac": (4, 6), "geo_cr_sample.txt": (4, 30), "geo_cr_summary.txt": (4, 30), "quote.gct": (30, 4)},
    "comments.arff": (2, 1),
}


@pytest.mark.timeout(900)
def test_the_reference_formats(command, reference):
    for name, shape in FORMATS.items():
        found = command(
            reference / "misread/formats" / name, "--negatives", "shift", "--dry-run", "--json"
        ).json
        assert (found["n_rows"], found["n_columns"]) == shape, name
    assert "zstd (HDF5" in " ".join(command(reference / "misread/formats/zstd.h5ad", code=2).err.split())
