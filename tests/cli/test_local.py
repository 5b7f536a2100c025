"""What needs no service."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

import rulenmf_client
from rulenmf.errors import InputError
from rulenmf.options import Grid, MatrixOptions, MineOptions, ReadOptions, SolverOptions
from rulenmf_cli import remote
from rulenmf_cli.flags import parse_k
from rulenmf_cli.main import app
from rulenmf_cli.saving import Destination, SaveError, result_file_names
from tests.harness import EXAMPLES

RUN = ("run", "my.csv", "--local")
RULED = (*RUN, "--rules", "my.rules", "-k", 2)


def names(folder):
    return {path.name for path in Path(folder).iterdir()}


def test_a_table_and_k_give_a_report(rulenmf, table):
    told = rulenmf(*RUN, "-k", 4)
    result = json.loads(Path("my-result/result.json").read_text())
    report = Path("my-result/report.html").read_text()
    for factor in result["factors"]:
        first = (factor["markers"] or factor["top_attributes"])[0]["name"]
        assert re.search(rf"Factor {factor['index']}\n  (markers|heaviest columns): {first}", told.out)
        assert f"mean share {factor['mean_share']:.0%}" in told.out
        assert f"Factor {factor['index']}" in report
    assert told.out.startswith("Fitted 4 factors to 60 rows and 5 columns.")
    assert "my-result/report.html" in told.out
    assert "\x1b" not in told.out + told.err
    F, G = (pd.read_csv(f"my-result/{name}.csv", index_col=0, dtype={"id": str}) for name in "FG")
    error = 100 * np.linalg.norm(table - F @ G.T) / np.linalg.norm(table)
    assert F.shape == (60, 4)
    assert result["metrics"]["representation_error"] == pytest.approx(error)


def test_without_k_it_says_what_it_chose_and_why(rulenmf):
    airway = EXAMPLES / "airway"
    told = rulenmf("run", airway / "counts.csv", "--samples", airway / "samples.csv", "--local")
    assert "--no-transpose" in told.err
    told = told.out
    assert told.startswith("Found 4 factors in 240 rows")
    assert re.search(r'markers: .*CYP1A1.*\n  rule: smoker == "yes"\n  verdict: supported', told)
    assert "--loss poisson: " in told
    assert re.search(r"\n +4 .*<- chosen", told)

    np.save("noise.npy", np.random.default_rng(0).poisson(5, (100, 40)))
    told = rulenmf("run", "noise.npy", "-k", "auto", "--local").out
    assert told.startswith("No structure found")
    assert "Factor 0" not in told


def test_flags_reach_the_options(rulenmf, table):
    flags = "--method ind --lambda 0.5 --max-iter 7 --exclude b --exclude c --text-columns e --scale max"
    mining = "-k old=1,young=1 --mine supervised --target group --max-conditions 1"
    result = rulenmf(*RUN, *flags.split(), *mining.split(), "--json").json["result"]
    assert result["solver"].items() >= {"method": "ind", "lambda": 0.5, "max_iter": 7}.items()
    assert result["preparation"]["columns"] == ["a", "d"]
    assert sorted(factor["label"] for factor in result["factors"]) == ["old", "young"]


def test_every_option_has_its_flag():
    commands = typer.main.get_command(app).commands
    for command, more in (("run", ()), ("study", (Grid,))):
        flags = {parameter.name for parameter in commands[command].params}
        for model in (SolverOptions, MatrixOptions, ReadOptions, MineOptions, *more):
            assert flags >= model.model_fields.keys()


def test_results_are_never_mixed(rulenmf, table):
    rulenmf(*RULED, "--out", "a/b")
    first = names("a/b")
    assert {"target.csv", "rules.txt"} < first <= set(result_file_names())
    Path("a/b/notes.txt").write_text("mine")

    plain = (*RUN, "-k", 1, "--method", "plain")
    assert "--overwrite" in rulenmf(*plain, "--out", "a/b", code=2).err
    rulenmf(*plain, "--out", "a/b", "--overwrite")
    gone = {"target.csv", "rules.txt", "rules.csv", "markers.csv", "associations.csv"}
    assert names("a/b") == first - gone | {"notes.txt"}

    Path("my-result").mkdir()
    assert rulenmf(*plain, "--json").json["out"] == str(Path("my-result-2").absolute())


def test_an_input_is_never_overwritten(rulenmf, table):
    Path("my.rules").rename("rules.txt")
    told = rulenmf(*RUN, "-k", 2, "--rules", "rules.txt", "--out", ".", "--overwrite", code=2)
    assert "would replace your input 'rules.txt'" in told.err


def test_a_format_that_fails_does_not_cost_the_result(rulenmf, table, monkeypatch):
    monkeypatch.setattr("rulenmf.results.export.workbook.MAX_ROWS", 10)
    told = rulenmf(*RULED, "--export", "xlsx", "--export", "gmt", code=1)
    assert "The xlsx file was not written" in told.err
    assert names("my-result") & {"result.json", "markers.gmt", "result.xlsx"} == {
        "result.json",
        "markers.gmt",
    }


def test_advice_names_the_flag(rulenmf, table):
    (table - 0.5).to_csv("my.csv")
    assert "--negatives" in rulenmf(*RUN, "-k", 2, code=2).err


def test_a_failed_save_leaves_the_older_result(tmp_path):
    def files():
        yield "F.csv", [b"new"]
        raise OSError(28, "No space left on device")

    Destination(tmp_path, overwrite=False).save([("result.json", [b"old"]), ("F.csv", [b"old"])], None)
    with pytest.raises(SaveError, match="No space"):
        Destination(tmp_path, overwrite=True).save(files(), None)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "result.json": b"old",
        "F.csv": b"old",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run nope.csv -k 2 --local", "Cannot read the file 'nope.csv'"),
        ("run my.csv -k 2 --local --rules nope", "Cannot read the file 'nope'"),
        ("run my.csv -k two", "-k takes a number"),
        ("run my.csv -k 0", "'k'"),
        ("run my.csv -k 2 --margin 3", "solver.margin"),
        ("run my.csv -k 2 --lambda 1 --c 1", "not both"),
        ("run my.csv -k 2 --rules my.rules --target group", "only one of"),
        ("run my.csv -k 2 --ordered", "--rules"),
        ("run my.csv -k 2 --local --exclude aa", "Did you mean 'a'"),
        ("run my.csv -k 2 --local --detach", "need a service"),
        ("run my.csv -k 2 --out my.csv/below", "not a writable folder"),
        ("run my.csv -k 2 --local --export xls", "--export takes one of 'xlsx'"),
        ("study my.csv -k 8..2", "from low to high"),
        ("study my.csv -k 2 --method dir,best", "grid.method[1]"),
    ],
)
def test_bad_input_exits_with_2_and_saves_nothing(rulenmf, table, arguments, message):
    told = rulenmf(*arguments.split(), "--json", code=2)
    assert message in told.err
    assert message in told.json["error"]
    assert told.json["code"]
    assert names(".") == {"my.csv", "my.rules"}


def test_k_per_label():
    assert parse_k("old=2, a,b=3,x<=5=1") == {"old": 2, "a,b": 3, "x<=5": 1}
    for text in ("", "old=2,3", "old=2,old=3", "old=", "2.5"):
        with pytest.raises(InputError):
            parse_k(text)


def test_users_text_is_neither_markup_nor_escapes(rulenmf, table, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "300")
    table.columns = ["[/bold]", "[red]x", ":smile:", "\x1b]0;title\x07", "\x9b2J"]
    table.to_parquet("odd.parquet")
    told = rulenmf("run", "odd.parquet", "-k", 1, "--method", "plain", "--local")
    assert "\x1b[1" in told.out  # our own styles are on
    for shown in ("[/bold]", "[red]x", ":smile:", r"\x1b]0;title\x07", r"\x9b2J"):
        assert shown in told.out
    assert "[/bold]" in rulenmf("run", "[/bold]", "-k", 1, "--local", code=2).err


def test_without_a_service_the_error_mentions_local(rulenmf, table):
    assert "--local" in rulenmf("run", "my.csv", "-k", 2, code=3).err
    assert names(".") == {"my.csv", "my.rules"}


def test_the_admin_key_is_only_for_the_default_url(rulenmf, monkeypatch):
    Path("rulenmf-data").mkdir()
    Path("rulenmf-data/admin-key").write_text("kept\n")
    assert remote.api_key() is None
    monkeypatch.delenv("RULENMF_URL")  # no request is made
    assert remote.api_key() == "kept"
    monkeypatch.setenv("RULENMF_API_KEY", "own")
    assert remote.api_key() == "own"


def test_help_loads_nothing_heavy():
    code = """
import sys
from rulenmf_cli.main import app
for command in ([], ["run"], ["study"], ["demo"], ["keys", "create"]):
    app([*command, "--help"], standalone_mode=False)
print(*sys.modules, file=sys.stderr)
"""
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert SolverOptions.model_fields["restarts"].description in " ".join(shown.stdout.split())
    assert not set(shown.stderr.split()) & {"numpy", "pandas", "httpx", "rich", "sqlalchemy", "fastapi"}


def test_only_the_clients_public_names_are_used():
    for path in Path(remote.__file__).parent.glob("*.py"):
        source = path.read_text()
        assert "rulenmf_client._" not in source
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.module == "rulenmf_client":
                assert {each.name for each in node.names} <= set(rulenmf_client.__all__)
