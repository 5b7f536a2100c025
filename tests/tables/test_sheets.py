"""Sample sheets: gaps among numbers, codes, extra header rows, dates, and joins to lanes and patients."""

import io

import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.limits import DEFAULT_LIMITS
from rulenmf.options import ReadOptions
from rulenmf.options.reading import SheetOptions
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import Source, as_table, match_sheets, oriented, read_sheet
from rulenmf.tables.layout.covariates import missing_codes
from rulenmf.tables.parsing.dates import first_date_above
from tests.tables.helpers import content, read, warned

AGES = [31, 47, 52, 68, 29, 75, 44, 59, 63, 38, 71, 56]


def sheet_of(text, **options):
    return read_sheet(
        [Source("clinic.csv", io.BytesIO(text.encode()))], ReadOptions(**options), DEFAULT_LIMITS
    )


def samples(ids):
    return as_table(np.ones((len(ids), 2)), row_ids=ids)


def as_read(cells, **options):
    """A sheet's column as rules see it, and the job's warnings."""
    ids = [f"s{at}" for at in range(len(cells))]
    text = pd.DataFrame({"sample": ids, "x": cells}).to_csv(index=False)
    scope = Scope(samples(ids), [sheet_of(text, **options)])
    return [None if cell != cell else cell for cell in scope.column("x").tolist()], " ".join(scope.warnings)


@pytest.mark.parametrize(
    "word", ["Unknown", "[Not Available]", "'--", "not reported", "-", "missing: restricted"]
)
@pytest.mark.parametrize("count", [1, 20])
def test_words_for_unknown_leave_numbers_numbers(word, count):
    values, warnings = as_read([*[word] * count, *AGES])
    assert values == [*[None] * count, *AGES]
    assert warnings.startswith("In 'clinic.csv': ")
    assert word in warnings


def test_any_few_words_among_many_numbers_are_gaps():
    values, warnings = as_read([*AGES, "refused", "refused", "declined"])
    assert values == [*AGES, None, None, None]
    assert "'refused', 'declined'" in warnings
    assert as_read([*AGES, "refused", "refused"], text_columns=["x"])[0][-2:] == ["refused", "refused"]


@pytest.mark.parametrize(
    "cells",
    [
        ["yes", "no", "Unknown", "no"],
        ["<50", ">=50", "<50", "<50"],
        ["0", "1+", "2+", "3+", "0"],
        ["+", "-", "-", "+"],
        [*map(str, range(12)), "doublet", "doublet"],
    ],
)
def test_categories_stay_categories(cells):
    assert as_read(cells)[0] == cells


def test_a_capped_age_is_a_high_age():
    assert as_read([*AGES, ">89", "90+", "90+"])[0][-3:] == [89, 90, 90]


def test_a_refusal_names_the_sheet_and_an_option_that_reaches_it():
    with pytest.raises(InputError, match=r"^In 'clinic\.csv': .*'lost'.*`rule_table_options\.missing`"):
        as_read([*AGES, "lost"])
    assert as_read([*AGES, "lost"], missing=["lost"]) == ([*AGES, None], "")


def test_sheets_take_the_tables_words_for_missing_but_not_its_zero():
    main = ReadOptions(missing=["0", "lost", "-9", "999"])
    first, second = SheetOptions(rule_table_options=[{}, {"missing": ["x"]}]).for_each(2, main)
    assert (first.missing, second.missing) == (["lost", "-9", "999"], ["x"])
    with pytest.raises(InputError, match="2 entries"):
        SheetOptions(rule_table_options=[{}, {}]).for_each(1, main)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*AGES, 999], [999]),
        ([*AGES, -9, -9, 9999], [-9, 9999]),
        ([*AGES, -1, -1], [-1]),
        ([0, 1, 1, 0, 9, 9], [9]),
        ([*range(100, 3000, 77), *[999] * 6], [999]),
        ([*AGES, 99, 99], []),
        ([*range(100, 3000, 77), 999], []),
        ([-1, 0, 1, 3, 7, 14, 21, 28] * 2, []),
        ([-12, -9, -9, 0, 4, 17], []),
        ([*range(11)] * 2, []),
    ],
)
def test_codes_are_told_from_real_values(values, codes):
    assert missing_codes(np.array(values, float)) == codes


def test_a_code_meets_no_threshold_unless_it_is_kept():
    values, warnings = as_read([*AGES, 999, 999])
    assert values == [*AGES, None, None]
    assert "999 in column 'x' may be a code" in warnings
    assert "`rule_table_options.keep`" in warnings
    assert as_read([*AGES, 999, 999], keep=["x"]) == ([*AGES, 999, 999], "")


@pytest.mark.parametrize(
    "extra",
    [
        "patient,sex,age_at_diagnosis\nCDE_ID:1,CDE_ID:2,CDE_ID:\n",
        "Patient identifier,Sex at birth,Age in years\n",
        "-,-,years\n",
        ",,(years)\n",
        "---,---,---\n",
    ],
)
def test_extra_header_rows_are_skipped(extra):
    rows = "".join(f"p{at},{'FM'[at % 2]},{age}\n" for at, age in enumerate(AGES))
    table = read(f"patient,sex,age\n{extra}{rows}")
    assert (table.row_ids[0], table.column("age").tolist()) == ("p0", AGES)
    assert warned(table, "skipped")


def test_a_first_sample_with_nothing_known_is_no_header_row():
    assert read("id,a,b\np0,Unknown,--\np1,1,2\np2,3,4\np3,5,6\n").row_ids[0] == "p0"


@pytest.mark.parametrize(
    "cells",
    [
        ["2021-03-04", "2022-11-25"],
        ["04/03/2021", "25/11/2022"],
        ["3/4/21", "11/25/22"],
        ["4.3.2021", "25.11.2022"],
        ["04-Mar-2021", "25-Nov-22"],
        ["March 4, 2021", "25NOV2022"],
        ["2021/3/4", "25th November 2022"],
    ],
)
def test_dates_become_comparable(cells):
    assert as_read(cells)[0] == ["2021-03-04", "2022-11-25"]


@pytest.mark.parametrize(
    ("cells", "doubt"),
    [(["04/03/2021", "01/11/2022"], "ambiguous"), (["13/01/2021", "01/13/2021"], "one order")],
)
def test_doubtful_dates_stay_as_written_and_say_so(cells, doubt):
    values, warnings = as_read(cells)
    assert values == cells
    assert (warnings.count(doubt), warnings.count("date_order")) == (1, 1)


@pytest.mark.parametrize(
    ("order", "day"), [("dmy", "2003-02-01"), ("mdy", "2003-01-02"), ("ymd", "2001-02-03")]
)
def test_the_order_of_dates_can_be_given(order, day):
    assert as_read(["01/02/03", "01/02/03"], date_order=order)[0] == [day, day]


@pytest.mark.parametrize("cells", [["1.2.10", "1.3.15"], ["1-Mar", "2-Sep"], ["A-01-13", "B-02-14"]])
def test_what_only_resembles_dates_stays(cells):
    assert as_read(cells) == (cells, "")


@pytest.mark.parametrize(
    ("number", "day"), [(20220600, "2022-06-01"), (20220550, "2022-06-01"), (20225000, "2023-01-01")]
)
def test_round_thresholds_fall_on_the_first_of_a_month(number, day):
    assert first_date_above(number) == day


def test_a_table_still_joins_by_dates_that_were_rewritten():
    scope = Scope(samples(["25/11/2022", "26/11/2022"]), [read("rain,day\n4,26/11/2022\n7,25/11/2022\n")])
    assert scope.column("rain").tolist() == [7, 4]


def test_a_row_for_each_lane_keeps_the_columns_that_agree():
    text = "sample,fastq_1,arm,age\nb,b_L1.fq,y,\na,a_L1.fq,x,40\nb,b_L2.fq,y,50\nc,c_L1.fq,x,60\n"
    scope = Scope(samples(["a", "b", "c"]), [sheet_of(text)])
    assert (scope.column("arm").tolist(), scope.column("age").tolist()) == (["x", "y", "x"], [40, 50, 60])
    assert scope.column("fastq_1").tolist() == [None] * 3
    assert scope.take(np.array([1])).column("age").tolist() == [50]
    (warning,) = scope.warnings
    assert "left out: 'fastq_1'." in warning


def test_one_sample_entered_twice_differently_is_still_refused():
    (match,) = match_sheets(samples(["a", "b", "c"]), [sheet_of("sample,arm\na,x\nb,y\nb,x\nc,x\n")])
    assert "'clinic.csv' cannot be joined" in match.error


PATIENTS = "barcode,age\nTCGA-AB-0010,70\nTCGA-AB-0001,40\nTCGA-AB-0002,50\nTCGA-AB-0003,60\nTCGA-AB-000,1\n"


@pytest.mark.parametrize("spell", [str, str.lower, lambda one: one.replace("-", ".")])
def test_samples_join_the_patients_whose_ids_start_theirs(spell):
    ids = [spell(f"TCGA-AB-00{one}") for one in ("01-01A", "01-11A", "02-01A", "03-01B", "10-01A", "99-01A")]
    genes = read("gene," + ",".join(ids) + "\nTP53,1,2,3,4,5,6\nMYC,6,5,4,3,2,1\n")
    sheet = sheet_of(PATIENTS)
    scope = Scope(oriented(genes, [sheet]), [sheet])
    assert scope.main.row_ids == ids
    np.testing.assert_array_equal(scope.column("age"), [40, 40, 50, 60, 70, np.nan])
    assert scope.unit_columns == ["barcode"]
    assert resolve_rules(["barcode == 'TCGA-AB-0001'"], scope).cover.sum() == 2


def test_an_id_starts_another_only_at_the_end_of_a_part():
    (match,) = match_sheets(samples(["P10", "P20", "P30"]), [sheet_of("id,age\nP1,1\nP2,2\nP3,3\n")])
    assert "share no row id" in match.error


def test_a_files_own_covariates_are_read_as_a_sheet_is():
    ages = [*AGES, 999, "unknown"]
    ids = "\t".join(f"GSM{at}" for at in range(len(ages)))
    ages_line = "\t".join(f'"age: {age}"' for age in ages)
    text = f"!Sample_geo_accession\t{ids}\n!Sample_characteristics_ch1\t{ages_line}\nID_REF\t{ids}\n"
    table = read(text + "".join(f"p{at}" + "\t1" * len(ages) + "\n" for at in range(2)))
    assert content(table)[1]["age"] == [*AGES, None, None]


def test_dates_in_the_first_column_or_as_numbers():
    scope = Scope(samples(["a", "b"]), [sheet_of("day,sample,date\n25.11.2022,b,44890\n4.3.2021,a,44259\n")])
    assert scope.dates("day").astype(str).tolist() == ["2021-03-04", "2022-11-25"]
    assert "'date' seem to hold dates written as numbers" in " ".join(scope.warnings)
