"""New rows, validations and comparisons in the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

from rulenmf.results import validation as words
from rulenmf.results.comparison import RULE_CHANGES, ComparedFactor, Comparison
from rulenmf.results.plain_words import counted
from rulenmf_cli.flags import with_flag_names
from rulenmf_cli.output import show_warnings
from rulenmf_cli.result_output import VERDICT_STYLES
from rulenmf_cli.terminal import say

_MAX_ASSOCIATIONS = 3
_MAX_RULE = 300


def show_placed(document: Mapping[str, Any]) -> None:
    """From `placed.json`."""
    fit = f"Their median fit is {document['median_row_fit']:.2f}, and {document['n_unusual']:,} are unusual."
    say((f"Placed {counted(document['n_rows'], 'row')}.", "bold"), f" {fit}")
    show_warnings(document["warnings"])


def show_validation(document: Mapping[str, Any]) -> None:
    """From `validation.json`."""
    validation = words.Validation.model_validate(document)
    first, *more = words.summary(validation)
    say((first, "bold"))
    for sentence in more:
        say(sentence, indent=2)
    for factor in validation.factors:
        say()
        say((factor.title, "bold cyan"), (f"  {', '.join(factor.markers)}", "dim"))
        if factor.description:
            say(("rule: ", "dim"), (factor.description[:_MAX_RULE], "bold"), indent=2)
            verdict, test = (factor.verdict, VERDICT_STYLES[factor.verdict]), words.test_in_words(factor)
            say(("here: ", "dim"), verdict, f". {with_flag_names(test)}", indent=2)
        for each in sorted(factor.associations, key=lambda each: each.original.p_value)[:_MAX_ASSOCIATIONS]:
            say(("association: ", "dim"), words.association_in_words(each), indent=2)
        if factor.comes_back is not None:
            outcome = "comes back" if factor.comes_back else "does not come back"
            say(
                ("fresh fit: ", "dim"),
                f"{outcome} (shares correlate at {factor.share_correlation:.2f})",
                indent=2,
            )
    show_warnings(validation.warnings)


def show_comparison(comparison: Comparison, carried: bool) -> None:
    """`carried`: whether the later job has just been given the earlier one's names."""
    say((comparison.summary, "bold"))
    for change in comparison.changes:
        sides = " -> ".join(filter(None, map(_titles, (change.earlier, change.later))))
        similarity = "" if change.similarity is None else f", similarity {change.similarity:.2f}"
        markers = ", ".join((change.later or change.earlier)[0].markers)
        say((f"{change.status}: ", "cyan"), f"factor {sides}{similarity}", (f"  {markers}", "dim"), indent=2)
        if change.rule_change not in (None, "same", "none"):
            rules = (
                f"{(side[0].description or 'none')[:_MAX_RULE]}" for side in (change.earlier, change.later)
            )
            say((f"{RULE_CHANGES[change.rule_change or 'none']}: ", "dim"), " -> ".join(rules), indent=4)
    if comparison.names:
        names = counted(len(comparison.names), "name")
        say(f"Carried {names} over." if carried else f"--carry-names would carry {names} over.")
    show_warnings(comparison.warnings)


def _titles(factors: Sequence[ComparedFactor]) -> str:
    return " and ".join(factor.title for factor in factors)
