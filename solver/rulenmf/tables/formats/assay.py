"""What the formats share that store features × samples, with annotations of both: 10x, loom and BIOM."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import as_matrix, check_known, check_shape
from rulenmf.tables.layout.reshaping import annotated, with_covariates
from rulenmf.tables.parsing.features import by_name
from rulenmf.tables.parsing.names import made_unique
from rulenmf.tables.table import Table

TURNED = (
    "The file has a column for each sample, so it was transposed. To prevent this, set `transpose` to false."
)

Annotations = Mapping[str, Sequence[str]]


def check_assay(limits: Limits, options: ReadOptions, shape: Sequence[int], entries: int | None) -> None:
    """Check a declared features × samples `shape` against the limits, as the table will be turned."""
    n_features, n_samples = shape
    n_rows, n_columns = (n_features, n_samples) if options.transpose is False else (n_samples, n_features)
    check_shape(limits, n_rows, n_columns, entries)


def chosen_layer(wanted: str | None, layers: Sequence[str]) -> str:
    """The layer that the user asked for, or else the first."""
    if wanted is not None and wanted not in layers:
        message = f"`layer`: there is no layer {quoted(wanted)}, only {listed(layers)}."
        raise InputError(message, field="layer", code="unknown_layer")
    return wanted or layers[0]


def assay_table(
    matrix: Any, features: Annotations, samples: Annotations, options: ReadOptions, limits: Limits
) -> Table:
    """A row for each sample, unless `transpose` is false. `matrix` is features × samples.

    The first of each side's annotations names it, but `id_column` can choose another for the features.
    """
    for side, size, notes in (("features", matrix.shape[0], features), ("samples", matrix.shape[1], samples)):
        for name, values in notes.items():
            if len(values) != size:
                fault = f"it has {size:,} {side}, but {len(values):,} of {quoted(name)}"
                raise InputError(f"The file is damaged: {fault}.", code="damaged_file")
    check_known("id_column", [options.id_column] if options.id_column else [], list(features))
    names, about, warnings = _named(features, options.id_column, matrix.shape[0])
    ids, covariates, more = _named(samples, None, matrix.shape[1])
    if options.transpose is False:
        table = Table(ids, as_matrix(matrix, limits), row_ids=names)
        types = {name: np.array(features[name], dtype=object) for name in about if name == "feature_type"}
        table = annotated(table, Table(list(types), np.empty((len(names), 0)), types))
        return table.noting(*warnings, *more, transpose=False)
    turned = matrix.T if sparse.issparse(matrix) else np.ascontiguousarray(matrix.T)
    table = with_covariates(Table(names, as_matrix(turned, limits), row_ids=ids), covariates, options)
    said = [TURNED] if options.transpose is None else []
    return replace(table, column_annotations=about).noting(*warnings, *more, *said, transpose=True)


def _named(
    annotations: Annotations, naming: str | None, size: int
) -> tuple[list[str], dict[str, dict[str, str]], list[str]]:
    """Unique names, the other annotations by those names, and a warning of repeats."""
    naming = naming or next(iter(annotations), None)
    given = [""] * size if naming is None else annotations[naming]
    names, warnings = made_unique(name or f"x{at}" for at, name in enumerate(given))
    others = {key: by_name(names, values) for key, values in annotations.items() if key != naming}
    return names, others, warnings
