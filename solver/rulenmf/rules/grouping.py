"""Sharing rules out among factors. A grouping holds each rule's factor, or -1 for a rule with none."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.measures import membership
from rulenmf.core.rowsets import RowSets, jaccard, pack, sizes
from rulenmf.options import FactorCount

BLOCK_CELLS = 2**22


@dataclass(frozen=True)
class Candidates:
    """The rules to group. `merit` ranks those of one label, higher first."""

    cover: Mask
    labels: list[str | None]
    merit: Floats


def target_of(cover: Mask, groups: Indices, k: int) -> Mask:
    """F̃: the rows that any of each factor's rules covers."""
    by_factor = np.zeros((k, len(cover)), dtype=np.bool_)
    for factor in range(k):
        by_factor[factor] = cover[:, groups == factor].any(axis=1)
    return np.ascontiguousarray(by_factor.T)


def _pools(sets: RowSets, labels: list[str | None], k: FactorCount) -> Iterator[tuple[Indices, Indices]]:
    """Yield (rules, factors) to group together: all at once, or label by label if k is given per label."""
    usable = sizes(sets) > 0
    if isinstance(k, int):
        yield np.flatnonzero(usable), np.arange(k)
        return
    first = 0
    for label, count in sorted(k.items()):
        yield np.flatnonzero(usable & [one == label for one in labels]), np.arange(first, first + count)
        first += count


def by_kmeans(cover: Mask, labels: list[str | None], k: FactorCount, seed: int) -> Indices:
    """k-means on the columns of P. Factors are numbered by their first rule."""
    from sklearn.cluster import KMeans

    sets = pack(cover.T)
    groups = np.full(len(sets), -1)
    for rules, factors in _pools(sets, labels, k):
        _, first, copy_of, copies = np.unique(
            sets[rules], axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        points = _points(cover, sets, rules[first])
        found = KMeans(len(factors), n_init=10, max_iter=100, random_state=seed).fit(points, None, copies)
        clusters = found.labels_[copy_of.ravel()]
        number = {cluster: at for at, cluster in enumerate(dict.fromkeys(clusters))}
        groups[rules] = factors[[number[cluster] for cluster in clusters]]
    return groups


def _points(cover: Mask, sets: RowSets, rules: Indices) -> Floats:
    """Embed the rules' row sets in at most one dimension for each rule, keeping Euclidean distances."""
    if len(cover) <= len(rules):
        return cover.T[rules].astype(np.float64)
    chosen = sets[rules]
    values, vectors = np.linalg.eigh(np.array([sizes(chosen & one) for one in chosen], dtype=np.float64))
    return np.asarray(vectors * np.sqrt(values.clip(0)))


def by_rfa(candidates: Candidates, k: FactorCount, start: Floats, X: Matrix) -> Indices:
    """The paper's Algorithm 1: choose dissimilar rules as centroids, then give each rule to its nearest.

    `start` is the initial F. Its members decide which factor a centroid takes, and nothing else.
    """
    sets, members = pack(candidates.cover.T), pack(membership(start).T)
    groups = np.full(len(sets), -1)
    for rules, factors in _pools(sets, candidates.labels, k):
        labels = _label_codes([candidates.labels[rule] for rule in rules])
        centroids, similarity = _centroids(sets[rules], labels, candidates.merit[rules], members[factors])
        eligible = (labels[:, None] == labels[centroids]) | (labels[:, None] < 0)
        similarity[~eligible] = -1
        similarity[centroids, np.arange(len(factors))] = 2  # A centroid stays put, even beside its copy.
        chosen = similarity.argmax(axis=1)
        if (apart := np.flatnonzero(similarity.max(axis=1) <= 0)).size:
            distances = _mean_distances(X, candidates.cover, rules[apart], rules[centroids])
            chosen[apart] = np.where(eligible[apart], distances, np.inf).argmin(axis=1)
        groups[rules] = factors[chosen]
    return groups


def _label_codes(labels: list[str | None]) -> Indices:
    codes = {one: at for at, one in enumerate(sorted({x for x in labels if x is not None}))}
    return np.array([-1 if label is None else codes[label] for label in labels])


def _centroids(sets: RowSets, labels: Indices, merit: Floats, members: RowSets) -> tuple[Indices, Floats]:
    """Each factor's centroid, and every rule's Jaccard index with it."""
    centroids = np.full(len(members), -1)
    similarity = np.zeros((len(sets), len(members)))
    closest = np.zeros(len(sets))
    pools = [np.flatnonzero(labels == code) for code in range(labels.max() + 1)] or [np.arange(len(sets))]
    for turn in range(len(members)):
        rule = pools[turn][merit[pools[turn]].argmax()] if turn < len(pools) else closest.argmin()
        factor = np.where(centroids < 0, sizes(members & sets[rule]), -1).argmax()
        centroids[factor] = rule
        similarity[:, factor] = jaccard(sets, sets[rule])
        closest = np.maximum(closest, similarity[:, factor])
        closest[rule] = np.inf
    return centroids, similarity


def _column_sums(X: Matrix, cover: Mask) -> Iterator[tuple[Floats, Floats]]:
    """For a block of rules at a time: the sum and number of each column's observed cells in their rows."""
    gaps = None
    if np.isnan(X.sum()):
        gaps, X = map_cells(X, np.isnan), map_cells(X, np.nan_to_num)
    step = max(1, BLOCK_CELLS // max(X.shape))
    for first in range(0, cover.shape[1], step):
        rows = cover[:, first : first + step].T.astype(np.float64)
        counts = rows.sum(axis=1, keepdims=True)
        yield rows @ X, counts if gaps is None else counts - rows @ gaps


def map_cells(X: Matrix, function: Any) -> Matrix:
    """A float64 copy of X, dense or sparse, with `function` applied to each cell. It must take 0 to 0."""
    if isinstance(X, np.ndarray):
        return function(X).astype(np.float64, copy=False)
    return sparse.csr_array((function(X.data).astype(np.float64, copy=False), X.indices, X.indptr), X.shape)


def _mean_distances(X: Matrix, cover: Mask, rules: Indices, centroids: Indices) -> Floats:
    """Squared distances between the mean rows of `rules` and `centroids`, over the columns both have."""
    from scipy.spatial.distance import cdist

    def means(which: Indices) -> Iterator[Floats]:
        for sums, counts in _column_sums(X, cover[:, which]):
            yield np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)

    centres = np.vstack(list(means(centroids)))
    distances = []
    for block in means(rules):
        if np.isnan(block).any() or np.isnan(centres).any():
            distances.append([np.nansum((centres - mean) ** 2, axis=1) for mean in block])
        else:
            distances.append(cdist(block, centres, "sqeuclidean"))
    return np.vstack(distances)


def squared_errors(X: Matrix, cover: Mask) -> Floats:
    """Each rule's squared error of its rows about their mean."""
    row_squares = np.asarray(map_cells(X, lambda cells: np.nan_to_num(cells) ** 2).sum(axis=1))
    squares = np.array([row_squares[rows].sum() for rows in cover.T])
    explained = [(sums**2 / np.maximum(counts, 1)).sum(axis=1) for sums, counts in _column_sums(X, cover)]
    errors = squares - np.concatenate(explained)
    # What is left of identical rows is rounding, and must not decide a tie.
    return np.where(errors > 1e-12 * squares, errors, 0.0)


def accuracies(cover: Mask, labels: list[str | None], classes: NDArray[Any]) -> Floats:
    """The share of each rule's rows whose class is the rule's label. `classes` holds text or numbers."""
    shares = np.zeros(len(labels))
    for label in set(labels) - {None}:
        rules = np.flatnonzero([one == label for one in labels])
        hits = cover[classes == (label if classes.dtype == object else _as_number(str(label)))][:, rules]
        shares[rules] = hits.sum(axis=0) / np.maximum(cover[:, rules].sum(axis=0), 1)
    return shares


def _as_number(label: str) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(label.lower(), label))
    except ValueError:
        return np.nan


def best_match(members: Mask, target: Mask) -> Indices:
    """Match factors to target columns for the highest total Jaccard index (Hungarian algorithm)."""
    from scipy.optimize import linear_sum_assignment

    columns = pack(target.T)
    _, matched = linear_sum_assignment([jaccard(columns, one) for one in pack(members.T)], maximize=True)
    return np.asarray(matched)
