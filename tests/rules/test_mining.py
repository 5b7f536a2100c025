import json
import re
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import chi2_contingency

from rulenmf.errors import InputError
from rulenmf.options import MineOptions, MiningKind
from rulenmf.rules import Scope, check_mining, import_rules, mine_rules, resolve_rules
from rulenmf.rules.mining.tidying import shortest_between
from rulenmf.tables import Table, as_table, read_path

KINDS = get_args(MiningKind)


def mined(table, kind, k, *, target="cultivar", exclude=(), others=(), check=None, **options):
    columns = [name for name in table.columns if name != target and name not in exclude]
    options = MineOptions(
        kind=kind, target=target if kind in ("supervised", "subgroups") else None, **options
    )
    return mine_rules(
        options, Scope(table, others), columns=columns, hidden=[target], k=k, seed=0, check=check
    )


def likeness(first, second):
    both = first.T.astype(int) @ second
    return both / (first.sum(axis=0)[:, None] + second.sum(axis=0) - both)


def n_conditions(text):
    return len(re.findall(r" (?:[<>]=?|[=!]=) ", text))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [1, 3, 20])
def test_mined_rules_are_short_distinct_and_cover_the_rows(wine, kind, k):
    rules = mined(wine, kind, k)
    assert len(rules) >= k
    assert rules.coverage >= 0.95
    assert max(n_conditions(rules.text(at)) for at in range(len(rules))) <= 4
    assert (likeness(rules.cover, rules.cover) - np.eye(len(rules))).max() < 0.85
    assert "cultivar" not in rules.columns
    assert np.array_equal(import_rules(rules.to_text().encode(), [wine]).cover, rules.cover)
    assert mined(wine, kind, k).specs == rules.specs


@pytest.mark.parametrize("kind", ["supervised", "subgroups"])
def test_qualities_equal_a_direct_recomputation(wine, kind):
    rules = mined(wine, kind, {"class_0": 1, "class_1": 5, "class_2": 2})
    assert sum(spec.label == "class_1" for spec in rules.specs) >= 5
    for spec, cover in zip(rules.specs, rules.cover.T, strict=True):
        right = wine.column("cultivar") == spec.label
        chi_squared = chi2_contingency(pd.crosstab(cover, right), correction=False).statistic
        assert spec.quality == pytest.approx(right[cover].mean() if kind == "supervised" else chi_squared)
        assert right[cover].mean() > right.mean()


def test_redescriptions_keep_to_their_sides(wine):
    left = ["alcohol", "proline", "hue"]
    rules = mined(wine, "redescriptions", 4, left=left)
    for spec in rules.specs:
        first, second = (resolve_rules([query], Scope(wine)) for query in spec.queries)
        assert set(first.columns) <= set(left)
        assert set(second.columns).isdisjoint(left)
        assert spec.quality == pytest.approx(likeness(first.cover, second.cover).item())
    assert np.median([spec.quality for spec in rules.specs]) > 0.6


def test_redescriptions_of_two_datasets_ignore_row_order(wine):
    ids = [f"w{at}" for at in range(178)]
    main = as_table(wine.numbers[:, :6], columns=wine.columns[:6], row_ids=ids)
    other = as_table(wine.numbers[:, 6:], columns=wine.columns[6:13], row_ids=ids)
    rules = mined(main, "redescriptions", 3, others=[other])
    assert set(resolve_rules([spec.queries[1] for spec in rules.specs], rules.scope).columns) <= set(
        other.columns
    )
    assert mined(main, "redescriptions", 3, others=[other.take(np.arange(178)[::-1])]).specs == rules.specs


def test_no_threshold_could_lose_a_digit(wine):
    rules = mined(wine, "supervised", 6)
    for spec, cover in zip(rules.specs, rules.cover.T, strict=True):
        for number in re.finditer(r"(?<![\w/])\d+\.(\d+)", spec.expression):
            step = 10.0 ** (1 - len(number[1]))
            rounder = np.floor(float(number[0]) / step) * step + np.array([0, step])
            before, after = spec.expression[: number.start()], spec.expression[number.end() :]
            changed = resolve_rules([f"{before}{value:.10g}{after}" for value in rounder], rules.scope)
            assert (changed.cover != cover[:, None]).any(axis=0).all()


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [
        (750, 760, 750),
        (731, 790, 760),
        (0.2449, 0.251, 0.25),
        (-3, 0.5, 0),
        (-2.8, -2, -2.4),
        (-0.6, 0, -0.3),
        (8.5, 12, 10),
    ],
)
def test_shortest_between(low, high, expected):
    assert shortest_between(low, high) == expected


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2, unique=True))
def test_a_threshold_lies_in_its_gap(ends):
    low, high = sorted(ends)
    assert low <= shortest_between(low, high) < high


@pytest.mark.parametrize("form", ["dense", "sparse", "missing", "tiny", "huge"])
def test_descriptive_rules_find_planted_groups(form):
    rng = np.random.default_rng(0)
    groups = rng.integers(6, size=6_000 if form == "dense" else 600)
    own = np.repeat(np.eye(6), 10, axis=1)[groups]
    values = rng.poisson(0.02 + 1.5 * own).astype(float) if form == "sparse" else rng.gamma(9, 1 + 4 * own)
    values[rng.random(values.shape) < 0.1 * (form == "missing")] = np.nan
    values *= {"tiny": 1e-200, "huge": 1e200}.get(form, 1)
    rules = mined(as_table(sparse.csr_array(values) if form == "sparse" else values), "descriptive", 6)
    assert rules.coverage >= 0.95
    assert likeness(rules.cover, np.eye(6, dtype=bool)[groups]).max(axis=0).min() > (
        0.7 if form == "sparse" else 0.8
    )


def test_text_columns_and_missing_targets():
    rng = np.random.default_rng(0)
    site = rng.choice(["New York", "b", "c"], 200)
    sick = np.where(rng.random(200) < 0.2, np.nan, site == "New York")
    table = as_table(pd.DataFrame({"x": rng.random(200), "site": site, "sick": sick}))
    rules = mined(table, "supervised", 2, target="sick")
    found = {(spec.expression, spec.label, spec.quality) for spec in rules.specs}
    assert found == {('site == "New York"', "1", 1), ('site != "New York"', "0", 1)}


def test_a_measured_target_is_cut_into_classes(wine):
    rules = mined(wine, "supervised", 3, target="proline")
    assert {spec.label for spec in rules.specs} == {"low", "middle", "high"}
    assert "cut into the classes" in rules.warnings[0]


def test_options_are_kept(wine):
    rules = mined(wine, "supervised", 4, max_conditions=1, min_support=40)
    assert {n_conditions(spec.expression) for spec in rules.specs} == {1}
    assert rules.supports.min() >= 40


def test_columns_left_out_are_not_read_through_another_table(wine):
    rules = mined(wine, "supervised", 3, exclude=["proline"], others=[replace(wine, name="copy")])
    assert not [name for name in rules.columns if "proline" in name or "cultivar" in name]


@pytest.mark.parametrize("kind", KINDS)
def test_degenerate_tables_give_rules_or_a_refusal(kind):
    rng = np.random.default_rng(0)
    for shape, k in [((1, 2), 1), ((2, 1), 2), ((4, 3), 9), ((12, 2), 3)]:
        for values in (np.zeros(shape), np.full(shape, np.nan), rng.choice([0, 2.0**62, np.nan], shape)):
            labels = np.array(["a", "b"] * 6, object)[: shape[0]]
            table = Table([*"xyz"[: shape[1]], "cultivar"], values, {"cultivar": labels})
            try:
                supports = mined(table, kind, k).supports
            except InputError:
                continue
            assert 0 < supports.min() <= supports.max() < shape[0]


def test_mining_can_be_cancelled(wine):
    def cancel():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mined(wine, "descriptive", 3, check=cancel)


@pytest.mark.parametrize(
    ("options", "k", "message"),
    [
        ({"kind": "supervised"}, 2, "needs a target"),
        ({"target": "cultivar"}, 2, "takes none"),
        ({"kind": "subgroups", "target": "cultivr"}, 2, "Did you mean 'cultivar'"),
        ({}, {"a": 1}, "no labels"),
        ({"kind": "supervised", "target": "cultivar"}, {"class0": 1}, "no label 'class0'"),
        ({"kind": "supervised", "target": "cultivar"}, {"class_0": 1}, "none for 'class_1'"),
        ({"kind": "redescriptions", "left": ["hue"], "right": ["hue"]}, 2, "must differ"),
        ({"kind": "redescriptions", "right": ["hew"]}, 2, "mine.right: There is no column"),
        ({"left": ["hue"]}, 2, "for the kind redescriptions"),
        ({"min_support": 178}, 2, "below the number of rows"),
    ],
)
def test_refusals_at_submit(wine, options, k, message):
    with pytest.raises(InputError, match=message):
        check_mining(MineOptions(**options), Scope(wine), k)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("wine", "class"),
        ("abalone", "rings"),
        ("sports", "Label"),
        ("news4", "group_label"),
        ("golub", "label"),
        ("pbmc", "bulk_labels"),
    ],
)
def test_the_cases_are_covered(reference, name, target):
    case = json.loads((reference / "cases" / f"{name}.json").read_text())
    table = read_path(reference / case["data"])
    for kind in ("descriptive", "supervised"):
        rules = mined(table, kind, case["k"], target=target, exclude=case["exclude"])
        assert rules.coverage >= 0.95
        assert len(rules) >= case["k"]
