"""`python -m benchmarks.follow_ups [PART…]`: validation, unusual rows and carried names, on known answers.

It needs the reference folder. Each fit is the default job, given its table and any sample sheet.
"""

from collections import Counter
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd

from benchmarks.cases import REFERENCE
from benchmarks.discovery.tables import planted
from benchmarks.pages import run_parts
from benchmarks.studies.jobs import real_study
from rulenmf import RuleNMF
from rulenmf.core.measures import cosines
from rulenmf.references.matching import match_features

FITTED, NEW, COHORTS = 1500, 300, 10
RESPONSE = ("ISG15", "IFIT1", "IFIT2", "MX1")


def fit(X, sheet=()):
    return RuleNMF("auto").fit(X, others=sheet)


def without_a_fifth(X, rng):
    return X.iloc[:, np.sort(rng.permutation(X.shape[1])[X.shape[1] // 5 :])]


@cache
def planted_cohort(seed):
    """The truth, and a model of its first rows."""
    truth = planted().cohort(seed, m=FITTED + COHORTS * NEW)
    return truth, fit(truth.X[:FITTED], truth.covariates[:FITTED])


def new_rows(frame, number):
    first = FITTED + number % COHORTS * NEW
    return frame[first : first + NEW].reset_index(drop=True)


def cohort():
    yield "seed", "planted rules supported", "factors that come back", "cohorts of strangers with any support"
    for seed, n_strangers in ((0, 100), (1, 25), (2, 25)):
        (truth, model), rng = planted_cohort(seed), np.random.default_rng(seed)
        factor_of = planted().score(planted().Planted(None, truth.F[:FITTED], truth.G), model.F_, model.G_)[1]
        own = [
            model.validate(without_a_fifth(new_rows(truth.X, at), rng), others=new_rows(truth.covariates, at))
            for at in range(COHORTS)
        ]
        held = [
            each["factors"][factor_of[rule]]["verdict"] == "supported" for each in own for rule in range(6)
        ]
        back = [factor["comes_back"] for each in own for factor in each["factors"]]
        strangers = (
            model.validate(without_a_fifth(new_rows(truth.X, at), rng), others=planted().people(NEW, rng))
            for at in range(n_strangers)
        )
        false = sum(any(factor["verdict"] == "supported" for factor in each["factors"]) for each in strangers)
        yield seed, f"{sum(held)} of {len(held)}", f"{sum(back)} of {len(back)}", f"{false} of {n_strangers}"


def interferon():
    yield "fitted on", "markers", "rule", "on the other donor", "share inside, outside", "comes back"
    X, sheet = real_study("interferon")
    response = [name for name in X.columns if name.partition("_")[0] in RESPONSE]
    for donor in sheet.donor.unique():
        own, covariates = sheet.donor == donor, sheet[["cell_type", "condition"]]
        model = fit(X[own], covariates[own])
        at = (model.G_[X.columns.get_indexer(response)].sum(axis=0) / model.G_.sum(axis=0)).argmax()
        found = model.validate(X[~own], others=covariates[~own])["factors"][at]
        markers = ", ".join(name.partition("_")[0] for name in found["markers"][:3])
        verdict = f"{found['verdict']}, p = {found['p_value']:.0e}"
        shares = f"{found['share_inside']:.0%}, {found['share_outside']:.0%}"
        yield (
            donor,
            markers,
            f"`{found['description']}`",
            verdict,
            shares,
            "yes" if found["comes_back"] else "no",
        )


def breast_counts():
    return pd.read_csv(REFERENCE / "known/breast/counts.csv", index_col=0).T


def rows():
    yield "table", "new rows", "flagged", "without a fifth of the columns", "with shuffled columns"
    rng = np.random.default_rng(0)
    truth, model = planted_cohort(0)
    cases = {"`planted.cohort`": [(model, truth.X[FITTED:])]}
    real = {
        "`breast`": breast_counts(),
        "`interferon`": next(real_study("interferon")),
        "`colon_cancer`": next(real_study("colon_cancer")),
        "`rnamix`": pd.read_csv(REFERENCE / "known/rnamix/counts.csv.gz", index_col=0).T,
        "`wine`": pd.read_csv(REFERENCE / "data/wine.csv").select_dtypes("number"),
    }
    for name, X in real.items():
        half = rng.permutation(len(X)) % 2 == 0
        cases[name] = [(fit(X[part]), X[~part]) for part in (half, ~half)]
    for name, folds in cases.items():
        changes = (
            lambda X: X,
            lambda X: without_a_fifth(X, rng),
            lambda X: X.set_axis(rng.permutation(X.columns), axis=1),
        )
        flags = [
            np.concatenate([model.place(change(X))["unusual"] for model, X in folds]) for change in changes
        ]
        yield name, f"{len(flags[0]):,}", *(f"{each.mean():.1%}" for each in flags)


def names():
    yield "order", "tumours", "k", "changes", "signatures in both runs", "of those, kept their name"
    counts, known = breast_counts(), pd.read_csv(REFERENCE / "known/breast/signatures.csv", index_col=0)
    known = known.iloc[match_features(list(counts.columns), list(known.index))]

    def signatures(model):
        """Each catalogue signature's nearest factor, if the cosine is 0.9 or more."""
        alike = cosines(known.to_numpy(), model.G_)
        return {
            name: row.argmax() for name, row in zip(known.columns, alike, strict=True) if row.max() >= 0.9
        }

    orders = {
        "as in the file": counts,
        **{f"shuffled, seed {seed}": counts.sample(frac=1, random_state=seed) for seed in (1, 2)},
    }
    for order, X in orders.items():
        models = {size: fit(X[:size]) for size in (150, 170, 192)}
        for (n_before, before), (n_after, after) in pairwise(models.items()):
            before.name_factors(
                {at: each["name"] or f"{n_before}/{at}" for at, each in enumerate(before.factors_)}
            )
            after.name_factors(carry_from=before)
            old, new = signatures(before), signatures(after)
            both = old.keys() & new.keys()
            kept = sum(
                before.factors_[old[one]]["name"] in (after.factors_[new[one]]["name"] or "") for one in both
            )
            changes = Counter(each["status"] for each in after.compare(before)["changes"])
            in_words = ", ".join(f"{count} {status}" for status, count in changes.items())
            yield (
                order,
                f"{n_before} → {n_after}",
                f"{before.n_components_} → {after.n_components_}",
                in_words,
                len(both),
                kept,
            )


PARTS = {part.__name__: part for part in (cohort, interferon, rows, names)}

if __name__ == "__main__":
    run_parts(PARTS, "benchmarks/follow_ups.md", __doc__)
