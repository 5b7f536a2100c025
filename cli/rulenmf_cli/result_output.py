"""A job's result in the terminal, from the JSON that both the service and a local run give."""

from collections.abc import Mapping, Sequence
from typing import Any

from rulenmf.options.methods import METHODS
from rulenmf.results import known_words, plain_words, sheet_words
from rulenmf.results.model import (
    CLEAR,
    FACTOR_MEASURES,
    Association,
    Batch,
    DesignSummary,
    Factor,
    ReferenceUse,
)
from rulenmf_cli.flags import with_flag_names
from rulenmf_cli.terminal import first_few, say

_MAX_MARKERS, _MAX_GENE_SETS = 6, 3
_MAX_DESCRIPTION = 600
VERDICT_STYLES = {"supported": "green", "unsupported": "red", "untested": "yellow"}
_BAR_WIDTH = 30


def show(result: Mapping[str, Any]) -> None:
    """Fields that an older service does not send are done without."""
    factors, preparation = [Factor.model_validate(each) for each in result["factors"]], result["preparation"]
    curve, shape = result.get("k_curve", []), (result["n_rows"], len(preparation["columns"]))
    use = ReferenceUse.model_validate(result["reference"]) if result.get("reference") else None
    absent = [factor.name or str(factor.index) for factor in factors if factor.present_in == 0]
    if use and use.fixed:
        say((known_words.attribution_headline(factors, use, shape[0]), "bold"))
        factors = [factor for factor in factors if factor.present_in]
    else:
        say((plain_words.headline(factors, *shape, k_was_chosen=bool(curve)), "bold"))
    for sentence in known_words.reference_sentences(use) if use else ():
        say(sentence, indent=2)
    if absent:
        say(f"In no row: {first_few(absent)}", indent=2)
    design = DesignSummary.model_validate(result["design"]) if result.get("design") else None
    _show_associations(
        [Association.model_validate(each) for each in result.get("associations", [])], factors, design
    )
    for sentence in plain_words.trust(factors, bool(curve), (result.get("blocks") or {}).get("sample_rows")):
        say(sentence, indent=2)
    if len(factors) > 1 or not curve:
        for factor in factors:
            say()
            _show_factor(
                factor, preparation.get("symbols", {}), result["solver"].get("structure") == "mixture", design
            )
    _show_batches([Batch.model_validate(each) for each in result.get("batches", [])], factors)
    if choices := result.get("choices"):
        say()
        say(("Chosen from the data", "bold"))
        for choice in sorted(choices, key=lambda choice: choice["option"] == "k"):  # k goes with its curve
            flag = "-k" if choice["option"] == "k" else with_flag_names(f"`{choice['option']}`")
            say((f"{flag} {choice['value']}", "cyan"), ": ", with_flag_names(choice["reason"]), indent=2)
        _show_curve(curve, len(factors))
    say()
    _show_fit(result)


def _show_batches(batches: Sequence[Batch], factors: Sequence[Factor]) -> None:
    if not batches:
        return
    say()
    say(("Batches", "bold"))
    folds = [batch.typical_fold_change for batch in batches]
    say(
        f"Allowed for {len(batches):,}. They move a typical column by {min(folds):.2f} to {max(folds):.2f} "
        "times; batch_effects.csv has every multiplier.",
        indent=2,
    )
    for factor in factors:
        if len(names := [batch.name for batch in batches if factor.index in batch.factors]) < len(batches):
            say(f"{known_words.title(factor)} appears only in {first_few(names)}.", indent=2)


def _show_associations(
    associations: Sequence[Association], factors: Sequence[Factor], design: DesignSummary | None
) -> None:
    if nothing := sheet_words.nothing_explained(associations, factors, design):
        say(nothing, indent=2)
    if not (leading := sheet_words.leading(associations)):
        return
    say()
    say(("Clear associations", "bold"))
    names = {factor.index: known_words.name_of(factor) for factor in factors}
    for each in leading:
        say(sheet_words.association(each, design, names.get(each.factor)), indent=2)
    n_clear = sum(each.q_value <= CLEAR for each in associations)
    counts = f"{n_clear:,} of {len(associations):,} are clear; associations.csv has them all."
    say(
        (f"{sheet_words.ON_MODELS} {sheet_words.allowed_for(design)}".rstrip() + f" {counts}", "dim"),
        indent=2,
    )
    say()
    say(("Rules and stability", "bold"))


def _show_factor(
    factor: Factor, symbols: Mapping[str, str], is_mixture: bool, design: DesignSummary | None
) -> None:
    say((known_words.title(factor), "bold cyan"))
    _show_known(factor)
    if factor.markers:
        _show_fact("markers", ", ".join(each.symbol or each.name for each in factor.markers[:_MAX_MARKERS]))
    elif heaviest := factor.top_attributes[:_MAX_MARKERS]:
        _show_fact("heaviest columns", ", ".join(symbols.get(each.name, each.name) for each in heaviest))
    if plain_words.has_rule(factor):
        rule = plain_words.with_symbols(factor.description or "", symbols)
        _show_fact(
            "rule", (rule[:_MAX_DESCRIPTION], "bold"), " … (see the report)" * bool(rule[_MAX_DESCRIPTION:])
        )
        test = "" if factor.p_value is None else f" ({plain_words.p_value(factor.p_value)})"
        verdict = plain_words.verdict_name(factor), VERDICT_STYLES[factor.verdict]
        sentences = filter(
            None, [f"{test}.", sheet_words.replication(factor, design), plain_words.effect(factor)]
        )
        _show_fact("verdict", verdict, " ".join(sentences))
        if factor.alternatives:
            _show_fact("fits as well", sheet_words.alternatives(factor))
    else:
        _show_fact("rule", "none")
    figures = plain_words.figures(factor, is_mixture).items()
    say(
        (", ".join(f"{FACTOR_MEASURES[name].title.lower()} {text}" for name, text in figures), "dim"),
        indent=2,
    )


def _show_known(factor: Factor) -> None:
    if factor.present_in is not None:
        _show_fact("present in", plain_words.counted(factor.present_in, "row"))
    if factor.match:
        _show_fact("reference", known_words.match(factor))
    for hit in (significant := known_words.significant_sets(factor))[:_MAX_GENE_SETS]:
        _show_fact("gene set", known_words.gene_set(hit))
    if factor.gene_sets and not significant:
        _show_fact("gene sets", "none is significant")


def _show_fact(name: str, *parts: str | tuple[str, str]) -> None:
    say((f"{name}: ", "dim"), *parts, indent=2)


def _show_curve(curve: Sequence[Mapping[str, Any]], chosen: int) -> None:
    """Only the values of k around the chosen one; the report has them all."""
    near = [point for point in curve if chosen - 4 <= point["k"] <= chosen + 3]
    if len(near) < 2:
        return
    say(("Held-out error at each k (lower is better):", "dim"), indent=2)
    low, high = (extreme(point["score"] for point in curve) for extreme in (min, max))
    for point in near:
        bar = "#" * (1 + round(_BAR_WIDTH * (point["score"] - low) / (high - low or 1)))
        mark = "  <- chosen" * (point["k"] == chosen)
        say(f"{point['k']:>3}  {point['score']:<#9.4g} ", (bar, "dim"), (mark, "bold"), indent=2)


def _show_fit(result: Mapping[str, Any]) -> None:
    metrics, method = result["metrics"], result["solver"]["method"]
    error = f"representation error {metrics['representation_error']:.3g}%"
    if method in METHODS and METHODS[method].guided and metrics["plain_representation_error"] is not None:
        error += f" ({metrics['plain_representation_error']:.3g}% without rules)"
    coverage = f"; rules cover {plain_words.percent(metrics['coverage'])} of the rows" * bool(result["rules"])
    say((f"Method {method}", "bold"), f": {error}{coverage}.")
    if left_out := list(result["preparation"]["left_out"]):
        say(f"Left out of the matrix: {first_few(left_out)}", indent=2)
