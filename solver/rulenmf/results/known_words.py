"""Names, attributions and gene sets in words, for the terminal, the report and the exports."""

from rulenmf.results.model import Factor, GeneSetHit, ReferenceUse

SIGNIFICANT = 0.05
POOR_ROW_FIT = 0.9


def name_of(factor: Factor) -> str | None:
    """What stands beside a factor's number: `SBS3`, or `SBS2 + SBS13` for a blend."""
    if factor.match and factor.name == factor.match.profiles[0].name:
        return " + ".join(each.name for each in factor.match.profiles)
    return factor.name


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
    if found.beats_chance:
        return f"{blend}, similarity {found.similarity:.2f}"
    return f"no match (the closest is {blend} at {found.similarity:.2f}; chance gives {found.chance:.2f})"


def significant_sets(factor: Factor) -> list[GeneSetHit]:
    return [each for each in factor.gene_sets if each.q_value <= SIGNIFICANT]


def gene_set(hit: GeneSetHit, genes: int = 5) -> str:
    """`HYPOXIA (q = 0.003; 12 of 80 genes: PGK1, PDK1)`."""
    leading = ", ".join(hit.leading_genes[:genes])
    return f"{hit.name} (q = {hit.q_value:.1g}; {hit.overlap} of {hit.size} genes: {leading})"


def reference_sentences(use: ReferenceUse) -> list[str]:
    """How much of the reference matched, and with `fixed` how well it explains the rows."""
    columns = "all" if use.n_matched == use.n_columns else f"{use.n_matched:,} of the"
    said = [f"The reference matched {columns} {use.n_columns:,} columns."]
    if use.median_row_fit is not None:
        poor = f" Rows below {POOR_ROW_FIT}: {use.poorly_fitted_rows:,}." if use.poorly_fitted_rows else ""
        said.append(f"The median cosine of a row and its reconstruction is {use.median_row_fit:.3f}.{poor}")
    return said
