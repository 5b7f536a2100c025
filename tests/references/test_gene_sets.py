import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rulenmf import InputError, RuleNMF
from rulenmf.limits import DEFAULT_LIMITS
from rulenmf.references.gene_sets import enrichment, read_gmt, sets_on, sets_table
from rulenmf.references.knowledge import Knowledge
from rulenmf.tables import as_table
from tests.references.cohorts import programmes

X, PLANTED = programmes()
RNG = np.random.default_rng(0)
SETS = PLANTED | {f"random {at}": RNG.choice(X.columns, 30, replace=False).tolist() for at in range(30)}
GMT = "".join("\t".join([name, "na", *genes, "UNMEASURED"]) + "\n" for name, genes in SETS.items())


def best_sets(model):
    return sorted(factor["gene_sets"][0]["name"] for factor in model.factors_)


def test_each_factor_finds_its_programme_and_no_other(tmp_path):
    (tmp_path / "sets.gmt").write_text(GMT)
    model = RuleNMF(3, gene_sets=tmp_path / "sets.gmt").fit(X)
    assert best_sets(model) == list(PLANTED)
    for best, *others in (factor["gene_sets"] for factor in model.factors_):
        assert best["q_value"] < 1e-20 < 0.05 < min((each["q_value"] for each in others), default=1)
        assert best["size"] == 25
        assert set(best["leading_genes"]) <= set(PLANTED[best["name"]])


def test_ids_need_a_table_of_symbols():
    ids = [f"ENSG{at:011}" for at in range(300)]
    by_id, long = X.set_axis([f"{one}.4" for one in ids], axis=1), pd.Series(SETS).explode().reset_index()
    with pytest.raises(InputError, match=r"ENSG00000000000.4.*GENE0.*`symbols`"):
        RuleNMF(3, gene_sets=SETS).fit(by_id)
    table = pd.DataFrame({"Gene name": X.columns, "chromosome": "1", "Gene stable ID": ids})
    for symbols in (table, dict(zip(ids, X.columns, strict=True))):
        model = RuleNMF(3, gene_sets=long.set_axis(["term", "gene"], axis=1), symbols=symbols).fit(by_id)
        assert best_sets(model) == list(PLANTED)
        assert model.factors_[0]["markers"][0]["symbol"].startswith("GENE")


def test_a_length_is_not_taken_for_an_entrez_id():
    pairs = pd.DataFrame({"entrez": [11, 12, 13], "symbol": ["AB", "CD", "EF"], "length": [13, 11, 99]})
    table = as_table(np.ones((2, 3)), columns=["11", "13", "99"])
    assert Knowledge(symbols=as_table(pairs)).applied_to(table, False, ()).symbols == {"11": "AB", "13": "EF"}


def test_the_test_is_fishers_on_the_measured_columns():
    names = [f"g{at}" for at in range(120)]
    sets = sets_on(sets_table({"a": names[10:30] + names[100:], "b": names[15:60]}), names, {})
    scores = np.where(np.arange(120) < 20, 1.0, -1.0)[:, None]
    ((a, b),) = enrichment(sets, scores, np.arange(120) < 100, 5)
    p = [
        stats.fisher_exact(one, alternative="greater").pvalue
        for one in ([[10, 10], [10, 70]], [[5, 15], [40, 40]])
    ]
    assert [a.p_value, b.p_value] == pytest.approx(p)
    assert [a.q_value, b.q_value] == pytest.approx([2 * p[0], p[1]])
    assert (a.size, a.leading.tolist()) == (20, list(range(10, 20)))


def test_random_scores_rarely_give_a_finding():
    sets, rng = sets_on(sets_table(SETS), list(X.columns), {}), np.random.default_rng(1)
    runs = [enrichment(sets, rng.standard_normal((300, 3)), np.ones(300, bool), 1) for _ in range(25)]
    assert sum(any(hit.q_value <= 0.05 for own in run for hit in own) for run in runs) <= 2


@pytest.mark.parametrize(
    "content",
    [
        GMT.replace("\n", "\t\t\r\n\r\n").encode("utf-8-sig"),
        GMT.replace("\n", "\r").encode("utf-16"),
        gzip.compress(GMT.encode()),
        GMT.replace("\tGENE1\t", "\tGENE1,1.0\t").replace("\tna\t", "\t\t").encode(),
    ],
    ids=["windows", "utf-16", "gzip", "enrichr"],
)
def test_gmt_files_as_tools_save_them(content):
    found, plain = (read_gmt(one, "sets.gmt", DEFAULT_LIMITS) for one in (content, GMT.encode()))
    assert (found.row_ids, found.text["genes"].tolist()) == (list(SETS), plain.text["genes"].tolist())


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"a\tna\tG1\nb,na,G1,G2\n", "line 2.*tabs"),
        (b"a\tna\tG1\na\tna\tG2\n", "line 2.*another set"),
        (b"", "no set"),
    ],
)
def test_a_bad_gmt_file_is_refused_at_its_line(content, words):
    with pytest.raises(InputError, match=words):
        read_gmt(content, "sets.gmt", DEFAULT_LIMITS)
