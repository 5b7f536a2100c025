from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.rules import Scope, import_rules, resolve_rules
from rulenmf.tables import as_table, read_path


def table(name, ids=None, **columns):
    return replace(as_table(pd.DataFrame(columns), row_ids=ids), name=name)


MAIN = table("main.csv", ["a", "b", "c"], x=[1, 2, 3])


def test_rows_are_joined_by_id_and_unmatched_ids_reported():
    rules = resolve_rules(
        ["y > 0", "y is missing"], Scope(MAIN, [table("lab", ["z", "c", "a"], y=[1, 1, 0])])
    )
    assert rules.cover.T.tolist() == [[False, False, True], [False, True, False]]
    assert [warning[-5:] for warning in rules.warnings] == [" 'b'.", " 'z'."]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (table("lab", ["q", "r", "s"], y=[1, 2, 3]), "share no row id"),
        (table("lab", y=[1, 2]), "lengths differ"),
    ],
)
def test_a_table_that_cannot_be_joined_matters_only_when_read(other, message):
    scope = Scope(MAIN, [other])
    assert not resolve_rules(["x > 1"], scope).warnings
    with pytest.raises(InputError, match=message):
        resolve_rules(["y > 1"], scope)


def test_joining_by_position():
    other = table("lab", y=[5, 0, 5])
    rules = resolve_rules(["y > 1"], Scope(table("main", x=[1, 2, 3]), [other]))
    assert (rules.cover[:, 0].tolist(), rules.warnings) == ([True, False, True], [])
    assert "by position" in resolve_rules(["y > 1"], Scope(MAIN, [other])).warnings[0]


def test_a_plain_column_named_like_the_id_column_joins():
    main = replace(table("main", ["7", "8", "9"], x=[1, 2, 3]), id_column="case")
    assert Scope(main, [table("lab", case=[9, 7, 8], y=[3, 1, 2])]).column("y").tolist() == [1, 2, 3]


def test_the_main_table_wins_a_shared_name():
    scope = Scope(MAIN, [table("lab.csv", ["c", "b", "a"], x=[1, 2, 3])])
    rules = resolve_rules(["x > 2", "lab.csv.x > 2", "lab.x > 2", "main.x > 2"], scope)
    assert rules.cover.argmax(axis=0).tolist() == [2, 0, 0, 2]
    assert "write 'lab.csv.x'" in rules.warnings[0]
    assert not resolve_rules(["x > 2"], Scope(MAIN, [table("lab", ["c", "b", "a"], x=[3, 2, 1])])).warnings


def test_other_tables_follow_a_subset_of_rows():
    others = [table("one", ["c", "b", "a"], y=[30, 20, 10]), table("two", z=[4, 5, 6])]
    scope = Scope(MAIN, others).take(np.array([2, 0]))
    assert [scope.column(name).tolist() for name in "xyz"] == [[3, 1], [30, 10], [6, 4]]


def test_the_order_of_the_second_table_does_not_matter(reference):
    first, second = (read_path(reference / "data" / f"world_{side}.arff") for side in (1, 2))
    shuffled = second.take(np.random.default_rng(0).permutation(second.n_rows))
    data = (reference / "rules" / "clusrm_world.rr").read_bytes()
    straight, mixed = (import_rules(data, [first, other]) for other in (second, shuffled))
    assert straight.cover.any()
    assert np.array_equal(straight.cover, mixed.cover)
