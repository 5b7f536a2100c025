from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.rules import Scope, import_rules, resolve_rules
from rulenmf.tables import as_table, join, match_sheets, read_path
from tests.tables.helpers import read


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


def samples(ids):
    return table("counts", ids.split(), x=range(len(ids.split())))


@pytest.mark.parametrize(
    ("ids", "sheet"),
    [
        ("a b c", "arm,age,sample\nx,3,c\ny,1,a\nx,2,b"),
        ("a b c", "patient,age,sample\np,3,c\nq,1,a\nr,2,b"),
        ("a b c", ",age,sample\n1,3,c\n2,1,a\n3,2,b"),
        ("1 2 3", ",age,sample\n1,3,3\n2,1,1\n3,2,2"),
        ("11 12 13", "age,tube\n3,13\n1,11\n2,12"),
        ("a b c", "sample,age\nc,3\na,1\nc,3\nb,2\nz,8\nz,9"),
        ("a b c", "sample,control,age\nc,a,3\na,b,1\nb,c,2"),
    ],
)
def test_the_ids_are_found_in_any_column(ids, sheet):
    assert Scope(samples(ids), [read(sheet)]).column("age").tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "main",
    ["x,sample\n1,a\n2,b\n3,c", ",sample,x\n1,a,1\n2,b,2\n3,c,3", "visit,donor,x\nu,a,1\nv,b,2\nw,c,3"],
)
@pytest.mark.parametrize("sheet", ["age,name\n3,c\n1,a\n2,b", ",name,age\n1,c,3\n2,a,1\n3,b,2"])
def test_the_tables_ids_need_not_be_its_first_column_either(main, sheet):
    assert Scope(read(main), [read(sheet)]).column("age").tolist() == [1, 2, 3]


def test_shared_categories_are_no_ids():
    assert join(read("x,arm\n1,a\n2,b\n3,a"), read("y,arm\n1,b\n2,a\n3,a")).rows is None


@pytest.mark.parametrize(
    ("ours", "theirs", "difference"),
    [
        ("s1 s2 S3", "S1 S2 S3", "letter case"),
        ("X10.a X10.b ok", "10-a 10/b ok", "R's"),
        ("001 002 010", "1 2 10", "leading zeros"),
        ("X1 X2 X10", "1 2 10", "R's"),
        ("X10.A X10.B b.C", "10-a 10-b B-c", "letter case"),
        ("/d/S1.sorted.bam /e/S10.sorted.bam C:\\S1.2.bam", "S1 S10 S1.2", "file endings"),
        ("A_1Aligned.sortedByCoord.out.bam B_1_Aligned.out.bam C_1.bam", "A_1 B_1 C_1", "file endings"),
        ("q/a/quant.sf q/b/quant.sf q/c/quant.sf", "a b c", "file endings"),
        ("a_1.hg38.bam b_1.hg38.bam c_1.hg38.bam", "a_1 b_1 c_1", "file endings"),
        ("X.data.a.1.bam X.data.b.1.bam X.data.c.2.bam", "a-1 b-1 c-2", "file endings"),
        ("a_S1_L001_R1_001.fastq.gz b_S2_L001_R1_001.fastq.gz c.fq", "a.bam b.bam c.bam", "file endings"),
    ],
)
def test_ids_that_tools_respelled(ours, theirs, difference):
    backward = " ".join(reversed(theirs.split()))
    for rows, match in (join(samples(ours), samples(backward)), join(samples(backward), samples(ours))):
        assert rows.tolist() == [2, 1, 0]
        assert difference in match.warnings[0]


@pytest.mark.parametrize(
    ("ids", "sheet", "message"),
    [
        ("a.1 b.1", "id,age\na-1,1\na+1,2\nb-1,3", "ambiguous: 'a.1' could be 'a-1', 'a\\+1'"),
        ("x/a.bam y/a.bam x/b.bam", "id,age\na,1\nb,2", "'x/a.bam', 'y/a.bam' could be 'a'"),
        ("a b", "age,tumour,normal\n1,a,b\n2,b,a", "ambiguous.*'tumour'.*'normal'"),
        ("a b", "id,age\na,1\nb,2\na,3", "'a' repeats, in rows 1 and 3.*'age'"),
        ("a b", "age,sample\n1,p\n2,q", "share no row id"),
        ("S1_2.bam S2_3.bam", "id,age\nS1,1\nS2,2", "share no row id"),
    ],
)
def test_doubtful_matches_are_refused(ids, sheet, message):
    with pytest.raises(InputError, match=message):
        join(samples(ids), read(sheet))


def test_how_each_sheet_matched():
    good, bad = match_sheets(samples("a b c"), [read("age,name\n1,B\n2,c\n3,z"), read("id,y\nq,1")])
    assert (good.by, good.column, good.differences) == ("id", "name", ["letter case"])
    assert (good.n_matched, good.unmatched, good.unused) == (2, ["a"], ["z"])
    assert (bad.by, "share no row id" in bad.error) == (None, True)


def test_a_subset_keeps_its_partners():
    scope = Scope(samples("a A b"), [read("id,age\nb,3\nA,2")]).take(np.array([0, 2]))
    np.testing.assert_array_equal(scope.column("age"), [np.nan, 3])
