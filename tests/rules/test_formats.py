import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor, export_text

from rulenmf.errors import InputError, LimitError
from rulenmf.limits import Limits
from rulenmf.rules import Scope, import_rules, resolve_rules
from rulenmf.tables import as_table, read_path

JRIP = """=== Classifier model (full training set) ===

JRIP rules:
===========

(status = 0<=X<200) and (body mass >= 25) => risk class=bad (high) (1.0/0.0)
(time in care (days) = '(-inf-2.5]') => risk class=fair (2.0/1.0)
(status = food and drink) => risk class=fair (1.0/0.0)
 => risk class=good (2.0/0.0)

Number of Rules : 4

Time taken to build model: 0.02 seconds
"""
PART = """PART decision list
------------------

bio1:TMeanY = '(-2.5--0.5]' AND
status != <0: a: b (0.0)

age > 50 AND
site = New York: old (1.0)

status = 0<=X<200: mid (2.0/1.0)

: rest (3.0)

Number of Rules  : \t4
"""
CLUS = """Redescriptions:

Rules:

W1R: body mass >= 18.5 <= 25.0 AND sex = F OR ( NOT ( HLA-A >= 0.0 <= 4.0  )  )
W2R: site in {A,New York,it's}
JS: 0.75
p-value :3.5E-9
Support intersection: 3
Support union: 4

Covered examples (intersection):
"p0" "p2" "007"
"""
SUBGROUPS = [
    "body mass: [18.5:25[ AND status=='0<=X<200'",
    "NOT glucose>=100 AND NOT site=='it's'",
    "glucose.isnull() OR smoker==True",
    "Dataset",
]
SUBGROUP_ROWS = [[1], [0, 1, 3, 4], [0, 1, 3], [0, 1, 2, 3, 4, 5]]
FRAME = pd.DataFrame(
    {"quality": [0.4, 0.3, 0.2, 0.0], "subgroup": SUBGROUPS, "size_sg": [1, 4, 3, 6], "size_dataset": 6}
)
REPRS = (
    "[(np.float64(0.4), (body mass: [18.5:25[ and status=='0<=X<200')), "
    "(0.3, ((not glucose>=100) and (not site=='it's'))), "
    "(0.2, (glucose.isnull() or smoker==True)), (0.0, True)]"
)
SAMPLES = [
    ("weka", JRIP, [[3], [0, 1], [4]]),
    ("weka", "\n".join(JRIP.splitlines()[5:9]), [[3], [0, 1], [4]]),
    ("weka", PART, [[], [2], [1, 3]]),
    ("weka", "\n".join(PART.splitlines()[3:12]), [[], [2], [1, 3]]),
    ("clus-rm", CLUS, [[0, 2, 5]]),
    ("pysubgroup", FRAME.to_csv(), SUBGROUP_ROWS),
    ("pysubgroup", FRAME.to_csv(sep=";", decimal=",", index=False), SUBGROUP_ROWS),
    ("pysubgroup", f"```csv\n{FRAME.iloc[:, ::-1].rename(columns=str.upper).to_csv()}```\n", SUBGROUP_ROWS),
    ("clus-rm", CLUS.replace("W2R:", "\x1b[32mW2R:\x1b[0m"), [[0, 2, 5]]),
    ("membership", "a,patient\n1e+00,007\n0,p4\n0,p3\n0,p2\n1,p1\n0,p0\n", [[1, 5]]),
    ("pysubgroup", FRAME.to_string(), SUBGROUP_ROWS),
    ("pysubgroup", FRAME.to_string(index=False), SUBGROUP_ROWS),
    ("pysubgroup", FRAME.to_json(orient="records"), SUBGROUP_ROWS),
    ("pysubgroup", "\n".join(SUBGROUPS), SUBGROUP_ROWS),
    ("pysubgroup", "".join(f"0.25:\t{subgroup}\n" for subgroup in SUBGROUPS), SUBGROUP_ROWS),
    ("pysubgroup", "[['quality', 'subgroup', 'size_sg'], [0.1, (smoker==1), np.int64(2)]]", [[0, 3]]),
    ("pysubgroup", REPRS, SUBGROUP_ROWS),
    (
        "sklearn",
        "|--- sex_F <= 0.50\n|   |--- class: 0\n|--- sex_F >  0.50\n|   |--- class: 1\n",
        [[1, 3, 4], [0, 2, 5]],
    ),
    (
        "sklearn",
        "|- age <= inf\n| |- value: [1.5]\n|- age >  inf\n| |- value: [2.5]\n",
        [[0, 1, 2, 3, 5], [4]],
    ),
    ("gmt", "one\thttp://example.org\tp0\t007\t\ntwo\t\tp2\n", [[0, 5], [2]]),
    ("membership", "id,a,b\n007,1,0\np4,0,0\np3,0,1\np2,0,0\np1,1,1\np0,0,0\n", [[1, 5], [1, 3]]),
    (
        "membership",
        "set\tp1\tp0\tp2\tp3\tp4\t007\na\t1\t0\t0\t0\t0\t1\nb\t1\t0\t0\t1\t0\t0\n",
        [[1, 5], [1, 3]],
    ),
    ("json", '["smoker", {"rows": ["p1", 2], "label": 1}]', [[0, 3], [1, 2]]),
    (
        "json",
        '{"k": 2, "rules": [{"expression": "smoker", "queries": null, "support": 2, "factor": 0}]}',
        [[0, 3]],
    ),
    ("rules", "# JRIP rules:\n\nr: age in (25.0)\nsite == 'x: [1:2[' or smoker  # both\n", [[0], [0, 3]]),
]


def row_lists(rules):
    return [np.flatnonzero(cover).tolist() for cover in rules.cover.T]


@pytest.mark.parametrize(("format", "text", "expected"), SAMPLES)
def test_formats_are_detected_and_read(patients, format, text, expected):
    windows = text.replace("\n", "\r\n").encode("utf-16")
    for rules in (import_rules(text.encode(), [patients]), import_rules(windows, [patients], format=format)):
        assert (rules.format, row_lists(rules)) == (format, expected)
        assert not [warning for warning in rules.warnings if not re.search("no rows|never|header", warning)]
    assert row_lists(resolve_rules(rules.specs, Scope(patients))) == expected


def test_the_tools_own_counts(reference):
    for entry in json.loads((reference / "rules" / "expected.json").read_text()):
        tables = [read_path(reference / name) for name in entry["data"]]
        rules = import_rules(
            (reference / entry["file"]).read_bytes(), tables, ordered=entry.get("ordered", False)
        )
        assert rules.format == entry["format"]
        if entry.get("rounded"):
            assert "The likely cause is rounding" in rules.warnings[0]
        else:
            assert (rules.supports.tolist(), rules.warnings) == (entry["counts"], []), entry["file"]


def test_ordered_rules_are_first_match_even_past_missing_values(patients):
    rules = import_rules(PART.encode(), [patients], ordered=True)
    assert row_lists(rules) == [[], [2], [1, 3], [0, 4, 5]]
    assert [(spec.label, spec.quality) for spec in rules.specs] == [
        ("a: b", None),
        ("old", 1),
        ("mid", 0.5),
        ("rest", 1),
    ]
    assert [spec.label for spec in import_rules(JRIP.encode(), [patients]).specs] == [
        "bad (high)",
        "fair",
        "fair",
    ]
    own = import_rules(b"age > 50\nglucose > 0\nrows [0, 3]\nsmoker or sex == M", [patients], ordered=True)
    assert row_lists(own) == [[1, 2, 5], [0, 4], [3], []]


def test_a_long_ordered_list_ends_in_row_lists():
    table = as_table(np.arange(40.0)[:, None])
    text = "".join(f"x0 <= {at}\n" for at in range(40))
    rules = import_rules(text.encode(), [table], ordered=True, limits=Limits(max_rule_length=300))
    assert np.array_equal(rules.cover, np.eye(40))
    assert "lists of rows" in rules.warnings[0]


def test_bins_of_a_discretized_table():
    table = as_table(
        pd.DataFrame({"x": ["'(-inf-2.5]'", "'(2.5-inf)'"], "y": ["(1-2]", "(2-3]"], "z": 1}),
        row_ids=["a", "b"],
    )
    text = b"(x = '(2.5-inf)') => c=a (1.0/0.0)\n(y = '(1-2]') and (z = 'All') => c=b (1.0/0.0)\n"
    assert row_lists(import_rules(text, [table])) == [[1], [0]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("glucose > 95: a (2.67/0.3)\n\n: b (3.33)", "missing values, as in 'glucose'"),
        ("body mass > 20: a (3.0)\n\n: b (1.0)", "that the tool counted 4 rows and this table has 6"),
        ("body mass > 30: a (0.0)\n\n: b (6.0)", "rounding"),
        ("body mass > 27: a (0.0)\n\n: b (6.0)", "that the tool read other values"),
    ],
)
def test_a_wrong_count_names_its_likely_cause(patients, text, cause):
    assert f"The likely cause is {cause}" in import_rules(text.encode(), [patients]).warnings[0]


def test_subgroups_get_chi_squared_and_their_target(patients):
    frame = FRAME[2:3].assign(positives_sg=2, positives_dataset=2)
    frame.insert(2, "target", "T: risk class=='very bad'")
    for text in (frame.to_csv(), frame.to_string()):
        (spec,) = import_rules(text.encode(), [patients]).specs
        assert spec.label == "very bad"
        assert spec.quality == pytest.approx(chi2_contingency([[2, 1], [0, 3]], correction=False).statistic)


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        ("25.0<v0<60.0", "v0<24.9", [0, 1]),
        ("v1={A,New York} & ! v2", "! 18.0<v0<19.0", [4]),
        ("( ! v1=A | 70<v0 ) & v2", "v1=M | 30<v0", [3]),
        ("! site={B,OR}", "[22.0 ≤ body mass ≤ 25.0] ∧ [sex ≠ M]", [2]),
        ("60<age", "[]", [1, 2, 5]),
    ],
)
def test_siren_counts_each_sides_variables(patients, left, right, expected):
    def side(*names):
        frame = pd.DataFrame({"lat": 0.0, **{name: patients.column(name) for name in names}})
        return as_table(frame, row_ids=patients.row_ids)

    tables = [side("age", "site", "smoker"), side("body mass", "sex").take(np.arange(6)[::-1])]
    text = f"rid\tquery_LHS\tquery_RHS\tacc\tlenExx\nr9\t{left}\t{right}\t0.5\t{len(expected)}\n"
    rules = import_rules(text.encode(), tables)
    assert (rules.format, row_lists(rules), rules.warnings) == ("siren", [expected], [])
    assert (rules.specs[0].name, rules.specs[0].quality) == ("r9", 0.5)


def test_siren_sides_that_share_names_stay_apart():
    left, right = (
        replace(as_table(values), name=name) for name, values in [("L", [[1], [2]]), ("R", [[2], [1]])]
    )
    rules = import_rules(b"v0<1\t2<v0\t1.0\n", [left, right])
    assert row_lists(rules) == row_lists(resolve_rules(rules.specs, Scope(right, [left]))) == [[0]]


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("options", [{"show_weights": True}, {"spacing": 1}, {"max_depth": 1}, None])
def test_tree_leaves_are_the_trees_own(wine, named, options):
    X, names = wine.numbers, list(wine.numeric_columns)
    if options is None:
        tree = DecisionTreeRegressor(max_depth=3, random_state=0).fit(X, X[:, 0] * X[:, 1])
    else:
        tree = DecisionTreeClassifier(random_state=0).fit(X, wine.column("cultivar"))
    text = export_text(tree, feature_names=names if named else None, decimals=6, **(options or {}))
    rules = import_rules(text.encode(), [wine])
    nodes = {tuple(column) for column in tree.decision_path(X).toarray().T.astype(bool)}
    assert all(tuple(cover) in nodes for cover in rules.cover.T)
    assert (rules.cover.sum(axis=1) == 1).all()
    assert any("truncated" in warning for warning in rules.warnings) == (options == {"max_depth": 1})
    for spec, cover in zip(rules.specs, rules.cover.T, strict=True):
        assert spec.label is None or set(tree.predict(X[cover])) == {spec.label}


def test_rounded_thresholds_without_counts_are_pointed_out():
    X = np.array([[0.101], [0.103], [0.2]])
    text = export_text(DecisionTreeClassifier().fit(X, [0, 1, 1]), feature_names=["x0"])
    assert "2 rows lie so near" in import_rules(text.encode(), [as_table(X)]).warnings[0]


def test_gmt_reports_ids_that_the_table_lacks(patients):
    rules = import_rules(b"set\tna\tp0\tstranger\n", [patients])
    assert row_lists(rules) == [[0]]
    assert "'stranger'" in rules.warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no rules"),
        ("# two\nsmoker\n\nage >\n", "Rule 2, line 4: Syntax error"),
        ("smoker\nrows [9]", "Rule 2, line 2: There is no row at position"),
        (
            JRIP.replace("body mass", "body mas"),
            "Rule 1, line 6: There is no column 'body mas'. Did you mean",
        ),
        (PART[: PART.index("site")], "line 7 is cut off"),
        ("|--- age <= 3\n|   |--- class: 0\n|--- age >  3\n", "cut off after line 3"),
        ("|--- age <= 3\n|--- age >  3\n|   |--- class: 0\n", "a line may be lost"),
        ("|--- feature_40 <= 3\n|   |--- class: 0\n", "There is no feature_40"),
        ("query_LHS\tquery_RHS\nv0<1\tv1<2\n", "give both datasets"),
        ("  quality  subgroup\n0  0.1  age>=58 AND gluc...\n", "to_csv()"),
        ("set\tna\tage\tglucose\n", "transpose"),
        ("id,a\np0,1\np1,0\np2,7\np3,0\n", "Column 'a' holds '7'"),
        ('["smoker", {"expression": "smoker", "factor": "x"}]', "Rule 2: factor:"),
        ('{"rules": [{"name": "a", "expression": null, "support": 3}]}', "list of rows"),
        ('["smoker",]', "broken at line 1"),
    ],
)
def test_refusals(patients, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        import_rules(text.encode(), [patients])


def test_importers_keep_to_the_limits(patients):
    with pytest.raises(LimitError, match="MAX_RULES"):
        import_rules(JRIP.encode(), [patients], limits=Limits(max_rules=2))
    with pytest.raises(LimitError, match="MAX_RULE_DEPTH"):
        import_rules(("W1R: " + "NOT ( " * 9_000 + "\nW2R: smoker").encode(), [patients])
