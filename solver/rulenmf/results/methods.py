"""A paragraph for a paper's methods section, written from a result and its record."""

from collections.abc import Iterator
from typing import NamedTuple

from rulenmf.results.model import Result

_SOURCES = {
    "Lee and Seung 1999": "Lee DD, Seung HS (1999). Learning the parts of objects by non-negative matrix "
    "factorization. Nature 401:788-791. doi:10.1038/44565",
    "Mihelčić and Miettinen 2025": "Mihelčić M, Miettinen P (2025). Finding rule-interpretable non-negative "
    "data representation. IEEE Transactions on Knowledge and Data Engineering. doi:10.1109/TKDE.2025.3538327",
    "Westfall and Young 1993": "Westfall PH, Young SS (1993). Resampling-based multiple testing: examples "
    "and methods for p-value adjustment. Wiley.",
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a "
    "practical and powerful approach to multiple testing. Journal of the Royal Statistical Society B "
    "57:289-300. doi:10.1111/j.2517-6161.1995.tb02031.x",
}


class Methods(NamedTuple):
    """The paragraph, and the works that it cites."""

    paragraph: str
    sources: list[str]

    def as_text(self) -> str:
        return "".join(f"{part}\n\n" for part in (self.paragraph, *self.sources))[:-1]


def methods(result: Result) -> Methods:
    """It says only what the result shows to have been done."""
    paragraph = " ".join([*_fit(result), *_rules(result), *_design(result), *_knowledge(result)])
    cited = sorted((paragraph.index(key), source) for key, source in _SOURCES.items() if key in paragraph)
    return Methods(paragraph, [source for _, source in cited])


def _fit(result: Result) -> Iterator[str]:
    solver, fixed = result.solver, result.reference is not None and result.reference.fixed
    table = f"The table of {result.n_rows:,} samples and {len(result.preparation.columns):,} features"
    tool = f"rulenmf {result.provenance.versions['rulenmf']} (random seed {solver.seed})"
    if result.reference and fixed:
        profiles = f"{result.reference.n_profiles:,} known profiles ({result.reference.name})"
        new = result.k - result.reference.n_profiles
        yield f"{table} was decomposed into {profiles}{f' and {new} new factors' * (new > 0)} with {tool}."
        yield (
            "Amounts are posterior medians, with 95% credible intervals, under a spike-and-slab prior that "
            "was learned from these samples."
        )
    elif solver.structure == "groups":
        yield f"{table} was divided into {result.k} groups by k-means and a Gaussian mixture, with {tool}."
    else:
        loss = "the Poisson deviance" if solver.loss_traits.count_like else "the squared error"
        starts = result.metrics.restarts.count
        yield (
            f"{table} was decomposed into {result.k} factor{'s' * (result.k > 1)} by non-negative matrix "
            f"factorization (Lee and Seung 1999) with {tool}, minimising {loss}"
            f"{f' from the best of {starts} starts' * (starts > 1)}."
        )
    yield from result.preparation.changes()
    if result.column_weights and len(result.column_weights) < len(result.preparation.columns) and not fixed:
        yield f"The fit used {len(result.column_weights):,} of the features."
    if result.k_curve and not fixed:
        tried = [point.k for point in result.k_curve]
        yield f"The number of factors was chosen from {min(tried)} to {max(tried)} by cross-validation."
    if result.blocks:
        yield f"Choices and tests were made on a random sample of {result.blocks.sample_rows:,} samples."


def _rules(result: Result) -> Iterator[str]:
    traits, tested = result.solver.traits, [one for one in result.factors if one.p_value is not None]
    if traits.guided:
        guide = f"{len(result.rules):,} rules" if result.rules else "a given target"
        yield f"The fit was guided by {guide} (method {result.solver.method}; Mihelčić and Miettinen 2025)."
    elif result.rules:
        verb = "were matched to the factors" if traits.takes_rules else "were learned for the factors"
        yield f"Descriptive rules (Mihelčić and Miettinen 2025) {verb} after the fit."
    tests = {
        "a max-T permutation test (Westfall and Young 1993)": any(one.replication for one in tested),
        "a rank-sum test on held-out samples": any(one.description and not one.replication for one in tested),
    }
    if used := [name for name, is_used in tests.items() if is_used]:
        yield f"Rules were tested by {' or '.join(used)}, and called supported at a corrected p ≤ 0.01."


def _design(result: Result) -> Iterator[str]:
    if result.associations:
        yield (
            "Each factor's share was related to each covariate by a linear model, with control of the false "
            "discovery rate (Benjamini and Hochberg 1995)."
        )
    if (design := result.design) is None:
        return
    if design.unit_column:
        yield f"Samples with the same {design.unit_column} counted as one of {design.n_units:,} units."
    if design.batch_column:
        yield f"Each {design.batch_column} was treated as a batch."
    if design.adjust:
        yield f"Tests were adjusted for {', '.join(design.adjust)}."


def _knowledge(result: Result) -> Iterator[str]:
    if result.reference and not result.reference.fixed:
        yield f"Factors were named by their cosine similarity to the profiles of {result.reference.name}."
    if any(factor.gene_sets for factor in result.factors):
        yield (
            "Gene sets were tested for over-representation among each factor's markers by the hypergeometric "
            "test, with control of the false discovery rate (Benjamini and Hochberg 1995)."
        )
