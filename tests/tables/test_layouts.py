"""Tables that are not one plain grid: blocks, long tables, a file for each sample, and labels."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from rulenmf.errors import InputError
from rulenmf.options import ReadOptions
from rulenmf.rules import Scope
from rulenmf.tables import Source, as_table, oriented, read_like, read_path
from rulenmf.tables.formats import delimited
from tests.tables.helpers import content, measured, read, warned, written, xlsx, zipped

SAMPLES, FEATURES = ["WT_1", "WT_2", "KO_1", "KO_2"], ["P1", "P2", "P3", "P4", "P5"]
X = pd.DataFrame(np.arange(11, 31).reshape(4, 5), SAMPLES, FEATURES)
EXPECTED = SAMPLES, X.to_dict("list")
SHEET = "sample,age\nKO_2,4\nKO_1,3\nWT_2,2\nWT_1,1\n"


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(delimited, "HEAD_BYTES", 20)


def with_blocks(first, wanted, others, **annotations):
    """Features in rows. The block `wanted` holds X, and comes after the `others`."""
    columns = {first: FEATURES, **annotations}
    for at, pattern in enumerate([*others, wanted]):
        columns |= {pattern.format(one): X.loc[one].to_numpy() / (len(others) + 1 - at) for one in SAMPLES}
    return pd.DataFrame(columns)


BLOCKS = {
    "MaxQuant": (
        "Protein IDs",
        "LFQ intensity {}",
        ["Razor + unique peptides {}", "Intensity {}", "iBAQ {}"],
    ),
    "MaxQuant, by R": ("Protein.IDs", "LFQ.intensity.{}", ["MS.MS.count.{}", "Intensity.{}"]),
    "FragPipe": (
        "Protein",
        "{} MaxLFQ Intensity",
        ["{} Spectral Count", "{} Unique Intensity", "{} Intensity"],
    ),
    "FragPipe, no LFQ": ("Protein", "{} Intensity", ["{} Total Spectral Count", "{} Total Intensity"]),
    "Bracken": ("name", "{}.bracken_num", ["{}.bracken_frac"]),
    "MZmine 2": ("row ID", "{} Peak area", ["{} Peak height", "{} Peak RT"]),
    "MZmine 3": ("id", "datafile:{}:area", ["datafile:{}:height", "datafile:{}:mz"]),
    "counts and FPKM": ("gene_id", "{}_count", ["{}_fpkm"]),
    "bare counts": ("gene_id", "{}", ["{}_FPKM"]),
    "tximport": ("gene", "counts.{}", ["abundance.{}", "length.{}"]),
    "Spectronaut": ("PG.ProteinGroups", "{}.PG.Quantity", ["{}.PG.NrOfPrecursorsIdentified"]),
    "in brackets": ("gene", "Read count({})", ["TPM({})"]),
}


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("tool", BLOCKS)
@pytest.mark.parametrize("transpose", [True, None])
def test_one_block_is_taken_and_joins_the_sheet(tool, transpose):
    frame = with_blocks(*BLOCKS[tool], Score=[5, 4, 3, 2, 1], Members=["1", "2;3", "4", "5", "6"])
    if BLOCKS[tool][0] in ("name", "row ID", "id"):
        frame = frame.drop(columns="Members")
    sheet = read(SHEET)
    table = oriented(read(frame.to_csv(index=False), transpose=transpose), [sheet])
    assert measured(table) == EXPECTED
    assert warned(table, "several columns for each sample")
    assert Scope(table, [sheet]).column("age").tolist() == [1, 2, 3, 4]


def test_blocks_in_other_formats_and_by_choice():
    frame = with_blocks("Protein IDs", "iBAQ {}", ["Intensity {}"])
    for data in (written(frame.to_parquet), xlsx(a=[list(frame), *frame.to_numpy().tolist()])):
        assert measured(read(data, transpose=True, value_column="ibaq")) == EXPECTED
    with pytest.raises(InputError, match="quantities are 'Intensity', 'iBAQ'"):
        read(frame.to_csv(index=False), value_column="LFQ")
    assert read(frame.to_csv(index=False), transpose=True, layout="plain").n_rows == 8
    unknown = with_blocks("gene", "{}.beta", ["{}.se"]).to_csv(index=False)
    assert measured(read(unknown, transpose=True, value_column="beta")) == EXPECTED


def test_quantities_with_unknown_names_get_a_warning():
    unlike, alike = (with_blocks("gene", "{}.beta", ["{}.se"]) for _ in range(2))
    alike.iloc[:, 1:5] = alike.iloc[:, 5:].to_numpy() + 1
    assert warned(read(unlike.to_csv(index=False), transpose=True), "'se', 'beta'. All were read as samples")
    assert not read(alike.to_csv(index=False), transpose=True).warnings


def test_a_sheet_may_name_the_columns_in_full():
    table = read(with_blocks("Protein IDs", "LFQ intensity {}", ["Intensity {}"]).to_csv(index=False))
    sheet = read(SHEET.replace("\nK", "\nLFQ intensity K").replace("\nW", "\nLFQ intensity W"))
    assert Scope(table, [sheet]).column("age").tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "names",
    [SAMPLES, ["P1_tumor", "P1_normal", "P2_tumor", "P2_normal"], ["Area_1", "Area_2", "RT_1", "Mock_1"]],
)
def test_a_factorial_design_is_no_set_of_blocks(names):
    assert read(X.set_axis(names).T.to_csv(index_label="gene"), transpose=True).row_ids == names


def test_blocks_of_features_stay_where_samples_are_rows():
    names = ["CD4_count", "CD8_count", "CD4_frac", "CD8_frac", "age"]
    assert read(X.set_axis(names, axis=1).to_csv(index_label="sample")).columns == names


def test_decoys_and_contaminants_stay_out():
    frame = with_blocks("Protein IDs", "{}", [], Reverse=["", "+", "", "", ""])
    frame["Protein IDs"] = ["CON_1", "P2", "CON__P3", "rev_sp|P4", "P5"]
    table = read(frame.to_csv(index=False), transpose=True)
    assert list(measured(table)[1]) == ["CON_1", "P5"]
    assert table.left_out["P2"] == "decoy"


@pytest.mark.parametrize(
    ("before", "after"), [(["N.Sequences"], []), ([], ["gene_chr"]), (["Quality"], ["Novelty"])]
)
def test_numeric_annotations_are_no_samples(before, after):
    frame = X.T.assign(**dict.fromkeys([*before, *after], (3, 1, 4, 1, 5)))[[*before, *SAMPLES, *after]]
    assert measured(oriented(read(frame.to_csv(index_label="gene")), [read(SHEET)])) == EXPECTED


def long(sample="sample", feature="gene", value="count", **more):
    return X.stack().rename_axis([sample, feature]).rename(value).reset_index().assign(**more)


@pytest.mark.parametrize(
    "frame",
    [
        long(),
        long("a", "b", "c"),
        long("SampleID", "Assay", "NPX", LOD=[7, 8, 9, 7, 8] * 4),
        long("Sample ID", "variable", "value")[["variable", "value", "Sample ID"]],
        long(value="TPM", length=[7, 8, 9, 7, 8] * 4, pvalue=np.linspace(0, 1, 20)),
    ],
)
@pytest.mark.parametrize("row_numbers", [False, True])
def test_a_long_table_is_spread(frame, row_numbers):
    table = read(frame.to_csv(index=row_numbers))
    assert measured(table) == EXPECTED
    assert warned(table, "was spread")


def test_a_long_table_in_any_format_and_despite_transpose():
    assert measured(read(written(long().to_parquet))) == EXPECTED
    assert measured(read(long().to_csv(index=False), transpose=True)) == EXPECTED
    assert read(long().to_csv(index=False), layout="plain").n_rows == 20


def test_a_long_tables_other_columns_describe_its_samples():
    table = read(long(arm=np.repeat(list("xxyy"), 5), age=np.repeat([5, 6, 7, 8], 5)).to_csv(index=False))
    assert measured(table) == EXPECTED
    assert (content(table)[1]["arm"], content(table)[1]["age"]) == (list("xxyy"), [5, 6, 7, 8])


def test_the_columns_of_a_long_table_can_be_named():
    text = long("b", "a", "c", d=np.arange(20) / 7).to_csv(index=False)
    assert measured(read(text, sample_column="b", feature_column="a", value_column="c")) == EXPECTED
    with pytest.raises(InputError, match="Say which columns"):
        read(text, layout="long")
    assert warned(read(long(value="c", d=np.arange(20) / 7).to_csv(index=False)), "may be a long table")


def test_repeated_pairs_are_refused_with_examples():
    with pytest.raises(InputError, match="'WT_1' with 'P2', in rows 2 and 21"):
        read(pd.concat([long(), long()[1:2]]).to_csv(index=False))


@pytest.mark.parametrize(
    ("shift", "options", "cell"), [(-10, {}, 0), (0.5, {}, None), (0.5, {"absent_pairs": "zero"}, 0)]
)
def test_pairs_that_are_not_listed(shift, options, cell):
    frame = long()[:-1]
    table = read(frame.assign(count=frame["count"] + shift).to_csv(index=False), **options)
    assert content(table)[1]["P5"][-1] == cell
    assert warned(table, "`absent_pairs`") == (not options)


@pytest.mark.parametrize(
    "frame",
    [
        long("patient", "visit", "weight"),
        long("sample", "lane", "reads"),
        long("patient", "tissue", "age").assign(age=np.repeat([5, 6, 7, 8], 5)),
        long("subject", "site", "a", b=1.5, c=2),
    ],
)
def test_repeated_measurements_are_not_long(frame):
    assert read(frame.to_csv(index=False)).n_rows == 20


@pytest.mark.parametrize(
    "text",
    [
        "#v2\nHugo_Symbol\tChromosome\tStart_Position\tVariant_Classification\tTumor_Sample_Barcode\n"
        "TP53\t17\t7577120\tSilent\tT1\n",
        "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n1\t5\t.\tA\tC\t9\tPASS\t.\n",
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n1\t5\t.\tA\tC\t9\tPASS\t.\n",
        "sampleID,chr,pos,ref,mut\nT1,1,5,A,C\n",
    ],
)
@pytest.mark.parametrize("transpose", [None, True])
def test_lists_of_mutations_are_refused(text, transpose):
    with pytest.raises(InputError, match="mutations by type") as refusal:
        read(text, transpose=transpose)
    assert refusal.value.code == "mutation_list"


def test_a_table_of_variants_by_samples_is_read():
    assert (
        read("id,chr,pos,ref,alt,T1,T2\nv1,1,5,A,C,0.1,0.2\nv2,2,9,A,G,0,0.3\n", transpose=True).n_rows == 2
    )


TOOLS = {
    "out/{}/quant.sf": ("Name\tLength\tEffectiveLength\tTPM\tNumReads\n", "{}\t900\t750.5\t1.5\t{}\n", ""),
    "{}_kallisto/abundance.tsv": (
        "target_id\tlength\teff_length\test_counts\ttpm\n",
        "{}\t9\t7\t{}\t1.5\n",
        "",
    ),
    "{}.genes.results": ("gene_id\ttranscript_id(s)\tlength\texpected_count\tTPM\n", "{}\tt\t9\t{}\t1\n", ""),
    "{}ReadsPerGene.out.tab": ("N_unmapped\t9\t9\t9\nN_noFeature\t9\t9\t9\n", "{}\t{}\t1\t2\n", ""),
    "{}.htseq.counts.txt": ("", "{}\t{}\n", "__no_feature\t99\n"),
    "{}.txt": (
        "# Program:featureCounts\nGeneid\tChr\tStart\tEnd\tLength\tSAMPLE.bam\n",
        "{}\tc\t1\t9\t8\t{}\n",
        "",
    ),
}


def sample_files(path, samples=X):
    top, line, end = TOOLS[path]
    return {
        path.format(one): top.replace("SAMPLE", one)
        + "".join(line.format(*cell) for cell in row.items())
        + end
        for one, row in samples.iterrows()
    }


@pytest.mark.parametrize("path", TOOLS)
def test_a_file_for_each_sample_makes_one_table(path):
    files = sample_files(path)
    packed = zipped({f"{name}.gz": gzip.compress(text.encode()) for name, text in files.items()})
    assert measured(read(files)) == measured(read(packed, transpose=True)) == EXPECTED


def test_the_column_of_values_can_be_chosen_and_features_are_matched_by_name():
    files = sample_files("{}ReadsPerGene.out.tab", X[:2]) | sample_files(
        "{}ReadsPerGene.out.tab", X.iloc[2:, ::-1]
    )
    assert measured(read(files)) == EXPECTED
    assert measured(read(files, value_column="reverse"))[1]["P1"] == [2] * 4


def test_htseq_files_of_numbered_genes():
    table = read({"a.txt": "10\t1\n20\t2\n__no_feature\t9\n", "b.txt": "10\t3\n20\t4\n__no_feature\t9\n"})
    assert measured(table) == (["a", "b"], {"10": [1, 3], "20": [2, 4]})


def test_a_folder_of_many_samples(tmp_path):
    many = pd.DataFrame(np.arange(120).reshape(60, 2), [f"s{at:02}" for at in range(60)], ["a", "b"])
    for name, text in sample_files("out/{}/quant.sf", many).items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).with_name("cmd_info.json").write_text('{"index": "x"}')
    assert measured(read_path(tmp_path / "out")) == (list(many.index), many.to_dict("list"))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.csv": "id,x\ng1,1\ng2,2\n", "b.csv": "id,x\nh1,1\nh2,2\n"}, "shares no feature"),
        ({"a.csv": "id,x,y\ng1,1,2\n", "b.csv": "id,x,y\ng1,1,2\n"}, "set `value_column` to one of 'x', 'y'"),
        ({"a.csv": "id,x\ng1,1\n", "b.csv": "id,x,y,z\ng1,1,2,3\n"}, "columns differ"),
        ({"a.csv": "id,x\ng1,1\ng2,1\n", "b.csv": "id,x\ng1,1\ng2,lost\n"}, r"^In 'b\.csv': .*'lost'"),
    ],
)
def test_files_that_are_no_samples_are_refused(files, message):
    with pytest.raises(InputError, match=message):
        read(files)


def test_new_rows_are_read_in_the_same_layout():
    fitted = read(sample_files("out/{}/quant.sf"))
    (name, text), *_ = sample_files("out/{}/quant.sf").items()
    new = read_like([Source(name, io.BytesIO(text.encode()))], ReadOptions(), fitted.reading, FEATURES)
    assert (new.row_ids, new.numbers.tolist()) == (["WT_1"], [X.iloc[0].tolist()])


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("labels", [["Group", "a", "a", "b", "b"], ["batch", 1, 1, 2, 2]])
def test_a_row_of_labels_shows_that_samples_are_columns(labels):
    top, rest = X.T.to_csv(index_label="Sample").split("\n", 1)
    table = read(f"{top}\n{','.join(map(str, labels))}\n{rest}")
    assert measured(table) == EXPECTED
    assert content(table)[1][labels[0]] == labels[1:]


def test_a_row_of_labels_with_any_name_is_kept_when_a_sheet_turns_the_table():
    top, rest = X.T.to_csv(index_label="Name").split("\n", 1)
    table = read(f"{top}\nDiet,chow,fat,chow,fat\n{rest}")
    assert warned(table, "set `transpose` to true")
    assert content(oriented(table, [read(SHEET)]))[1]["Diet"] == ["chow", "fat", "chow", "fat"]


def test_numeric_labels_are_covariates():
    frame = X.assign(sex=[0, 1, 0, 1], Class=[1, 1, 2, 2])
    frame.insert(0, "injection order", [4, 2, 1, 3])
    table = read(frame.to_csv(index_label="sample"), covariate_columns=["P1"])
    assert table.annotations == ["P1", "injection order", "sex", "Class"]
    assert Scope(table).column("Class").tolist() == [1, 1, 2, 2]
    assert "Class" in measured(read(frame.to_csv(index_label="sample"), keep=["Class"]))[1]


def test_counts_of_the_word_class_are_no_labels():
    assert not read(X.rename(columns={"P3": "class"}).to_csv(index_label="doc")).annotations


def test_mothurs_group_names_the_rows():
    table = read("label\tGroup\tnumOtus\tOtu1\tOtu2\nunique\t07\t2\t5\t6\nunique\t08\t2\t7\t8\n")
    assert measured(table) == (["07", "08"], {"Otu1": [5, 7], "Otu2": [6, 8]})


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(
    ("cell", "value"), [("<LOD", 0), ("< LLOQ", 0), ("BDL", 0), ("<5.00", 2.5), ("≤ 1", 0.5)]
)
@pytest.mark.parametrize("transpose", [False, True])
def test_values_below_a_limit_are_low(cell, value, transpose):
    frame = X.assign(P2=[12, cell, cell, 27], P4=cell)
    table = read((frame.T if transpose else frame).to_csv(index_label="id"), transpose=transpose)
    assert measured(table)[1] == EXPECTED[1] | {"P2": [12, value, value, 27], "P4": [value] * 4}
    assert warned(table, "low values")


def test_low_values_by_option_with_a_decimal_comma_and_in_a_frame():
    text = "id;a\nx;1,5\ny;ND\nz;<0,5\n"
    assert content(read(text, below_limit=["ND"]))[1]["a"] == [1.5, 0, 0.25]
    assert content(read(text, missing=["ND", "<0,5"]))[1]["a"] == [1.5, None, None]
    assert content(as_table(pd.DataFrame({"b": 1, "a": ["1.5", "<LOD", "<1"]})))[1]["a"] == [1.5, 0, 0.5]
