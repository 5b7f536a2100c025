"""What is not a measurement stays out of the matrix, whichever way the table is turned."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from rulenmf.errors import InputError
from rulenmf.tables import LEFT_OUT_REASONS, oriented
from rulenmf.tables.formats import delimited
from tests.tables.helpers import content, measured, read, warned, written

SAMPLES = ["s1", "s2", "s3"]
COUNTS = {"A": [1, 2, 3], "B": [4, 5, 6], "C": [7, 8, 0]}
SHEET = read("id,arm\ns3,a\ns1,b\ns2,a\n")


@pytest.fixture(params=["csv", "large csv", "parquet", "by the sheet"])
def turned(request, monkeypatch):
    """Each way in which a file with features in rows becomes a table with samples in rows."""
    if request.param == "large csv":
        monkeypatch.setattr(delimited, "HEAD_BYTES", 20)

    def turn(text, **options):
        if request.param == "by the sheet":
            return oriented(read(text, **options), [SHEET])
        data = written(pd.read_csv(io.StringIO(text)).to_parquet) if request.param == "parquet" else text
        return read(data, transpose=True, **options)

    return turn


def gene_table(before=(), after=(), names="ABC", corner="gene"):
    frame = pd.DataFrame(COUNTS, SAMPLES).T.reset_index(drop=True)
    sides = (pd.DataFrame({corner: list(names), **dict(before)}), frame, pd.DataFrame(dict(after)))
    return pd.concat(sides, axis=1).to_csv(index=False)


@pytest.mark.parametrize(
    "notes",
    [
        {"Entrez_Gene_Id": [7157, 4609, None]},
        {"NCBI_tax_id": [2, 1239, 976]},
        {"Length": [80, 50, 70], "gc_content": [0.4, 0.5, 0.6]},
        {"Chr": [1, 2, "X"], "Start": [10, 20, 5], "End": [90, 70, 9], "Strand": list("+-+")},
        {"row m/z": [101.5, 230.1, 99.9], "RT": [1.5, 2.5, 3.5]},
        {"baseMean": [2, 5, 5], "log2FoldChange": [-1, 0.5, 2], "padj": [0.1, 0.2, 0.3]},
    ],
    ids=lambda notes: next(iter(notes)),
)
@pytest.mark.parametrize("side", ["before", "after"])
def test_annotation_columns_are_no_samples(turned, notes, side):
    table = turned(gene_table(**{side: notes}))
    assert content(table) == (SAMPLES, COUNTS)
    assert table.left_out == dict.fromkeys(notes, "feature_annotation")
    assert all(warned(table, repr(name)) for name in notes)


def test_any_numbers_before_a_description_are_an_annotation(turned):
    table = turned(gene_table({"tier": [1, 2, 1], "note": ["a b", "c d", "e f"]}))
    assert content(table) == (SAMPLES, COUNTS)


@pytest.mark.parametrize("name", ["Start", "RT", "GC", "Control", "ID_1"])
def test_samples_with_such_names_stay(turned, name):
    assert turned(gene_table({name: [9, 9, 9]})).row_ids == [name, *SAMPLES]


def test_keep_puts_a_column_back(turned):
    assert turned(gene_table({"Length": [8, 5, 7]}), keep=["Length"]).row_ids == ["Length", *SAMPLES]
    with pytest.raises(InputError, match="Did you mean 'Length'"):
        turned(gene_table({"Length": [8, 5, 7]}), keep=["Lenght"])


def test_ids_under_any_name_are_told_by_their_values(turned):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(
        rng.poisson(np.geomspace(100, 9000, 12)[:, None], (12, 4)), columns=["Pool", *SAMPLES]
    )
    counts.insert(0, "ref", rng.choice(90_000, 12, replace=False))
    table = turned(counts.rename(index="g{}".format).to_csv())
    assert (table.row_ids, table.left_out) == (["Pool", *SAMPLES], {"ref": "id"})


def test_mothurs_bookkeeping():
    assert list(read("label,Group,numOtus,Otu1,Otu2\n0.03,a,2,5,6\n0.03,b,2,7,8\n").left_out) == [
        "label",
        "numOtus",
    ]


def test_a_length_is_a_measurement_unless_it_stands_beside_samples():
    assert not read("shell,length,width,mass\na,1,2,3\nb,4,5,6\n").left_out
    assert not read("protein,length,mass,charge,helices\na,1,2,3,4\nb,4,5,6,7\n").left_out
    assert read(gene_table({"Length": [8, 5, 7]}), transpose=False).left_out == {
        "Length": "feature_annotation"
    }


@pytest.mark.parametrize("corner", ["gene", "Geneid", "ENTREZID", "taxid"])
def test_numeric_ids_name_the_features(turned, corner):
    table = turned(gene_table(names=[7157, 4609, 1], corner=corner))
    assert measured(table) == (SAMPLES, dict(zip(["7157", "4609", "1"], COUNTS.values(), strict=True)))


def test_row_numbers_do_not_name_the_features(turned):
    assert content(turned(gene_table({"gene": list("ABC")}, names="123", corner=""))) == (SAMPLES, COUNTS)


@pytest.mark.parametrize("column", ["gene_name", "SYMBOL", "Description"])
def test_ids_stay_the_names_and_symbols_are_shown(turned, column):
    ids = ["ENSG00000000001", "ENSG00000000002", "ENSG00000000003"]
    table = turned(gene_table({column: ["TP53", "MYC", None]}, names=ids, corner="gene_id"))
    assert (table.columns, table.symbols) == (ids, {ids[0]: "TP53", ids[1]: "MYC"})


def test_an_otu_is_shown_as_its_taxon(turned):
    lineages = ["k__Bacteria; g__Blautia; s__", "k__Bacteria; g__", "k__Archaea"]
    table = turned(gene_table(after={"taxonomy": lineages}, corner="OTU ID"))
    assert table.symbols == {"A": "g__Blautia", "B": "k__Bacteria", "C": "k__Archaea"}


@pytest.mark.parametrize(
    ("first", "others", "names"),
    [
        (["C>A", "C>A", "C>T"], {"context": ["ACA", "ACG", "ACA"]}, ["A[C>A]A", "A[C>A]G", "A[C>T]A"]),
        (["AKT", "AKT", "ERK"], {"site": ["S1", "T2", "S1"]}, ["AKT_S1", "AKT_T2", "ERK_S1"]),
    ],
)
def test_two_columns_name_a_feature(turned, first, others, names):
    assert content(turned(gene_table(others, names=first, corner="what")))[1].keys() == set(names)


@pytest.mark.parametrize("name", ["__no_feature", "N_unmapped", "X__ambiguous", "UNMAPPED", "Unassigned"])
def test_unassigned_reads(turned, name):
    text = gene_table() + f"{name},90,80,70\n"
    table = turned(text)
    assert (measured(table), table.left_out) == ((SAMPLES, COUNTS), {name: "unassigned"})
    assert warned(table, name)
    assert name in measured(turned(text, keep=[name]))[1]
    assert read(text, transpose=False).row_ids == list("ABC")


def test_unassigned_reads_below_repeated_names(turned):
    assert list(measured(turned(gene_table(names="ABA") + "__no_feature,9,9,9\n"))[1]) == ["A", "B", "A-1"]


def test_a_category_called_unassigned_is_kept():
    assert read("kind,a\nT,1\nT,2\nB,3\nB,4\nUnassigned,5\n").n_rows == 5


def test_totals_on_both_sides(turned):
    table = turned(gene_table(after={"Total": [6, 15, 15]}) + "Total,12,15,9,36\n")
    assert measured(table) == (SAMPLES, COUNTS)
    assert not read("a,b,total\n1,2,9\n3,4,5\n").left_out


def profile(clades):
    return "clade_name,s1,s2,s3\n" + "".join(f"{name},{x},{x},{x}\n" for name, x in clades.items())


CLADES = {
    "k__B": 100,
    "k__B|p__F": 70,
    "k__B|p__X": 30,
    "k__B|p__F|g__L": 70,
    "k__B|p__F|g__L|s__a": 50,
    "k__B|p__F|g__L|s__b": 20,
    "k__B|p__F|g__L|s__a|t__1": 50,
}


@pytest.mark.parametrize(
    ("rank", "kept"),
    [(None, [2, 4, 5]), ("Genus", [2, 3]), ("p", [1, 2]), ("strain", [2, 5, 6]), ("all", range(7))],
)
@pytest.mark.parametrize("separator", ["|", ";", "; ", "."])
def test_each_read_counts_at_one_rank(turned, rank, kept, separator):
    clades = {name.replace("|", separator): share for name, share in CLADES.items()}
    table = turned(profile(clades), rank=rank, delimiter="comma")
    assert list(measured(table)[1]) == [list(clades)[at] for at in kept]
    assert warned(table, "`rank`") == (rank != "all")


def test_ranks_in_the_columns_and_without_prefixes():
    table = read("id,Bac,Bac|Fir,Bac|Act,age\na,9,4,5,30\nb,3,1,2,40\n")
    assert table.left_out == {"Bac": "rank"}


def test_an_unknown_rank_lists_the_known():
    with pytest.raises(InputError, match="'phylum', 'genus'"):
        read(profile(CLADES), rank="family")
    assert warned(read(gene_table(), rank="genus"), "`rank` does not apply")


def test_reads_that_fit_no_child_are_measurements(turned):
    assert not turned(
        profile({"k__B;p__F": 3, "k__B;p__F;g__L": 50, "k__B;p__F;g__M": 9}), delimiter="comma"
    ).left_out


def test_pathways_count_once_though_listed_by_species(turned):
    table = turned(profile({"PWY-1": 9, "PWY-1|g__L.s__a": 7, "PWY-1|unclassified": 3, "PWY-2": 4}))
    assert list(measured(table)[1]) == ["PWY-1", "PWY-2"]


def test_ranks_given_in_a_column(turned):
    table = turned(gene_table({"rank": ["G", "S", "S"]}, corner="name"))
    assert list(measured(table)[1]) == ["B", "C"]


def ten_x(*types):
    return {
        "matrix.mtx": written(lambda file: mmwrite(file, sparse.coo_array(np.array([*COUNTS.values()])))),
        "features.tsv": "".join(
            f"E{name}\t{name}\t{kind}\n" for name, kind in zip("ABC", types, strict=True)
        ),
        "barcodes.tsv": "\n".join(SAMPLES),
    }


@pytest.mark.parametrize(
    ("wanted", "names"),
    [(None, "B"), ("antibody capture", "A"), ("Peaks, Gene Expression", "BC"), ("all", "ABC")],
)
def test_feature_types(wanted, names):
    files = ten_x("Antibody Capture", "Gene Expression", "Peaks")
    expected = (SAMPLES, {name: COUNTS[name] for name in names})
    assert measured(read(files, transpose=True, feature_type=wanted)) == expected
    assert measured(oriented(read(files, feature_type=wanted), [SHEET])) == expected
    assert read(files, transpose=False, feature_type=wanted).row_ids == list(names)


def test_an_unknown_feature_type_lists_the_known():
    with pytest.raises(InputError, match="'Peaks', 'all'"):
        read(ten_x("Peaks", "Peaks", "Peaks"), transpose=True, feature_type="ADT")


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("collected", (20230131, 20221201, 20230228), "date"),
        ("q", (20230131, 20221201, 20230228), "date"),
        ("SampleDate", (45001, 45100.5, 44000), "date"),
        ("visit_day", (45001, 45100, 44000), "date"),
        ("time", (1.7e9, 1.71e9, 1.6e9), "date"),
        ("birth year", (1950, 1984, 1950), "date"),
        ("subject_id", (101, 101, 102), "id"),
        ("patient", (101, 102, 103), "id"),
        ("MRN", (7101, 102, 9103), "id"),
        ("reads", (20230131, 20224501, 20230228), None),
        ("q", (45001, 45100, 44000), None),
        ("time", (3000, 45100, 12), None),
        ("candidate", (45001, 45100, 44000), None),
        ("protein", (12, 3, 40), None),
        ("1007_s_at", (45001, 45100, 44000), None),
        ("NO", (2, 3, 4), None),
    ],
)
def test_dates_and_ids_written_as_numbers(name, cells, reason):
    text = f"a,{name},b\n" + "".join(f"1,{cell},2\n" for cell in cells)
    table = read(text)
    assert (table.left_out.get(name), warned(table, repr(name))) == (reason, bool(reason))
    assert reason is None or reason in LEFT_OUT_REASONS
    assert table.column(name).tolist() == list(cells)
    assert not read(text, keep=[name]).left_out
