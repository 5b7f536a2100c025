"""The sampled rows as numbers: what trees split on, and the space in which rows are near or far."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import randomized_svd

from rulenmf.core.arrays import Floats, Mask, Matrix
from rulenmf.errors import InputError
from rulenmf.rules.mining.request import Column, MiningRequest

AnyFloats = NDArray[np.floating[Any]]

_MAX_VALUES = 50  # of one text column; the commonest are tried
_MAX_DIMENSIONS = 40
_KEPT_CELLS = 6_000_000
_MAX_KEPT = 2_000


class Feature(NamedTuple):
    """A numeric column, or whether a text column has one value."""

    column: Column
    value: str | None = None


class Features(NamedTuple):
    """What trees may split on: a name for each column of `values`."""

    names: list[Feature]
    values: Matrix  # sampled rows × features, NaN where missing


def read_features(request: MiningRequest, columns: Sequence[Column]) -> Features:
    """These columns on the sampled rows. A sparse table stays sparse."""
    names: list[Feature] = []
    blocks = []
    for at, table in enumerate(request.scope.tables):
        own = [name for place, name in columns if place == at]
        if numeric := [name for name in own if name in table.numeric_columns]:
            names += [Feature((at, name)) for name in numeric]
            blocks.append(_numbers(request, at, [table.numeric_columns[name] for name in numeric]))
        for name in own:
            if name in table.text:
                values, block = _indicators(request, request.scope.name_of(at, name))
                names += [Feature((at, name), value) for value in values]
                blocks.append(block)
    if not names:
        raise InputError(
            "Rules cannot be mined: every column is excluded, or is text that differs in each row."
        )
    if any(map(sparse.issparse, blocks)):
        return Features(names, sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr"))
    return Features(names, blocks[0] if len(blocks) == 1 else np.hstack(blocks))


def embed(features: Features, request: MiningRequest) -> AnyFloats:
    """Centred coordinates of the rows, with a mean squared length of 1.

    They are made from the main table's numbers where there are any, since those are what is factorized.
    """
    in_X = [at for at, (column, value) in enumerate(features.names) if column[0] == 0 and value is None]
    values = features.values[:, in_X] if 0 < len(in_X) < len(features.names) else features.values
    counts = are_counts(values)
    scaled = _profiles(values) if counts else _standardised(values, common_unit=_is_assay(values))
    size = min(request.k + 1, _MAX_DIMENSIONS, *scaled.shape)
    left, strengths, _ = randomized_svd(scaled, size, n_iter=3, random_state=request.seed)
    points = normalize(left * strengths) if counts else left * strengths
    points = points - points.mean(axis=0)
    return np.asarray(points / (np.sqrt((points**2).sum(axis=1).mean()) or 1), np.float32)


def cluster(points: AnyFloats, k: int, seed: int) -> Mask:
    """At most k sets of nearby points, one a row."""
    if min(k, len(points)) <= 1:
        return np.ones((1, len(points)), bool)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # fewer distinct rows than k
        model = KMeans(min(k, len(points)), n_init=max(1, min(5, 100 // k)), max_iter=50, random_state=seed)
        found = model.fit_predict(points)
    return np.asarray(found == np.unique(found)[:, None])


def most_relevant(features: Features, targets: AnyFloats) -> Features:
    """The features that correlate most with the targets, as a dense matrix of bounded size."""
    n_rows, n_features = features.values.shape
    kept = np.arange(n_features)
    if n_features > (room := max(100, min(_MAX_KEPT, _KEPT_CELLS // n_rows))):
        squares = (_standardised(features.values).T @ _standardised(targets)) ** 2
        # By its best place under any target, so that a faint target keeps its features too.
        places = np.argsort(np.argsort(-squares, axis=0, kind="stable"), axis=0).min(axis=1)
        kept = np.sort(np.argsort(places, kind="stable")[:room])
    values = features.values[:, kept]
    names = [features.names[at] for at in kept]
    return Features(names, values if isinstance(values, np.ndarray) else values.toarray())


def _numbers(request: MiningRequest, table: int, columns: list[int]) -> Matrix:
    numbers, joined = request.scope.tables[table].numbers, request.scope.rows_in(table)
    rows = request.sample if joined is None else joined[request.sample]
    if isinstance(numbers, np.ndarray):
        block = numbers[rows[:, None], columns]
        block[rows < 0] = np.nan
        return block
    # Absent rows count as zeros in the search; rules are then applied to the true, missing values.
    return sparse.diags_array((rows >= 0).astype(float)) @ numbers[rows][:, columns]


def _indicators(request: MiningRequest, column: str) -> tuple[list[str], Floats]:
    values, codes = request.scope.categories(column)
    codes = codes[request.sample]
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    common = np.argsort(-counts, kind="stable")[:_MAX_VALUES]
    common = common[counts[common] > 1]
    return [values[code] for code in common], np.where(codes[:, None] < 0, np.nan, codes[:, None] == common)


def are_counts(values: Matrix) -> bool:
    """Wide, non-negative and mostly zero, as words in documents and genes in cells are."""
    stored = values if isinstance(values, np.ndarray) else values.data
    n_rows, n_columns = values.shape
    mostly_zero = np.count_nonzero(stored) < n_rows * n_columns / 2
    return bool(n_columns >= 50 and mostly_zero and not (stored < 0).any())


def _is_assay(values: Matrix) -> bool:
    """Whether there are so many non-negative columns that they must share a unit, as on a microarray."""
    return isinstance(values, np.ndarray) and values.shape[1] >= 1_000 and not (values < 0).any()


def _profiles(values: Matrix) -> Any:
    """L2-normalised rows of damped tf-idf, so that a row's depth does not affect distances."""
    counts = sparse.csr_array(values, copy=True)
    counts.data = np.sqrt(np.nan_to_num(counts.data))
    counts.eliminate_zeros()
    rarity = np.log((2 + counts.shape[0]) / (1 + np.bincount(counts.indices, minlength=counts.shape[1])))
    counts.data *= rarity[counts.indices] / counts.data.max(initial=1e-300)
    return normalize(counts)


def _standardised(values: Any, *, common_unit: bool = False) -> Any:
    """Columns of unit spread, with missing cells at the mean (sparse: at zero) and outliers pulled in.

    With a `common_unit`, columns keep their damped spreads, so those that are only noise count little.
    """
    if sparse.issparse(values):
        scaled = sparse.csr_array(values, copy=True)
        scaled.data = np.nan_to_num(scaled.data)
        return normalize(normalize(scaled, norm="max", axis=0), axis=0)
    missing = np.isnan(values)
    scaled = np.where(missing, 0.0, values)
    largest = np.maximum(scaled.max(axis=0), -scaled.min(axis=0)).clip(1e-300)
    scaled /= largest.max() if common_unit else largest  # squares must not overflow
    if common_unit:
        np.sqrt(scaled, out=scaled)
    n_known = np.maximum(len(scaled) - missing.sum(axis=0), 1)
    scaled -= scaled.sum(axis=0) / n_known
    scaled[missing] = 0
    if common_unit:
        return scaled.astype(np.float32)
    scaled /= np.maximum(np.sqrt(np.einsum("ij,ij->j", scaled, scaled) / n_known), 1e-12)
    return np.clip(scaled, -4, 4, out=scaled).astype(np.float32)
