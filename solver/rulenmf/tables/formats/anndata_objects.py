"""A table from the parts of an AnnData, whether it is in memory or in a file."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rulenmf.core.arrays import Matrix
from rulenmf.core.stored import StoredMatrix
from rulenmf.errors import InputError, listed
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.options import ReadOptions
from rulenmf.tables.checks import as_matrix, checked
from rulenmf.tables.formats.assay import chosen_layer
from rulenmf.tables.layout.covariates import as_covariates
from rulenmf.tables.layout.frames import table_from_frame
from rulenmf.tables.layout.reshaping import annotated
from rulenmf.tables.parsing.names import label, made_unique
from rulenmf.tables.screening.screen import screened
from rulenmf.tables.table import Table


def from_anndata(data: Any, options: ReadOptions, limits: Limits = DEFAULT_LIMITS) -> Table:
    """The table that the object's h5ad would give. `layer`, `feature_type`, `rank` and `keep` apply.

    Its rows are always the observations: no sample sheet transposes it.
    """
    layers = {"X": data} if data.X is not None else {}
    layers |= {"raw": data.raw} if data.raw is not None else {}
    layers |= {name: data for name in data.layers if name is not None and name not in layers}
    if not layers:
        raise InputError(
            "The AnnData has no matrix: its X is None, and it has no layers.", code="empty_table"
        )
    layer = chosen_layer(options.layer, list(layers))
    matrix = layers[layer].X if layer in ("X", "raw") else data.layers[layer]
    numbers = as_matrix(matrix[:] if data.isbacked else matrix, limits)
    options = options.model_copy(update={"transpose": False})
    table = checked(annotated_matrix(numbers, data.obs, layers[layer].var, options, limits), limits)
    table = table.noting(layer=layer, layers=list(layers), options=options.model_dump(exclude_defaults=True))
    return replace(screened(table, options)[0], column_annotations={})


def annotated_matrix(
    numbers: Matrix | StoredMatrix, obs: pd.DataFrame, var: pd.DataFrame, options: ReadOptions, limits: Limits
) -> Table:
    """The columns of `obs` become covariates, and the text in `var` annotates the matrix's columns."""
    if numbers.shape != (len(obs), len(var)):
        raise InputError(
            f"The matrix is {numbers.shape}, but obs has {len(obs):,} rows and var {len(var):,}."
        )
    names, notes = made_unique(label(name) or f"x{at}" for at, name in enumerate(var.index))
    ids, id_notes = made_unique(label(name) or str(at) for at, name in enumerate(obs.index))
    table = Table(names, numbers, {}, ids).noting(*notes, *id_notes)
    if options.transpose:
        return table
    words = var.set_axis(names).select_dtypes(exclude=["number", "bool"])
    described = {
        label(name): {key: label(cell) for key, cell in words[name].dropna().items()} for name in words
    }
    table = replace(table, column_annotations=described)
    if obs.empty:
        return table
    about = table_from_frame(obs.reset_index(drop=True), ReadOptions(), limits, ids)
    return annotated(table, as_covariates(_without_infinities(replace(about, warnings=[])), options))


def _without_infinities(obs: Table) -> Table:
    """scanpy gives the cells that a trajectory does not reach an infinite pseudotime."""
    if not (names := [name for name in obs.numeric_columns if np.isinf(obs.column(name)).any()]):
        return obs
    numbers = obs.matrix.copy()
    cells = numbers if isinstance(numbers, np.ndarray) else numbers.data
    cells[np.isinf(cells)] = np.nan
    return replace(obs, numbers=numbers).noting(f"Infinite values of {listed(names)} were read as missing.")
