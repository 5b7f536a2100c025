import contextlib
import json
import sqlite3
from typing import get_args

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rulenmf.errors import InputError
from rulenmf.options import RuleFormat, RuleSpec
from rulenmf.rules import Scope, import_rules, resolve_rules
from rulenmf.tables import Table
from tests.rules.test_formats import SAMPLES

PIECES = [
    *"ab1 :-/.#()[]{},<>=!&|~'\"`\\\né∧≤",
    *[
        " and ",
        " or ",
        "not ",
        " in ",
        " is ",
        "missing",
        "true",
        "false",
        "if ",
        " then ",
        "rows",
        "=>",
        "e\u0301",
    ],
]
awkward = st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map("".join)
NUMBERS = [-1.5, 0.0, 1e-12, 0.1 + 0.2, 1.0, 2.0**62]
OPERATORS = ["<", "<=", ">", ">=", "==", "!="]


def in_marks(text, mark):
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


@st.composite
def tables_and_rules(draw):
    """A table with awkward names, and rules over it, each in our language and in SQL."""
    names = draw(st.lists(awkward, min_size=3, max_size=3, unique=True))
    words = draw(st.lists(awkward, min_size=3, max_size=3, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    text = np.array([*words, None], object)[rng.integers(4, size=40)]
    table = Table(names, rng.choice([*NUMBERS, np.nan], (40, 2)), {names[2]: text})
    ours = [in_marks(name, "`") for name in names]
    column, op, word = st.integers(0, 1), st.sampled_from(OPERATORS), st.integers(0, 2)
    number = st.sampled_from(NUMBERS).map(lambda value: (repr(value), f":n{NUMBERS.index(value)}"))
    leaves = st.one_of(
        st.builds(lambda c, o, n: (f"{ours[c]} {o} {n[0]}", f"c{c} {o} {n[1]}"), column, op, number),
        st.builds(lambda o: (f"{ours[0]} {o} {ours[1]}", f"c0 {o} c1"), op),
        st.builds(lambda o, w: (f"{ours[2]} {o} {in_marks(words[w], chr(39))}", f"c2 {o} :w{w}"), op, word),
        st.builds(lambda c: (f"{ours[c]} is missing", f"c{c} is null"), word),
        st.builds(lambda c: (f"{ours[c]} not in (0, 1)", f"c{c} not in (0, 1)"), column),
    )
    forms = ["({}) and ({})", "({}) or ({})", "not ({})", "({}) is not true", "({}) is false"]

    def combined(form, first, second):
        return form.format(first[0], second[0]), form.format(first[1], second[1])

    rule = st.recursive(
        leaves, lambda inner: st.builds(combined, st.sampled_from(forms), inner, inner), max_leaves=6
    )
    values = {f"n{at}": value for at, value in enumerate(NUMBERS)} | {
        f"w{at}": w for at, w in enumerate(words)
    }
    return table, draw(st.lists(rule, min_size=1, max_size=3)), values


@settings(max_examples=200)
@given(tables_and_rules(), awkward, awkward)
def test_rules_agree_with_sql_and_survive_printing(drawn, name, label):
    table, pairs, values = drawn
    scope = Scope(table)
    rules = resolve_rules([RuleSpec(expression=ours, name=name, label=label) for ours, _ in pairs], scope)
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.execute("create table t (c0, c1, c2)")
        database.executemany(
            "insert into t values (?, ?, ?)", zip(*map(table.column, table.columns), strict=True)
        )
        select = ", ".join(f"({sql}) is true" for _, sql in pairs)
        expected = np.array(database.execute(f"select {select} from t", values).fetchall(), bool)
    assert np.array_equal(rules.cover, expected)
    for again in (resolve_rules(rules.specs, scope), import_rules(rules.to_text().encode(), [table])):
        assert again.specs == rules.specs
        assert np.array_equal(again.cover, expected)
    described = resolve_rules([rules.describe(range(len(pairs)))], scope)
    assert np.array_equal(described.cover[:, 0], expected.any(axis=1))


bound = st.builds("x{} {} {}".format, st.integers(0, 1), st.sampled_from(OPERATORS), st.integers(0, 2))


@given(st.lists(st.lists(bound, min_size=1, max_size=3).map(" and ".join), min_size=1, max_size=8))
def test_merged_bounds_keep_exactly_the_rows(expressions):
    grid = np.stack(np.meshgrid(*[[*np.arange(-0.5, 3, 0.5), np.nan]] * 2), axis=-1).reshape(-1, 2)
    scope = Scope(Table(["x0", "x1"], grid))
    rules = resolve_rules(expressions, scope)
    described = resolve_rules([rules.describe(range(len(expressions)))], scope)
    assert np.array_equal(described.cover[:, 0], rules.cover.any(axis=1))


@st.composite
def damaged_files(draw):
    format, text, _ = draw(
        st.sampled_from([*SAMPLES, ("siren", "query_LHS\tquery_RHS\tacc\n1<v0\t! v1={F}\t1\n", [])])
    )
    filler = st.one_of(
        awkward, st.text(max_size=3), st.sampled_from(["", "\t", "1e999", "9" * 400, "\\ud800", "\\u0000"])
    )
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(filler) + text[at + draw(st.sampled_from([0, 1, 5, 40])) :]
    return text.encode(), draw(st.sampled_from([None, format]))


any_file = st.tuples(
    st.binary(max_size=40) | awkward.map(str.encode), st.sampled_from([None, *get_args(RuleFormat)])
)


@settings(max_examples=500)
@given(damaged_files() | any_file, st.booleans())
def test_any_file_gives_storable_rules_or_our_own_error(patients, file, ordered):
    try:
        rules = import_rules(file[0], [patients, patients], format=file[1], ordered=ordered)
    except InputError as error:
        stored = str(error)
    else:
        stored = rules.to_text() + " ".join(rules.warnings)
        json.dumps([spec.model_dump() for spec in rules.specs], allow_nan=False)
        assert np.array_equal(resolve_rules(rules.specs, rules.scope).cover, rules.cover)
    assert b"\0" not in stored.encode()


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from([*PIECES, "age", "sex", "smoker", " > ", "\ud800"]), max_size=10).map("".join)
)
def test_any_expression_gives_a_rule_or_our_own_error(patients, text):
    scope = Scope(patients)
    try:
        rules = resolve_rules([text], scope)
    except InputError as error:
        message = str(error)
    else:
        assert np.array_equal(resolve_rules(rules.specs, scope).cover, rules.cover)
        return
    assert message.startswith("Rule 1")
