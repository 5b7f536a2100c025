import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rulenmf.errors import InputError
from rulenmf.tables import decode_text
from rulenmf.tables.formats import delimited
from tests.tables.helpers import content, read, warned, zipped

CLEAN = "id,dose,cost,site\n007,1.5,1200.25,Zürich\n012,,30,Bern\n100,0.25,4,Bern\n"
EXPECTED = (
    ["007", "012", "100"],
    {"dose": [1.5, None, 0.25], "cost": [1200.25, 30, 4], "site": ["Zürich", "Bern", "Bern"]},
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAVED_AS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")
    },
    "old Mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Trial 4\n\n" + CLEAN,
    "title with commas": "Trial 4, Bern, 2024\nExported by,Ann\n" + CLEAN,
    "padded title": "Trial 4,,,\n,,,\nYear,2024,,\n" + CLEAN,
    "comments": "# made by a, b, c, d, e\n#\n# v2\n# x\n# y\n" + CLEAN + "# end\n",
    "commented header": "# " + CLEAN,
    "group names": ",Amounts,,Place\n" + CLEAN,
    "units": CLEAN.replace("site\n", "site\n,mg,EUR,\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "blank rows": CLEAN.replace("\n012", "\n\n  \n,,,\n012") + ",,,\n\n",
    "spaces": CLEAN.replace(",", " , ").replace("Bern", '"Bern" '),
    "quoted": "".join(",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in CLEAN.split()),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in data": CLEAN.replace("\n", ",\n").replace("site,", "site"),
    "trailing separator in header": CLEAN.replace("site", "site,"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.split()),
    "R": CLEAN.removeprefix("id,"),
    "pandas": CLEAN.removeprefix("id"),
    "Siren": CLEAN.replace("site\n", "site # type=N\nenabled_col,T,T,F\n"),
    "QIIME 2's types": CLEAN.replace("site\n", "site\n#q2:types,numeric,numeric,categorical\n"),
    "a row of types": CLEAN.replace("site\n", "site\nstring,float,float,string\n"),
    "a padded comment": CLEAN.replace("site\n", "site\n# checked,,,\n"),
    "cBioPortal": "#Id,Dose,Cost,Site\n#STRING,NUMBER,NUMBER,STRING\n#1,1,1,1\n" + CLEAN,
    **{error: CLEAN.replace(",,", f",{error},") for error in ("#DIV/0!", "#WERT!")},
    "notes below": CLEAN + "\nSource: Ann\n\nSee the protocol,,,\n\n",
    "GCT": "#1.2\n3,3\n" + CLEAN,
    "GEO": "!Series,x\n!Sample,a,b,c\n!Number,1,2,3\n!begin\n" + CLEAN + "!end\n",
    "totals": CLEAN + "Total,1.75,1234.25,\n",
    **{marker: CLEAN.replace(",,", f",{marker},") for marker in ("NA", "?", "NaN", "#N/A", "null", ".")},
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"data/a.csv": CLEAN, "__MACOSX/data/._a.csv": "\0\5", "README.txt": "Hello"}),
}


@pytest.fixture
def tiny_chunks(monkeypatch):
    """Sends small files down the path of large ones."""
    monkeypatch.setattr(delimited, "HEAD_BYTES", 40)
    monkeypatch.setattr(delimited, "CHUNK_BYTES", 30)


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_as_people_save_it_equals_the_clean_one(way, request):
    assert content(read(SAVED_AS[way])) == EXPECTED
    request.getfixturevalue("tiny_chunks")
    assert content(read(SAVED_AS[way])) == EXPECTED


def test_a_clean_file_has_no_warnings_and_says_how_it_was_read():
    table = read({"trial.v2.csv": GERMAN})
    assert (table.name, table.id_column, table.warnings) == ("trial.v2", "id", [])
    assert table.read_as.items() >= {"format": "csv", "delimiter": ";", "decimal": "comma"}.items()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Größe µm, café", "cp1252"),
        ("Łódź Wrocław", "cp1250"),
        ("Genève, café", "mac-roman"),
        ("Возраст пациента и давление", "cp1251"),
    ],
)
def test_code_pages_are_guessed_aloud(text, encoding):
    assert decode_text(text.encode(encoding)) == text
    assert warned(read(f'"{text}",b\n1,2\n'.encode(encoding)), "`encoding`")


def test_encoding_settles_a_code_page():
    table = read("Mihelčić,b\n1,2\n".encode("cp1250"), encoding="cp1250")
    assert (table.columns, table.warnings) == (["Mihelčić", "b"], [])


def test_one_legacy_letter_does_not_spoil_a_utf8_file():
    assert decode_text("Zürich, Genève, ".encode() + "café".encode("cp1252")) == "Zürich, Genève, café"


@pytest.mark.parametrize("text", ['a,b\n"1,234",5\n7,8\n', "a;b\n1,234;5\n7;8\n"])
def test_an_ambiguous_comma_is_refused_until_settled(text):
    with pytest.raises(InputError, match=r"'1,234'.*'a'.*row 1.*ambiguous.*`decimal`"):
        read(text)
    assert read(text, decimal="point").column("a")[0] == 1234
    assert read(text, decimal="comma").column("a")[0] == 1.234


def test_an_ambiguous_point_among_semicolons_is_warned_of():
    assert warned(read("a;b\n1.234;5\n"), "`decimal`")
    assert read("a;b\n1.234;5\n", decimal="comma").column("a")[0] == 1234
    assert read("a;b\n1.234;0,5\n").column("a")[0] == 1234


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n3,oops\n5,6\n", {}, r"'b'.*'oops' in row 2 \(line 3\).*`missing`.*`text_columns`"),
        ("a,b\n1,2\noops,4\n5,6\n", {}, r"'a'.*'oops' in row 2"),
        (",a\nr1,oops\nr2,3\nr3,4\n", {}, r"'a'.*'oops' in row 1"),
        ("a,b\nr1,n.d.,n.d.\nr2,3,4\nr3,4,5\n", {}, r"'a'.*'n.d.' in row 1"),
        ("a,b\n1,oops\n3,4\n5,6\n", {}, r"'b'.*'oops' in row 1"),
        ("a;b\n1.5;1\n2.5;1\n3,5;1\n", {}, r"'3,5' in row 3.*`decimal`"),
        ("a,b\n1,12%\n2,0.5\n", {}, r"'12%' in row 1"),
        ("a,b\n1,2\n3,inf\n", {}, r"'b' is infinite in row 2"),
        ("a,b\n1,2\n3,1e999\n", {}, r"'b' is infinite in row 2"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, r"Ragged.*line 3.*2 cells.*3 columns"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, r"Ragged.*line 3.*3 cells.*2 columns"),
        ("a,b\n1,2\n3\n", {}, r"Ragged.*line 3"),
        ("a,b\n1,2\n3,4,5\n", {}, r"Ragged.*line 3"),
        ("a,b\n1,2,3,4\n5,6,7,8\n", {}, r"Ragged.*header"),
        ("a,b\n0.1,2,3\n0.5,6,7\n", {}, r"Ragged.*header"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, r"Line 2.*unclosed quote"),
        ('a,b,c\n1,2,"x\n2,3,y\n3,4,z"\n', {}, r"Line 2.*quote"),
        ("a,b, a\n1,2,3\n", {}, r"Duplicate column name 'a', in columns 1 and 3"),
        ("a,b\n", {}, "no rows"),
        ("\n \n", {}, "empty"),
        ("name,b\nx,1\nx,2\n", {"id_column": "name"}, r"Duplicate row id 'x'.*1 and 2"),
        ("name,b\nx,1\n,2\n", {"id_column": "name"}, r"no id for row 2"),
        (CLEAN, {"id_column": "sight"}, r"`id_column`.*Did you mean 'site'"),
        (CLEAN, {"text_columns": ["doze"]}, r"`text_columns`.*Did you mean 'dose'"),
        (CLEAN, {"numeric_columns": ["site"]}, r"'site'.*'Zürich' in row 1"),
        (CLEAN, {"encoding": "zlib"}, "`encoding`"),
        (CLEAN, {"encoding": "ascii"}, "not valid ascii"),
    ],
)
def test_refusals_name_cause_and_place(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_options_settle_stray_words():
    text = "a,b\n1,2\n-999.0,n.d.\n5,6\n"
    assert content(read(text, missing=["n.d.", "-999"]))[1] == {"a": [1, None, 5], "b": [2, None, 6]}
    assert content(read(text, text_columns=["b"]))[1]["b"] == ["2", "n.d.", "6"]


def test_a_column_with_many_words_is_text_but_not_silently():
    table = read("a,b\n1,2\n1,lost\n1,lost\n1,7\n")
    assert "b" in table.text
    assert warned(table, "'lost' in row 2")


def test_codes_stay_as_typed():
    text = "a,zip\n1,02134\n1,10001\n"
    assert content(read(text))[1]["zip"] == ["02134", "10001"]
    assert content(read(text, numeric_columns=["zip"]))[1]["zip"] == [2134, 10001]
    assert read("id,a\n9007199254740993,1\n1.50,2\nNA,3\n").row_ids == ["9007199254740993", "1.50", "NA"]


def test_words_that_are_missing_only_among_numbers():
    assert content(read("a,drug\nNone,None\n2,NA\n2,x\n"))[1] == {
        "a": [None, 2, 2],
        "drug": ["None", None, "x"],
    }


@pytest.mark.parametrize(
    ("name", "cells", "is_id"),
    [
        *[(name, "12", True) for name in ("id", "ID", "doc_id", "TextID", "ID_REF", "", "Unnamed: 0")],
        *[(name, "12", False) for name in ("malic_acid", "lipid", "age", "idle")],
        ("sample", "ab", True),
        ("sample", "aa", False),
        ("id", "11", False),
    ],
)
def test_the_id_column(name, cells, is_id):
    table = read(f"{name},b\n{cells[0]},5\n{cells[1]},6\n")
    assert table.row_ids == (list(cells) if is_id else None)
    assert len(table.columns) == 2 - is_id


@pytest.mark.parametrize(
    ("text", "columns", "n_rows"),
    [
        ("1,2,3\n4,5,6\n7,8,9\n", ["x0", "x1", "x2"], 3),
        ("1.5 2\n3 4\n", ["x0", "x1"], 2),
        ("1,5;2,5\n3,5;4,5\n", ["x0", "x1"], 2),
        ("a,1,2\nb,3,4\n", ["x1", "x2"], 2),
        ("a,1,2\n", ["x1", "x2"], 1),
        ("NA,2\n3,4\n", ["x0", "x1"], 2),
        (",2\n3,4\n5,6\n", ["x0", "x1"], 3),
        ("5\n6\n", ["x0"], 2),
        ("place\nNew York\nNew York\n", ["place"], 2),
        ("land,2001,2002\nCH,3,4\nDE,5,6\n", ["2001", "2002"], 2),
        ("0,1,2\n0.5,0.1,7\n0.2,0.3,8\n", ["0", "1", "2"], 2),
        (",0,1\n0,5,6\n1,7,8\n", ["0", "1"], 2),
        ("Title\nname,b\nx,1\ny,2\n", ["b"], 2),
        ("Title,\nname,b\nx,1\ny,2\n", ["b"], 2),
        (",10,5\nx,1,20\ny,2,30\n", ["10", "5"], 2),
        ("a,10,20\nb,1,2\nc,3,4\n", ["x1", "x2"], 3),
        ("x\n1,5\n2,25\n", ["x"], 2),
        ("a,10\n1,2\n3,4\n", ["a", "10"], 2),
        ("# of visits,b\n1,2\n", ["# of visits", "b"], 1),
        ("a,tags\n1,x;y\n2,x;z\n", ["a", "tags"], 2),
        ("a,b,c,d\n1,,,\n2,3,4,5\n2,3,4,5\n", ["a", "b", "c", "d"], 3),
    ],
)
def test_the_header_is_found(text, columns, n_rows):
    table = read(text)
    assert (table.columns, table.n_rows) == (columns, n_rows)


def test_layout_options_override_detection():
    assert warned(read("1,2\n3,4\n"), "`header`")
    assert read("1,2\n3,4\n", header="yes").columns == ["1", "2"]
    assert read("a,b\nc,d\nc,d\n", header="no").n_rows == 3
    assert read("x,y\nz,w\na,b\n1,2\n", skip_rows=2).columns == ["a", "b"]
    assert content(read("a\n1,5\n2,5\n", delimiter="semicolon"))[1] == {"a": [1.5, 2.5]}
    assert warned(read(CLEAN, sheet="2"), "`sheet` does not apply")


@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("large", [False, True])
def test_transpose(labels, large, request):
    if large:
        request.getfixturevalue("tiny_chunks")
    genes = "".join(f"g{at % 11},about {at},{at},{at}.5\n" for at in range(12))
    table = read("gene,note,s1,s2\n" + genes + "kind,,ALL,AML\n" * labels, transpose=True)
    expected = {f"g{at}" if at < 11 else "g0-1": [at, at + 0.5] for at in range(12)}
    assert content(table) == (["s1", "s2"], expected | ({"kind": ["ALL", "AML"]} if labels else {}))
    assert warned(table, "'note'")
    assert warned(table, "'g0-1'")


def test_gct():
    text = "#1.2\n3\t2\nName\tDescription\ts1\ts2\ng1\tna\t1\t2\ng2\tna\t3\t4\ng3\tna\t5\t6\n"
    assert content(read(text, transpose=True)) == (["s1", "s2"], {"g1": [1, 2], "g2": [3, 4], "g3": [5, 6]})


def test_floats_are_correctly_rounded_in_small_and_large_files():
    rng = np.random.default_rng(0)
    cells = [f"{x:.25g}" for x in rng.random(30_000) * 10.0 ** rng.integers(-300, 300, 30_000)]
    cells[:3] = ["2.2250738585072011e-308", "9007199254740993", "1.00000000000000011102230246251565405"]
    for count in (300, 30_000):
        text = "a,b,c\n" + "\n".join(",".join(cells[at : at + 3]) for at in range(0, count, 3))
        for variant in (text, text.replace(",", ";").replace(".", ",")):
            assert read(variant).numbers.ravel().tolist() == [float(cell) for cell in cells[:count]]


@pytest.mark.usefixtures("tiny_chunks")
def test_surprises_far_down_a_large_file():
    top = "a,b\n" + "1,2\n" * 400
    with pytest.raises(InputError, match=r"'oops' in row 401 \(line 403\)"):
        read(top + "\n3,oops\n")
    with pytest.raises(InputError, match="line 402"):
        read(top + "3\n" + "1,2\n" * 9)
    assert read(top + '0.5,"1,234"\n').numbers[-1].tolist() == [0.5, 1234]
    assert read(top.replace(",", ";") + "0,5;1.234\n").numbers[-1].tolist() == [0.5, 1234]
    assert read("a,b\n" + "1.000000001,2.000000001\n" * 20 + "1,2\n" * 400).n_rows == 420
    assert read("".join(f",5,{at}\n" for at in range(99)), id_column="x1").row_ids[-1] == "98"


COLUMNS = [
    ["1", "25", "0.5", "NA", "", " 7 ", "1e3"],
    ["1", "2", "3", "1,234.5", "?"],
    ["a", "b,c", 'say "hi"', "two\nlines", "é", ""],
    ["True", "False", ""],
    ["", "", "", "4"],
]


@settings(max_examples=60)
@given(st.lists(st.sampled_from(COLUMNS), max_size=4), st.sampled_from(",;\t"), st.integers(0, 999))
def test_the_chunked_reader_agrees_with_the_whole_one(kinds, delimiter, seed):
    rng, text = np.random.default_rng(seed), io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(["n", "half", *(f"c{at}" for at in range(len(kinds)))])
    writer.writerows([row, row / 2, *(rng.choice(kind) for kind in kinds)] for row in range(40))
    whole = content(read(text.getvalue()))
    assert whole[1]["n"] == list(range(40))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "HEAD_BYTES", 64)
        patch.setattr(delimited, "CHUNK_BYTES", 50)
        assert content(read(text.getvalue())) == whole


def test_a_wide_file():
    values = np.random.default_rng(0).integers(0, 999, (12, 9000))
    rows = [["id", *(f"g{at}" for at in range(9000))], *([f"s{at}", *row] for at, row in enumerate(values))]
    table = read("\n".join(",".join(map(str, row)) for row in rows))
    assert np.array_equal(table.numbers, values)
    assert table.row_ids[-1] == "s11"


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r\r\n"])
def test_a_blank_line_in_one_column_is_a_missing_cell(large, end, request):
    if large:
        request.getfixturevalue("tiny_chunks")
    text = "a\n" + "1\n\n2\n" * 20 + '""\n\n\n'
    assert content(read(text.replace("\n", end)))[1] == {"a": [1, None, 2] * 20 + [None]}
    assert content(read("a\n\n1\n2\n"))[1] == {"a": [None, 1, 2]}


@pytest.mark.usefixtures("tiny_chunks")
def test_a_spreadsheets_errors_are_missing_with_a_warning():
    table = read("a,b\n" + "1,2\n" * 400 + "#DIV/0!,#VALUE!\n")
    assert (table.n_rows, np.isnan(table.numbers[-1]).all()) == (401, True)
    assert warned(table, "'#DIV/0!', '#VALUE!'")


def test_sheets_of_words_below_comments():
    clinical = "#Patient\tArm\n#STRING\tSTRING\n#1\t1\nPATIENT_ID\tARM\np1\ta\np2\tb\n"
    mapping = "#SampleID\tARM\n#a note\tin two cells\np1\ta\np2\tb\n"
    for text in (clinical, mapping):
        assert content(read(text)) == (["p1", "p2"], {"ARM": ["a", "b"]})
    assert read("#,a\n#1,5\n#2,6\n").row_ids == ["#1", "#2"]


def test_a_declared_category_is_text():
    table = read("id\tcage\tage\n#q2:types\tcategorical\tnumeric\ns1\t1\t30\ns2\t2\t40\n")
    assert content(table)[1] == {"cage": ["1", "2"], "age": [30, 40]}
