import numpy as np
import pytest

from rulenmf.references.matching import match_features
from tests.references.cohorts import TYPES

COMPLEMENT = str.maketrans("ACGT", "TGCA")


@pytest.mark.parametrize(
    "form",
    [
        "{l}[{o}>{n}]{r}", "{l}({o}>{n}){r}", "{l}.{o}.{n}.{r}", "{l}{o}{r}>{l}{n}{r}", "{o}>{n} {l}{o}{r}",
        "{o}>{n}_{l}{o}{r}", "{o}>{n}:{l}{o}{r}", "{o}.{n}.{l}{o}{r}", "{o}{n} {l}.{r}", "{l}{o}{r}_{o}>{n}",
        "{l}{o}{r}>{n}", "{l}{o}{r}{n}", "{l}{o}{n}{r}",
    ],
)  # fmt: skip
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_every_spelling_of_a_substitution_finds_its_own_type(form, case):
    order = np.random.default_rng(0).permutation(96)
    theirs = [case(form.format(l=one[0], o=one[2], n=one[4], r=one[6])) for one in np.array(TYPES)[order]]
    assert match_features(TYPES, theirs).tolist() == np.argsort(order).tolist()


def test_a_substitution_is_the_same_from_the_other_strand():
    other = [f"{one[6]}[{one[2]}>{one[4]}]{one[0]}".translate(COMPLEMENT) for one in TYPES]
    assert match_features(TYPES, other).tolist() == list(range(96))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("1:Del:C:0", "DEL:C:1:0"), ("1:Ins:T:5", "INS_T_1_5+"), ("5:Del:M:5", "DEL:MH:5+:5+"),
        ("2:Del:R:3", "DEL:repeats:2:3"), ("X3.Ins.R.1", "INS:repeats:3:1"), ("AC>CA", "ACCA"),
        ("Cd3e", "CD3E"), ("HLA.DRA", "HLA-DRA"), ("X1367566_at", "1367566_at"), ("400", "400.0"),
        ("X400.50", "400.5"),
        ("ENSG00000198851.9", "ENSG00000198851.10"), ("ENSMUSG00000032093", "ensmusg00000032093.7"),
        ("CD3E_ENSG00000198851", "CD3E"), ("ENSG00000198851.9|CD3E", "ENSG00000198851"),
        ("TP53|7157", "7157"),
    ],
)  # fmt: skip
def test_other_spellings(ours, theirs):
    assert match_features(["other", ours], [theirs, "another"]).tolist() == [-1, 0]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("1.5", "15"),
        ("CD4+", "CD4-"),
        ("RP11-34P13.7", "RP11-34P13.8"),
        ("A[C>A]T", "A[C>T]A"),
        ("1:Del:C:0", "1:Del:C:1"),
    ],
)
def test_different_features_stay_apart(ours, theirs):
    assert match_features([ours], [theirs]).tolist() == [-1]


def test_ids_meet_symbols_on_either_side_whatever_their_versions():
    symbols = {"ENSG00000198851.2": "CD3E"}
    assert match_features(["ENSG00000198851.9"], ["cd3e"], our_symbols=symbols).tolist() == [0]
    assert match_features(["CD3E"], ["ENSG00000198851"], their_symbols=symbols).tolist() == [0]


def test_an_ambiguous_spelling_pairs_nothing_but_an_equal_name_still_does():
    assert match_features(["dl", "Dl"], ["DL"]).tolist() == [-1, -1]
    assert match_features(["dl", "Dl"], ["Dl", "dl"]).tolist() == [1, 0]
