import json
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.options import RuleSpec
from rulenmf.rules import Scope, import_rules, label_rules, resolve_rules
from rulenmf.tables import as_table, read_path


def rows(rule, scope):
    return np.flatnonzero(resolve_rules([rule], scope).cover[:, 0]).tolist()


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ('age >= 60 and (sex == "F" or not 18.5 <= `body mass` < 25)', [2, 5]),
        ("age ≥ 60 ∧ ¬(sex ≠ 'F' ∨ glucose ≤ 101)", [2]),
        ("age>=60&!(sex=M)|smoker", [0, 2, 3, 5]),
        ("age > 50 AND sex <> 'M' Or age < 30", [0, 2, 5]),
        ("71 > age >= 40", [1, 3, 5]),
        ("not age > 50", [0, 3]),
        ("(age > 50) is not true", [0, 3, 4]),
        ("age > 50 is false", [0, 3]),
        ("not (age > 50 and glucose > 100)", [0, 3, 4]),
        ("age > 50 or glucose < 100", [0, 1, 2, 4, 5]),
        ("glucose is missing", [1, 3]),
        ("sex IS NOT NULL", [0, 1, 2, 4, 5]),
        ('site in {"A", B, New York}', [0, 1, 2, 4]),
        ("sex not in {F}", [1, 4]),
        ("site == OR or site == it's", [3, 5]),
        ("sex == “F”", [0, 2, 5]),
        ('site < "B"', [0, 4]),
        ("smoker", [0, 3]),
        ("not smoker", [1, 4, 5]),
        ("smoker == True", [0, 3]),
        ('smoker == "FALSE"', [1, 4, 5]),
        ("treated", [0, 2]),
        ("treated == false", [1, 4, 5]),
        ("body mass > 24 and HLA-A < 3 and od280/od315 >= 4", [1]),
        ("bio1:TMeanY < −2", [0]),
        ("cold: bio1:TMeanY<=0", [0, 1]),
        ("2 < time in care (days) <= 4", [2, 3]),
        ("HLA-A > od280/od315", [3, 4, 5]),
        ("2019 > 7", [0, 1]),
        ("age < 2019", [0, 1, 2, 3, 5]),
        ("cluster == 1.0", [0, 3]),
        ("cluster > 2", [2, 5]),
        ("patient in {p1, 007}", [1, 5]),
        ("smoker # note: treated", [0, 3]),
        ("true", [0, 1, 2, 3, 4, 5]),
    ],
)
def test_a_rule_covers_its_rows_before_and_after_printing(scope, rule, expected):
    assert rows(rule, scope) == expected
    assert rows(resolve_rules([rule], scope).specs[0], scope) == expected


@pytest.mark.parametrize(
    "query",
    [
        "(proline > 700) & ~(hue < 1) | (cultivar == 'class_2')",
        "cultivar in ['class_0', 'class_2'] and not 12 < alcohol <= 13.5",
        "cultivar not in ('class_0',) & `od280/od315_of_diluted_wines` > flavanoids",
        "cultivar != ['class_0', 'class_1'] or ash.isna()",
        "magnesium.isin([88, 101]) | hue.between(0.9, 1.0) & ash.notnull()",
    ],
)
def test_pandas_queries_mean_what_they_do_in_pandas(wine, examples, query):
    expected = pd.read_csv(examples / "wine.csv").query(query, engine="python").index.tolist()
    assert 0 < len(expected) < 178
    assert rows(query, Scope(wine)) == expected


@pytest.mark.parametrize(
    ("rule", "name", "label"),
    [
        ("old men: age > 50 => high risk", "old men", "high risk"),
        ('"a: b": age > 50 ⇒ "c # d"  # a comment', "a: b", "c # d"),
        ("IF age > 50 THEN class = sick", "r1", "sick"),
        ("R7: if (age > 50) then CD4+/CD25 T", "R7", "CD4+/CD25 T"),
    ],
)
def test_names_and_labels(scope, rule, name, label):
    (spec,) = resolve_rules([rule], scope).specs
    assert (spec.name, spec.expression, spec.label) == (name, "age > 50", label)


def test_a_column_wins_over_a_literal_or_a_keyword():
    scope = Scope(as_table([[1, 0, 5, 2], [0, 3, 0, 0]], columns=["false", "not", "in", "missing"]))
    rules = resolve_rules(["false", "not > 1", "in > 1 and missing > 1"], scope)
    assert rules.cover.T.tolist() == [[True, False], [False, True], [True, False]]
    assert [spec.expression for spec in rules.specs] == ["`false`", "`not` > 1", "`in` > 1 and `missing` > 1"]


def test_two_readings_are_refused():
    scope = Scope(as_table([[70, 0], [20, 1]], columns=["age", "age > 60"]))
    with pytest.raises(InputError, match="backticks"):
        rows("age > 60", scope)
    rules = resolve_rules(["`age` > 60", "`age > 60`", "age > 600"], scope)
    assert resolve_rules(rules.specs, scope).cover.T.tolist() == [
        [True, False],
        [False, True],
        [False, False],
    ]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("glucse > 1", "Rule 2: There is no column 'glucse'. Did you mean 'glucose'? See position 1"),
        ("age > 1 and body mas < 3", "Did you mean 'body mass'? See position 13"),
        ("bio1:TMeanZ > 3", "Did you mean 'bio1:TMeanY'?"),
        ("age > glucse", "Did you mean 'glucose'?"),
        ("age > > 1", "expected a value, not '>'. See position 7"),
        ("(age > 1", "ends where ')' should follow"),
        ("age > 1 and", "ends where a condition should follow"),
        ("", "ends where a condition should follow"),
        ('sex == "F', "never closed. See position 8"),
        ("age > 1,5", "Write decimals with a point"),
        ("age + glucose > 1", "no arithmetic"),
        ("age => 60", "cannot stand alone"),
        ("sex > 3", "holds text"),
        ('age == "old"', "holds numbers"),
        ("age == NA", "is missing"),
        ("age < 1e999", "not a finite number"),
        ("age == sex", "one holds text"),
        ("IF smoker THEN a ELSE b", "ELSE"),
        ("smoker [factor=-1]", "factor=2"),
        ("__import__('os').system('true')", "position"),
        (RuleSpec(name="few", rows=[6]), "Rule 2 ('few'): There is no row at position '6'"),
        (RuleSpec(rows=[-1]), "positions run from 0 to 5"),
        (RuleSpec(rows=["p11"]), "Did you mean 'p1'?"),
        (RuleSpec(queries=["smoker", "agee > 1"]), "Rule 2: Query 2: There is no column"),
        (RuleSpec(expression="smoker", factor=0), "Rule 1 has no factor"),
    ],
)
def test_refusals_name_the_cause_and_the_place(scope, rule, message):
    with pytest.raises(InputError, match=re.escape(message)):
        resolve_rules(["age > 1", rule], scope)


@pytest.mark.parametrize(
    ("rules", "limit"),
    [
        (["smoker"] * 10_001, "MAX_RULES"),
        (["smoker or " * 20_000 + "smoker"], "MAX_RULE_LENGTH"),
        (["age>1&" * 16_000 + "age>1"], "MAX_RULE_LENGTH"),
        (["(" * 40_000 + "smoker" + ")" * 40_000], "MAX_RULE_DEPTH"),
        (["!(smoker&" * 40 + "smoker" + ")" * 40], "MAX_RULE_DEPTH"),
    ],
)
def test_limits(scope, rules, limit):
    with pytest.raises(LimitError, match=limit):
        resolve_rules(rules, scope)


def test_long_and_deep_rules_do_not_exhaust_the_stack(scope):
    assert rows("not " * 20_001 + "smoker", scope) == [1, 4, 5]
    assert rows(" or ".join(f"age == {age}" for age in range(41, 4_000)), scope) == [1, 2, 5]
    with pytest.raises(LimitError):
        resolve_rules(["!(smoker&" * 3_000 + "smoker" + ")" * 3_000], scope, Limits(max_rule_depth=10**6))


def test_warnings(scope):
    rules = resolve_rules(["a: age > 100", "a: site != 'New Yrok'", "r4: smoker", "treated"], scope)
    assert [spec.name for spec in rules.specs] == ["a", "a_2", "r4", "r4_4"]
    assert rules.supports.tolist() == [0, 6, 2, 2]
    assert rules.warnings == [
        "Several rules are named 'a'; the later ones got a number.",
        "Rule 'a_2' tests for 'New Yrok', which column 'site' never holds. Did you mean 'New York'?",
        "Rule 'a' covers no rows.",
    ]


def test_a_file_keeps_every_form(scope, patients):
    specs = [
        RuleSpec(expression="age > 50", name='odd: "name"\n', label="a => b [1]", quality=1 / 3, factor=0),
        RuleSpec(queries=["smoker or treated", "age < 50"], name="pair", quality=-1e-30, factor=2),
        RuleSpec(rows=[0, "007"], name="by hand", label="x", factor=1),
        RuleSpec(rows=[], name="rows", factor=1),
    ]
    rules = resolve_rules(specs, scope)
    assert rules.specs == specs
    assert [np.flatnonzero(cover).tolist() for cover in rules.cover.T] == [[1, 2, 5], [0, 3], [0, 5], []]
    assert (rules.coverage, rules.columns) == (5 / 6, ["age", "smoker", "treated"])
    assert import_rules(rules.to_text().encode(), [patients]).specs == specs


def test_a_row_list_may_be_longer_than_an_expression():
    table = as_table(np.ones((30_000, 1)))
    text = resolve_rules([RuleSpec(rows=list(range(30_000)))], Scope(table)).to_text()
    assert import_rules(text.encode(), [table]).coverage == 1


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (["age > 30 and age > 50 and age <= 70 and age < 90"], "50 < age <= 70"),
        (["age > 50", "age > 65", "age > 100"], "age > 50"),
        (["sex == F and age <= 30", "sex == F and 30 < age <= 70"], 'sex == "F" and age <= 70'),
        (["age > 50 and HLA-A <= 1", "age > 50 and HLA-A > 1"], "age > 50"),
        (
            ["HLA-A < 4 and glucose <= 99", "HLA-A < 4 and glucose > 99"],
            "`HLA-A` < 4 and glucose is not missing",
        ),
        (["age < 60", "age > 60"], "age > 60 or age < 60"),
        (["smoker", RuleSpec(name="mine", rows=[1, 2, 4])], "smoker or mine (3 listed rows)"),
    ],
)
def test_descriptions_are_short(scope, rules, expected):
    description = resolve_rules(rules, scope).describe(range(len(rules)))
    assert sorted(description.split(" or ")) == sorted(expected.split(" or "))


def test_label_columns_overlap(scope):
    rules = label_rules(["smoker", "treated", "sex"], scope)
    assert [spec.name for spec in rules.specs] == ["smoker", "treated", "sex=F", "sex=M"]
    assert [np.flatnonzero(cover).tolist() for cover in rules.cover.T] == [[0, 3], [0, 2], [0, 2, 5], [1, 4]]
    with pytest.raises(InputError, match="fractions"):
        label_rules(["body mass"], scope)


def test_the_example_rules(wine, examples):
    rules = import_rules((examples / "wine.rules").read_bytes(), [wine])
    assert rules.coverage > 0.95
    assert not rules.warnings
    for spec, cover in zip(rules.specs, rules.cover.T, strict=True):
        assert (wine.column("cultivar")[cover] == spec.label).mean() > 0.85


def test_the_manuals_rules_file(wine, examples):
    manual = (examples.parent / "docs" / "rules.md").read_text(encoding="utf-8")
    rules = import_rules(manual.split("### A rules file")[1].split("```")[1].encode(), [wine])
    assert [spec.label for spec in rules.specs] == ["class_1", "class_0", None, "odd"]
    assert rules.supports.all()


@pytest.mark.parametrize("name", ["wine", "abalone", "sports", "news4", "golub", "pbmc"])
def test_the_cases_give_their_supports(reference, name):
    case = json.loads((reference / "cases" / f"{name}.json").read_text())
    scope = Scope(read_path(reference / case["data"]))
    rules = resolve_rules([rule["expression"] for rule in case["rules"]], scope)
    assert rules.supports.tolist() == [rule["support"] for rule in case["rules"]]


def test_importing_loads_nothing_heavy():
    code = "import sys, rulenmf.rules; sys.exit(bool({'sklearn', 'numba'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
