"""Real tables and planted designs, with the values of k that their known answers allow."""

import importlib.util
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.cases import REFERENCE
from benchmarks.discovery import tables
from benchmarks.discovery.tables import Known, by_classes, by_profiles, by_shares
from rulenmf.core.measures import shares

DEXAMETHASONE_GENES = [f"ENSG00000{number:06}" for number in (96060, 120129, 163884, 179094, 157514, 103196)]


def module(name):
    """One of the reference folder's scripts."""
    tables.planted()  # which they import
    spec = importlib.util.spec_from_file_location(name, REFERENCE / f"{name}.py")
    spec.loader.exec_module(loaded := importlib.util.module_from_spec(spec))
    return loaded


def study(name, file="X.csv.gz"):
    return pd.read_csv(REFERENCE / "studies" / name / file, index_col=0)


def mixed(name):
    return by_shares(study(name), study(name, "truth_F.csv").to_numpy())


def classified(name, column):
    return by_classes(study(name), study(name, "samples.csv")[column])


def contrasted(name, column, level, k):
    """Scored by the ROC AUC of the factor that best picks out one level."""
    inside = study(name, "samples.csv")[column] == level
    return Known(study(name), k, lambda F, G: max(roc_auc_score(inside, each) for each in shares(F, G).T))


def one_platform(platform):
    sheet = study("cell_lines_platforms", "samples.csv").query("batch == @platform")
    X = study("cell_lines_platforms").loc[sheet.index]
    return by_classes(X, sheet.cell_line, (sheet.demuxlet_cls == "SNG").to_numpy())


def gut():
    X, sheet = (
        pd.read_csv(REFERENCE / "known/gut" / name, sep="\t", index_col=0)
        for name in ("abundance.tsv", "samples.tsv")
    )
    sheet = sheet[sheet.site.isin(["Cedars-Sinai", "Cincinnati"])]
    return Known(X.loc[sheet.index], None, None, pd.factorize(sheet.subject)[0])


def golub():
    table = pd.read_csv(REFERENCE / "data" / "golub.csv", index_col=0)
    return by_classes(table.drop(columns="label"), table.label)


@cache
def _cohorts():
    return list(module("attribution").cohorts(REFERENCE / "studies" / "attribution" / "SBS"))


def cohort(at):
    """k counts the signatures with a mean share of 3%."""
    counts, catalogue, exposures = _cohorts()[at]
    mean_shares = exposures.div(exposures.sum(axis=1), axis=0).mean()
    return by_profiles(counts, catalogue[mean_shares.index[mean_shares >= 0.03]].to_numpy())


def on_rows(known, seed):
    """A random four fifths of the rows, to choose k on."""
    rows = np.sort(np.random.default_rng(seed).permutation(len(known.X))[: round(0.8 * len(known.X))])
    return replace(known, X=known.X.iloc[rows], units=None if known.units is None else known.units[rows])


# By name: the maker, and the range in which k should fall, if one is known.
DEVELOPED_ON = {
    "rat_tissues": (partial(mixed, "rat_tissues"), "3 to 4"),
    "samson": (partial(mixed, "samson"), "3 to 5"),
    "dexamethasone": (partial(contrasted, "dexamethasone", "dex", "treated", 2), "2 to 4"),
    "cell_lines": (tables.cell_lines, "5 to 7"),
    "breast": (tables.breast, "7 to 10"),
    "gut": (gut, "3 or more"),
    "three cell lines, CEL-Seq2": (partial(one_platform, "celseq2"), ""),
    "three cell lines, Drop-seq": (partial(one_platform, "dropseq"), ""),
    "news4": (tables.news4, ""),
    "wine": (partial(tables.bundled, "wine"), ""),
    **{f"tumour cohort {at + 1}": (partial(cohort, at), "") for at in (0, 1, 3, 4, 6, 7)},
}
SET_ASIDE = {
    "rnamix": (tables.rnamix, "3 to 4"),
    "interferon": (partial(contrasted, "interferon", "condition", "stim", 8), "6 to 12"),
    "colon_cancer": (partial(contrasted, "colon_cancer", "Group", "CRC", 8), ""),
    "stem_cell_batches": (partial(classified, "stem_cell_batches", "culture"), ""),
    "golub": (golub, ""),
    **{f"tumour cohort {at + 1}": (partial(cohort, at), "") for at in (2, 5, 8)},
}
# Each takes a seed.
DESIGNS = {
    **{
        f"experiment, {count} against {count}": lambda seed, count=count: tables.of_planted(
            module("designs").experiment(seed, count)
        )
        for count in (3, 12)
    },
    "overdispersed mixtures": lambda seed: tables.of_planted(module("designs").batches(seed, bias=0)),
    "confounded": lambda seed: tables.of_planted(module("designs").confounded(seed)),
}
