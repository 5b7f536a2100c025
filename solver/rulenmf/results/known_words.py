"""Names, attributions and gene sets in words, for the terminal, the report and the exports."""

from collections.abc import Sequence

from rulenmf.results.model import Factor, GeneSetHit, ReferenceUse

SIGNIFICANT = 0.05
POOR_ROW_FIT = 0.9


def name_of(factor: Factor) -> str | None:
    """What stands beside a factor's number: `SBS3`, or `SBS2 + SBS13` for a blend."""
    if factor.match and factor.name == factor.match.profiles[0].name:
        return " + ".join(each.name for each in factor.match.profiles)
    return factor.name


def names_or_numbers(factors: Sequence[Factor]) -> list[str]:
    """A header for each factor: its name, or `factor_2` if it has none or shares it."""
    names = [name_of(factor) for factor in factors]
    return [name if name and names.count(name) == 1 else f"factor_{at}" for at, name in enumerate(names)]


def title(factor: Factor) -> str:
    """`Factor 2`, or `Factor 2 (SBS3)`."""
    beside = name_of(factor) or factor.label
    return f"Factor {factor.index}" + (f" ({beside})" if beside else "")


def match(factor: Factor) -> str:
    """How a factor compares with the reference, or nothing if it was not compared."""
    if (found := factor.match) is None:
        return ""
    blend = found.profiles[0].name
    if len(found.profiles) > 1:
        blend = " + ".join(f"{each.share:.0%} {each.name}" for each in found.profiles)
    if factor.present_in is not None:
        return f"not in it (the closest is {blend} at {found.similarity:.2f})"
    if found.beats_chance:
        return f"{blend}, similarity {found.similarity:.2f}"
    return f"no match (the closest is {blend} at {found.similarity:.2f}; chance gives {found.chance:.2f})"


def significant_sets(factor: Factor) -> list[GeneSetHit]:
    return [each for each in factor.gene_sets if each.q_value <= SIGNIFICANT]


def gene_set(hit: GeneSetHit, genes: int = 5) -> str:
    """`HYPOXIA (q = 0.003; 12 of 80 genes: PGK1, PDK1)`."""
    leading = ", ".join(hit.leading_genes[:genes])
    return f"{hit.name} (q = {hit.q_value:.1g}; {hit.overlap} of {hit.size} genes: {leading})"


def attribution_headline(factors: Sequence[Factor], use: ReferenceUse, n_rows: int) -> str:
    """In place of the usual one, for a job with `fixed`."""
    found, new = (
        sum(bool(each.present_in) for each in factors[: use.n_profiles]),
        len(factors) - use.n_profiles,
    )
    rows, more = f"{n_rows:,} row{'s' * (n_rows > 1)}", f", and {new} new factor{'s' * (new > 1)}" * (new > 0)
    return f"Attributed {rows} to {found:,} of {use.n_profiles:,} known profiles{more}."


def reference_sentences(use: ReferenceUse) -> list[str]:
    """How much of the reference matched, and with `fixed` how well it explains the rows."""
    columns = "all" if use.n_matched == use.n_columns else f"{use.n_matched:,} of the"
    said = [f"The reference matched {columns} {use.n_columns:,} columns."]
    if use.median_row_fit is not None:
        poor = f" Rows below {POOR_ROW_FIT}: {use.poorly_fitted_rows:,}." if use.poorly_fitted_rows else ""
        said.append(f"The median cosine of a row and its reconstruction is {use.median_row_fit:.3f}.{poor}")
    return said
