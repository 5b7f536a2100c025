"""What the sample sheet explains, in the words that the terminal and the report share."""

from collections import Counter
from collections.abc import Sequence

from rulenmf.results.model import CLEAR, Association, DesignSummary, Factor
from rulenmf.results.plain_words import counted, has_rule, percent

ON_MODELS = "Associations rest on a linear model of the shares, where a verdict does not."
_SMALLEST = 0.0001


def leading(associations: Sequence[Association], most: int = 6) -> list[Association]:
    """The clear ones that say most: one for a factor and a covariate, and each covariate's best first.

    One that mirrors another factor, or that another covariate explains, comes after the rest.
    """
    best: dict[tuple[int, str], Association] = {}
    for each in sorted(associations, key=lambda each: (each.compositional, each.p_value)):
        if each.q_value <= CLEAR:
            best.setdefault((each.factor, each.covariate), each)
    seen: Counter[str] = Counter()
    ranks: list[tuple[bool, int, float, int]] = []
    for each in best.values():
        seen[each.covariate] += 1
        ranks.append(
            (each.compositional or bool(each.explained_by), seen[each.covariate], each.p_value, len(ranks))
        )
    found = list(best.values())
    return [found[rank[-1]] for rank in sorted(ranks)[:most]]


def nothing_explained(
    associations: Sequence[Association], factors: Sequence[Factor], design: DesignSummary | None
) -> str | None:
    """A sentence to say first, if there are covariates, but no rule on them and no clear association."""
    if design is None or not associations or leading(associations):
        return None
    if any(has_rule(each) and each.described_by == "covariates" for each in factors):
        return None
    tried = counted(len({each.covariate for each in associations}), "covariate")
    return (
        f"The sample sheet does not clearly explain any factor ({tried}, {units(design.n_units, design)}). "
        "An effect may still be too small for a study of this size to show."
    )


def association(found: Association, design: DesignSummary | None, name: str | None = None) -> str:
    """One association in a sentence or three. Differences in a share are in percentage points."""
    sign, way = (1, "higher") if found.effect > 0 else (-1, "lower")
    low, high = sorted((sign * found.low, sign * found.high))
    compared = (
        f"for each {'year' if found.per_year else '1'} more of {found.covariate}"
        if found.level is None
        else f'where {found.covariate} is "{found.level}" than where it is "{found.baseline}"'
    )
    q_value = f"q < {_SMALLEST}" if found.q_value < _SMALLEST else f"q = {found.q_value:.2g}"
    factor = f"factor {found.factor}" + (f" ({name})" if name else "")
    text = (
        f"The share of {factor} is {_points(sign * found.effect)} points {way} {compared} "
        f"(95% interval {_points(low)} to {_points(high)}; {q_value}; "
        f"{'within ' * found.within_units}{units(found.n_units, design)})."
    )
    if found.explained_by:
        text += f" It does not remain once {' or '.join(found.explained_by)} is allowed for."
    return text + " Shares sum to 1, so this may only mirror another factor's change." * found.compositional


def allowed_for(design: DesignSummary | None) -> str:
    """What the tests and associations allow for, or nothing."""
    names = [] if design is None else [*filter(None, [design.batch_column]), *design.adjust]
    return f"They allow for {', '.join(names)}." if names else ""


def replication(factor: Factor, design: DesignSummary | None) -> str:
    """Why a rule had no test, and how widely it holds. Nothing for any other rule."""
    if factor.verdict != "untested" or (found := factor.replication) is None:
        return ""
    holds = f"It holds in {found.holds_in:,} of {units(found.n_units, design)}"
    if found.follows_depth:
        return f"{holds}, but it follows the rows' totals so closely that no test can tell it from depth."
    return f"{holds}, but so few can give no p value below {found.smallest_p_value:.2g}."


def alternatives(factor: Factor) -> str:
    """The other rules that the data cannot tell from the factor's own, or nothing."""
    return "; ".join(
        f"{each.description} (agrees on {percent(each.agreement)} of rows)" for each in factor.alternatives
    )


def units(count: int, design: DesignSummary | None) -> str:
    """`12 donors`, from a column named `donor` or `Donor_ID`; `12 rows` if there is no unit column."""
    if design is None or design.unit_column is None:
        return counted(count, "row")
    name = design.unit_column.casefold()
    nouns = ("donor", "patient", "subject", "participant", "individual", "animal", "sample", "pair", "cage")
    return counted(count, next((noun for noun in nouns if noun in name), "unit"))


def _points(share: float) -> str:
    return f"{100 * share:.2g}" if abs(share) < 0.995 else f"{100 * share:,.0f}"
