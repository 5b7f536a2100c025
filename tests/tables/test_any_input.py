"""Whatever is given to a reader yields a sound table or our own error."""

import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rulenmf.errors import InputError
from rulenmf.options import MatrixOptions
from rulenmf.preprocessing import prepare
from rulenmf.tables import as_table, decode_text, match_sheets, oriented
from rulenmf.tables.formats import delimited
from tests.tables.helpers import as_bytes, dense, read, unzipped, zipped
from tests.tables.test_delimited import SAVED_AS
from tests.tables.test_field_formats import ANNOTATED
from tests.tables.test_formats import ARFF, MATRICES, MTX, TEN_X
from tests.tables.test_limits import FILES

TOKENS = [
    *",,,;\t \n\n\n\r\"#.-%\0é{}?'",
    "1",
    "2",
    "0.5",
    "007",
    "1,234",
    "a",
    "b",
    "id",
    "NA",
    "True",
    "inf",
]
TEXTS = st.lists(st.sampled_from(TOKENS), max_size=40).map("".join)
ANY_TEXT = st.text(st.characters(exclude_categories=[]), max_size=5)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "transpose": st.booleans(),
        "header": st.sampled_from(["yes", "no"]),
        "decimal": st.sampled_from(["point", "comma"]),
        "skip_rows": st.integers(0, 2),
        "missing": st.lists(st.sampled_from(TOKENS), max_size=2),
    },
) | st.sampled_from([{"id_column": "a"}, {"text_columns": ["x0"]}, {"id_column": "x1", "transpose": True}])
SEEDS = [*FILES.values(), *MATRICES.values(), zipped(TEN_X), ARFF + "{0 a,1 1}\n", ARFF + "a,1,1,?,2\n"]


def assert_sound(load):
    try:
        table = load()
    except InputError as error:
        str(error).encode()
        return
    texts = [*table.columns, *(table.row_ids or []), table.id_column or "", table.name, *table.warnings]
    texts += [cell for cells in table.text.values() for cell in cells if cell is not None]
    assert b"\0" not in "".join(texts).encode()
    json.dumps(table.read_as, allow_nan=False)
    assert table.numbers.dtype == np.float64
    assert table.numbers.shape[1] + len(table.text) == len(set(table.columns)) == len(table.columns)
    assert all(len(cells) == table.n_rows for cells in table.text.values())
    assert table.row_ids is None or len(set(table.row_ids)) == table.n_rows
    with suppress(InputError):
        X = dense(prepare(table, MatrixOptions(negatives="shift", scale="rms")).X)
        assert (np.isnan(X) | ((X >= 0) & (np.inf > X))).all()


def mutated(data, seed):
    rng, data = np.random.default_rng(seed), bytearray(as_bytes(data))
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        new = rng.bytes(1) if rng.random() < 0.5 else TOKENS[rng.integers(len(TOKENS))].encode()
        data[at : at + rng.choice([0, 1, 1, 1, 1, 1, 1, 9, 10**6])] = new
    return bytes(data)


@settings(max_examples=300)
@given(TEXTS | st.binary(), OPTIONS, st.booleans())
def test_any_text(data, options, chunked):
    with pytest.MonkeyPatch.context() as patch:
        if chunked:
            patch.setattr(delimited, "HEAD_BYTES", 8)
            patch.setattr(delimited, "CHUNK_BYTES", 8)
        assert_sound(lambda: read(data, **options))


@settings(max_examples=300)
@given(st.sampled_from([*SEEDS, *SAVED_AS.values()]), st.integers(0, 2**32), OPTIONS)
def test_any_damaged_file(data, seed, options):
    assert_sound(lambda: read(mutated(data, seed), **options))


@settings(max_examples=300)
@given(
    st.sampled_from([one for one in ANNOTATED.values() if isinstance(one, str)]),
    st.integers(0, 2**32),
    OPTIONS,
)
def test_any_damaged_file_with_annotations(data, seed, options):
    assert_sound(lambda: read(mutated(data, seed), **options))


WORDS = st.sampled_from(
    ["", "1", "2", "01", "a", "A", "a.bam", "gene", "id", "Total", "Length", "a|b", "N_unmapped"]
)
SMALL_TABLES = (
    st.integers(1, 4)
    .flatmap(
        lambda width: st.lists(
            st.lists(WORDS, min_size=width, max_size=width).map(",".join), min_size=2, max_size=5
        )
    )
    .map("\n".join)
)


@settings(max_examples=300)
@given(SMALL_TABLES, SMALL_TABLES, st.sampled_from([None, True]))
def test_any_table_with_any_sheet(text, sheet_text, transpose):
    def load():
        sheets = [read(sheet_text)]
        table = oriented(read(text, transpose=transpose), sheets)
        match_sheets(table, sheets)
        return table

    assert_sound(load)


@given(st.sampled_from([FILES["xlsx"], FILES["npz"]]), st.integers(0, 2**32))
def test_any_damage_inside_a_zip(data, seed):
    parts = unzipped(data)
    name = sorted(parts)[seed % len(parts)]
    assert_sound(lambda: read(zipped(parts | {name: mutated(parts[name], seed)})))


@given(ANY_TEXT, st.lists(TEXTS, min_size=2, max_size=4), OPTIONS)
def test_any_name_file(name, lines, options):
    assert_sound(lambda: read({"matrix.mtx": MTX, name: "\n".join(lines)}, **options))


CELLS = (
    st.none() | st.booleans() | st.integers() | st.floats() | ANY_TEXT | st.sampled_from([*TOKENS, [], {}])
)


@given(
    st.lists(st.lists(CELLS, min_size=2, max_size=2), max_size=4) | st.lists(CELLS, max_size=2),
    st.none() | st.lists(ANY_TEXT | st.just("id"), min_size=2, max_size=2),
)
def test_any_rows(rows, columns):
    assert_sound(lambda: as_table(rows, columns=columns))


@given(st.binary())
def test_decoded_text_can_be_stored(data):
    with suppress(InputError):
        assert b"\0" not in decode_text(data).encode()
