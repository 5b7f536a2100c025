"""What a result says of its batches."""

from collections.abc import Sequence

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.core.batches import Batches
from rulenmf.model.batch_effects import BatchEffects
from rulenmf.results.model import Batch

APPEARS = 0.2  # of a factor's mean share in the batch that has most of it
NAMED_COLUMNS, CLEAR_FOLD = 5, 1.25


def describe_batches(
    effects: BatchEffects, batches: Batches, shares: Floats, G: Floats, columns: Sequence[str]
) -> list[Batch]:
    """`shares` has the rows of `batches`."""
    filled = batches.sums(shares.sum(axis=1, keepdims=True))
    means = batches.sums(shares) / np.maximum(filled, 1e-300)
    logs = np.log(effects.multipliers)
    logs -= batches.sizes @ logs / len(shares)
    # A column counts by how well it is measured, since the effects on rare ones are shrunk to nothing.
    levels = G.mean(axis=1) / effects.noise.dispersions
    weights = levels / (1 + levels) + 1e-300

    def named(signed: Floats) -> list[str]:
        first = np.argsort(-signed, kind="stable")[:NAMED_COLUMNS]
        return [columns[at] for at in first if signed[at] > np.log(CLEAR_FOLD)]

    return [
        Batch(
            name=name,
            n_rows=size,
            typical_fold_change=np.exp(np.quantile(np.abs(own), 0.5, weights=weights, method="inverted_cdf")),
            raised=named(own),
            lowered=named(-own),
            mean_shares=mean.tolist(),
            factors=np.flatnonzero(mean > APPEARS * means.max(axis=0)).tolist(),
        )
        for name, size, own, mean in zip(batches.names, batches.sizes, logs, means, strict=True)
    ]
