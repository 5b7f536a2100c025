import csv
import io

import numpy as np
import pandas as pd
import pytest

from rulenmf.results.export import array_frame, result_files, to_csv
from rulenmf.results.model import Result
from rulenmf.rules import import_rules
from rulenmf.tables import as_table


def files_of(analysis):
    return {name: b"".join(pieces) for name, pieces in result_files(analysis)}


def cells(data):
    return list(csv.reader(io.StringIO(data.decode(), newline="")))


def test_numbers_read_back_exactly():
    rng = np.random.default_rng(0)
    F = rng.random((200, 3)) * 10.0 ** rng.integers(-300, 300, size=(200, 3))
    F[0] = 0, -1.5, 2.0**62
    header, *rows = cells(to_csv(array_frame("F", F, None, [])))
    assert header == ["row", "factor_0", "factor_1", "factor_2"]
    assert np.array_equal([[float(cell) for cell in row[1:]] for row in rows], F)


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", " =1", "＝1", '=A("x,y")']
)
def test_formulas_are_made_text(text):
    frame = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text))
    for row in cells(to_csv(frame)):
        assert [cell[0] for cell in row] == ["'", "'"]
        assert [cell.replace("'", "") for cell in row] == [text, text]


def test_a_formula_after_a_semicolon_is_made_text():
    assert cells(to_csv(pd.DataFrame({"a": ["x;=1+1"]})))[1][1] == "x;'=1+1"


@pytest.mark.parametrize("text", ["007", "-1", "a=b", 'say "hi", twice', "two\nlines", "a\rb", "é→"])
def test_other_text_is_kept(text):
    assert cells(to_csv(pd.DataFrame({text: [text]}))) == [["", text], ["0", text]]


def test_a_whole_result(analysed, clinic):
    rules = ["age < 40 => young", {"queries": ["age >= 40", "site == 'Y'"], "name": "=both", "quality": 0.5}]
    analysis = analysed(rules=[*rules, "age >= 60", "age > 200", {"rows": [1, 2]}])
    files = files_of(analysis)
    assert Result.model_validate_json(files["result.json"]) == analysis.result
    for name, array in analysis.arrays.items():
        frame = pd.read_csv(io.BytesIO(files[f"{name}.csv"]), index_col=0, float_precision="round_trip")
        assert np.array_equal(frame, array)
        assert list(frame.index) == (list("abcdef") if name in ("G", "marker_scores") else list(clinic.id))
    assert [row[1] for row in cells(files["factors.csv"])[1:]] == [
        f.description for f in analysis.result.factors
    ]
    assert [row[0] for row in cells(files["rules.csv"])] == ["name", "r1", "'=both", "r3", "r4", "r5"]
    again = import_rules(files["rules.txt"], [as_table(clinic)])
    kept = [(rule.name, rule.label, rule.quality, rule.support) for rule in analysis.result.rules[:4]]
    assert [(s.name, s.label, s.quality, n) for s, n in zip(again.specs, again.supports, strict=True)] == kept


def test_a_result_without_rules(analysed):
    files = files_of(analysed(rules=None, solver="plain"))
    assert set(files) == {
        "associations.csv",
        "methods.txt",
        "result.json",
        *(
            f"{name}.csv"
            for name in ("F", "G", "factors", "markers", "marker_scores", "membership", "shares")
        ),
    }
    assert cells(files["factors.csv"])[1][:3] == ["0", "", ""]
