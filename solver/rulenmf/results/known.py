"""What known profiles and gene sets say of the factors, as fields of the result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.preprocessing import Preparation
from rulenmf.references.gene_sets import GeneSets, enrichment
from rulenmf.references.knowledge import Known
from rulenmf.references.naming import Blend, closest_blends
from rulenmf.references.profiles import Profiles
from rulenmf.results.known_words import POOR_ROW_FIT, names_or_numbers
from rulenmf.results.model import Analysis, GeneSetHit, ProfileShare, ReferenceMatch, ReferenceUse
from rulenmf.tables import Table

MAX_GENE_SETS, MAX_LEADING_GENES = 10, 20


def factor_fields(
    known: Known, F: Floats, G: Floats, scores: Floats, preparation: Preparation, seed: int
) -> list[dict[str, Any]]:
    """For each factor, its `name`, `match`, `present_in` and `gene_sets`. `scores` are the marker scores."""
    fields: list[dict[str, Any]] = [{} for _ in G.T]
    if (profiles := known.profiles) is not None:
        names = profiles.names if known.fixed else []
        in_own_units = _as_amounts(G[:, len(names) :], preparation)[profiles.columns]
        blends = closest_blends(in_own_units, profiles.values, seed) if in_own_units.size else []
        fields = [
            *({"name": name} for name in names),
            *(_named(blend, profiles, known.fixed) for blend in blends),
        ]
    if known.fixed:
        for own, count in zip(fields, np.count_nonzero(F, axis=0), strict=True):
            own["present_in"] = count
    if known.gene_sets is not None:
        for own, hits in zip(fields, _hits(known.gene_sets, G, scores, preparation), strict=True):
            own["gene_sets"] = hits
    return fields


def _as_amounts(G: Floats, preparation: Preparation) -> Floats:
    """With any scaling and shift undone, but on a linear scale, as a reference is."""
    linear = preparation.model_copy(update={"logarithm": None})
    return np.asarray(linear.undo(G.T.copy()).T.clip(0))


def _named(blend: Blend | None, profiles: Profiles, is_new: bool) -> dict[str, Any]:
    """A new factor is none of the profiles beside it, however close, so it gets no name."""
    if blend is None:
        return {}
    parts = [
        ProfileShare(name=profiles.names[at], share=share)
        for at, share in zip(blend.profiles, blend.shares, strict=True)
    ]
    beats = blend.similarity > blend.chance
    match = ReferenceMatch(
        profiles=parts, similarity=blend.similarity, chance=blend.chance, beats_chance=beats
    )
    return {"name": parts[0].name if beats and not is_new else None, "match": match}


def _hits(sets: GeneSets, G: Floats, scores: Floats, preparation: Preparation) -> list[list[GeneSetHit]]:
    """A column that no factor has was never seen, and so is no part of the background."""
    genes = [preparation.symbols.get(name, name) for name in preparation.columns]
    return [
        [
            GeneSetHit(
                **hit._asdict(),
                overlap=len(hit.leading),
                leading_genes=[genes[at] for at in hit.leading[:MAX_LEADING_GENES]],
            )
            for hit in own
        ]
        for own in enrichment(sets, scores, np.asarray(G.any(axis=1)), MAX_GENE_SETS)
    ]


def reference_use(known: Known, attribution: Mapping[str, Floats]) -> ReferenceUse | None:
    """None without a reference. Empty rows have no fit to speak of."""
    if (profiles := known.profiles) is None:
        return None
    fits = attribution["row_fit"][attribution["amounts"].any(axis=1)] if attribution else np.zeros(0)
    return ReferenceUse(
        name=profiles.source,
        fixed=known.fixed,
        n_profiles=len(profiles.names),
        n_features=profiles.n_features,
        n_columns=profiles.n_columns,
        n_matched=len(profiles.columns),
        median_row_fit=float(np.median(fits)) if fits.size else None,
        poorly_fitted_rows=int((fits < POOR_ROW_FIT).sum()) if fits.size else None,
    )


def factors_as_reference(earlier: Analysis, name: str) -> Table:
    """A result's factors as profiles, in its table's units."""
    preparation, names = earlier.result.preparation, names_or_numbers(earlier.result.factors)
    profiles = np.ascontiguousarray(_as_amounts(earlier.arrays["G"], preparation).T)
    return Table(earlier.columns, profiles, row_ids=names, name=name, symbols=preparation.symbols)
