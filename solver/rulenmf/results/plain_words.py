"""What was found and how far to trust it, in the words that open the terminal's output and the report."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from rulenmf.errors import numbered
from rulenmf.results.known_words import name_of
from rulenmf.results.model import FACTOR_MEASURES, Factor

STABLE = 0.8  # below this, a factor is called unstable
_IN_SENTENCES = ("p_value", "explained", "share_inside", "share_outside")
_OF_A_RULE = ("correspondence", "evidence")
_OF_MEMBERS = ("size", "correspondence")
_NAME_OR_TEXT = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|([^\W\d][\w.]*)""")
_SMALLEST_P = 0.0001
_MAX_LISTED, _MAX_NAMED = 10, 3
_MAX_VARIABLES = 4
_VERDICT_ENDINGS = {
    "supported": "passed a statistical test.",
    "unsupported": "failed a statistical test. Do not rely on {them}.",
    "untested": "could not be tested, and may fit by chance.",
}
_ON_MATRIX = " Such a rule tells how to recognise a factor, not what causes it."
_ONE_COLUMN = 0.8  # of a factor's weight


def headline(factors: Sequence[Factor], n_rows: int, n_columns: int, k_was_chosen: bool) -> str:
    """One sentence. A single factor means "no structure" only if more were tried."""
    k, table = len(factors), f"{counted(n_rows, 'row')} and {counted(n_columns, 'column')}"
    if not k_was_chosen:
        return f"Fitted {counted(k, 'factor')} to {table}."
    return f"No structure found in {table}." if k == 1 else f"Found {k} factors in {table}."


def trust(factors: Sequence[Factor], k_was_chosen: bool, sample_rows: int | None = None) -> list[str]:
    """A sentence for each kind of factor: by the verdict on its rule, and by its stability."""
    sampled = (
        f"The factors were found and tested in a sample of {sample_rows or 0:,} rows, then fitted to all."
    )
    return [*_on_factors(factors, k_was_chosen), *([sampled] if sample_rows else [])]


def _on_factors(factors: Sequence[Factor], k_was_chosen: bool) -> list[str]:
    if len(factors) == 1 and k_was_chosen:
        return [
            "One factor describes this table as well as several do, so the rows differ only in size and by "
            "noise. More rows or deeper measurements may show patterns that are too faint here."
        ]
    return [*_on_rules(factors), *_on_single_columns(factors), *_on_stability(factors)]


def has_rule(factor: Factor) -> bool:
    """False where none was sought, or none holds."""
    return factor.description is not None and factor.described_by != "none"


def verdict_name(factor: Factor) -> str:
    """For a table's cell."""
    if not has_rule(factor):
        return "no rule"
    return {"supported": "supported", "unsupported": "not supported", "untested": "not tested"}[
        factor.verdict
    ]


def effect(factor: Factor) -> str:
    """How much difference the factor's rule makes, or nothing if that is not known."""
    if not has_rule(factor) or factor.share_inside is None or factor.share_outside is None:
        return ""
    text = f"The factor makes up {percent(factor.share_inside)} of a row that meets the rule, and "
    text += f"{percent(factor.share_outside)} of other rows."
    return text + " The rule only marks the rows where other factors are low." * factor.reflects_absence


def explained(factor: Factor) -> str:
    """Not to be said after a guided fit, which made the factor follow its rule."""
    if not has_rule(factor) or factor.explained is None:
        return ""
    return f"The rule explains {percent(factor.explained)} of the variation in its share."


def figures(factor: Factor, is_mixture: bool) -> dict[str, str]:
    """The measures to show beside a factor's verdict and `effect`, by name, each as text.

    A row of a mixture is no member of one factor, so measures of membership would only mislead there.
    """
    hidden = {*_IN_SENTENCES, *_OF_A_RULE * (not has_rule(factor)), *_OF_MEMBERS * is_mixture}
    return {
        name: percent(value) if measure.style == ".0%" else format(value, measure.style)
        for name, measure in FACTOR_MEASURES.items()
        if measure.shown and name not in hidden and (value := getattr(factor, name)) is not None
    }


def with_symbols(rule: str, symbols: Mapping[str, str]) -> str:
    """A rule for people to read, with `CD3E` in place of `ENSG00000198851`. It may no longer parse."""
    return _NAME_OR_TEXT.sub(lambda word: symbols.get(word[1] or word[2], word[0]), rule) if symbols else rule


def p_value(value: float) -> str:
    """`p = 0.012`, or `p < 0.0001`."""
    return f"p < {_SMALLEST_P}" if value < _SMALLEST_P else f"p = {value:.2g}"


def percent(share: float | None) -> str:
    """Never rounds some to none, or most to all. A dash stands for None."""
    if share is None:
        return "–"
    if 0 < share < 0.01:
        return "<0.01%" if share < 0.0001 else f"{100 * share:.1g}%"
    return ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    """`1 row`, or `1,200 rows`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def which(some: Sequence[Factor], every: Sequence[Factor]) -> str:
    """`factor 2 (SBS3)`, `factors 0, 2` or `all 4 factors`."""
    if len(some) == len(every) > 1:
        return "both factors" if len(some) == 2 else f"all {len(some)} factors"
    if len(some) > _MAX_LISTED:
        return f"{len(some)} of the {len(every)} factors"
    names = [name_of(one) if len(some) <= _MAX_NAMED else None for one in some]
    return numbered(
        "factor",
        [f"{one.index} ({name})" if name else one.index for one, name in zip(some, names, strict=True)],
    )


def _on_rules(factors: Sequence[Factor]) -> Iterator[str]:
    """Rules on covariates come first."""
    for on_matrix, verdict in product((False, True), _VERDICT_ENDINGS):
        own = [one for one in factors if has_rule(one) and one.verdict == verdict]
        own = [one for one in own if not on_matrix or one.present_in is None]  # a known profile needs none
        if own := [one for one in own if (one.described_by == "matrix") == on_matrix]:
            words = _words_for(own, factors)
            read = "the table's own columns" if on_matrix else _variables(own)
            subject = words["rules"] + (f", which {words['read']} {read}," if read else "")
            caution = _ON_MATRIX if on_matrix and verdict == "supported" else ""
            yield f"{subject} {_VERDICT_ENDINGS[verdict].format_map(words)}{caution}"
    if own := [one for one in factors if verdict_name(one) == "supported" and one.reflects_absence]:
        yield "{rules} only {mark} the rows where other factors are low.".format_map(_words_for(own, factors))
    if own := [one for one in factors if not has_rule(one) and one.present_in is None]:
        is_all = len(own) == len(factors) > 1
        none = "No factor has a rule" if is_all else f"There is no rule for {which(own, factors)}"
        yield f"{none}. A factor can be real without one: see its markers."


def _variables(factors: Sequence[Factor]) -> str:
    """`age, sex and smoker`. Nothing for rules that are lists of rows, or that release 0.1.0 stored."""
    names = list(dict.fromkeys(name for factor in factors for name in factor.variables))
    if len(names) > _MAX_VARIABLES + 1:
        names[_MAX_VARIABLES:] = [f"{len(names) - _MAX_VARIABLES} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _on_single_columns(factors: Sequence[Factor]) -> Iterator[str]:
    if own := [
        each for each in factors if each.top_attributes and each.top_attributes[0].share > _ONE_COLUMN
    ]:
        sentence = (
            "A single column makes up most of {factors}, so read {them} as that column, not as a pattern."
        )
        yield sentence.format_map(_words_for(own, factors))


def _on_stability(factors: Sequence[Factor]) -> Iterator[str]:
    known = {factor.index: factor.stability for factor in factors if factor.stability is not None}
    if unstable := [factor for factor in factors if known.get(factor.index, 1) < STABLE]:
        sentence = "When the fit is repeated, {factors} can come out differently (stability below {limit}). "
        yield (sentence + "Read {them} with care.").format(**_words_for(unstable, factors), limit=STABLE)
    elif len(known) > 1:
        lowest = min(known.values())
        yield f"The same factors come back when the fit is repeated (lowest stability {lowest:.2f})."


def _words_for(some: Sequence[Factor], every: Sequence[Factor]) -> dict[str, str]:
    several = len(some) > 1
    return {
        "factors": which(some, every),
        "rules": f"The rule{'s' * several} of {which(some, every)}",
        "them": "them" if several else "it",
        **{verb: verb + "s" * (not several) for verb in ("read", "mark")},
    }
