"""Candidate rules: the nodes of many small decision trees, each with its rows as a bit set."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from rulenmf.core.arrays import Indices, Mask
from rulenmf.core.rowsets import RowSets, pack
from rulenmf.core.rowsets import sizes as count
from rulenmf.rules.language.tree import Node
from rulenmf.rules.mining.features import AnyFloats, Features, are_counts
from rulenmf.rules.mining.request import MiningRequest
from rulenmf.rules.mining.tidying import Condition, simplify_rule

_FEATURES_PER_TREE = 20
_ROWS_PER_CLASS = 600
_TREE_CELLS = 600_000


class Split(NamedTuple):
    """One side of a threshold on one feature."""

    feature: int
    above: bool
    rank: int  # the threshold, among the feature's distinct values


class TreePath(NamedTuple):
    """A candidate rule: the rows that pass all its splits."""

    splits: tuple[Split, ...]
    negated: bool = False  # the rows that fail some split: `gun > 0 or firearms > 0`


class CandidatePool:
    """`paths[i]` holds on the sampled rows `bits[i]`. No two candidates have the same rows.

    Trees see ranks, not values, so no scale is too large or too fine for their float32. A missing value
    has the median's rank; with `keep_missing` it passes the conditions that the median passes.
    """

    def __init__(self, features: Features, request: MiningRequest, *, depth: int, keep_missing: bool) -> None:
        self.request, self.names, self.depth, self.keep_missing = request, features.names, depth, keep_missing
        self.n_rows = len(features.values)
        # A topic or a cell type shows in any of several counts, each of which is often zero.
        self.alternatives = keep_missing and are_counts(features.values)
        self.missing = np.isnan(features.values)
        self.levels, self.medians, self.ranks = _ranked(features.values, self.missing)
        # Features are shortlisted by this correlation, in which missing cells count against a feature.
        centred = self.ranks - self.ranks.mean(axis=0)
        self.unit = centred * (1 - self.missing.mean(axis=0, dtype=np.float32)) / (centred.std(axis=0) + 1e-6)
        self.rng = np.random.default_rng(request.seed)
        self.paths: list[TreePath] = []
        self.bits = pack(np.zeros((0, self.n_rows), bool))
        self._every_row = pack(np.ones(self.n_rows, bool))
        self._by_rows: dict[bytes, int] = {}
        self._split_bits: dict[Split, RowSets] = {}

    def learn(self, targets: Mask) -> None:
        """Add rules that aim at each target's rows: once for precision, and once for recall."""
        correlations = np.abs((targets - targets.mean(axis=1, keepdims=True)).astype(np.float32) @ self.unit)
        paths: list[TreePath] = []
        for target, scores in zip(targets, correlations, strict=True):
            self.request.check()
            inside, outside = np.flatnonzero(target), np.flatnonzero(~target)
            if not len(inside) or not len(outside):
                continue
            rows = np.hstack([self.rng.permutation(side)[:_ROWS_PER_CLASS] for side in (inside, outside)])
            shortlist = np.argsort(-scores, kind="stable")[:_FEATURES_PER_TREE]
            odds = len(outside) / len(inside)
            sampled_odds = np.count_nonzero(~target[rows]) / np.count_nonzero(target[rows])
            for boost in (1, max(3, odds / 2)):
                weights = np.where(target[rows], boost * sampled_odds / odds, 1)
                tree = DecisionTreeClassifier(**self._growth(len(rows)))
                tree.fit(self.ranks[np.ix_(rows, shortlist)], target[rows], sample_weight=weights)
                shares = tree.tree_.value[:, 0, 1]
                for node, path in _nodes(tree, shortlist):
                    if shares[node] >= shares[0]:
                        paths.append(path)
                    elif self.alternatives and not any(split.above for split in path.splits):
                        paths.append(TreePath(path.splits, negated=True))
        self.add([shorter for path in paths for shorter in _with_one_dropped(path)])

    def partition(self, targets: AnyFloats, n_leaves: int | None = None) -> list[int]:
        """Add the nodes of one tree that predicts all the targets' columns, and give its leaves."""
        self.request.check()
        scores = (((targets - targets.mean(axis=0)).T @ self.unit) ** 2).sum(axis=0)
        shortlist = np.argsort(-scores, kind="stable")[: max(_FEATURES_PER_TREE, _TREE_CELLS // self.n_rows)]
        tree = DecisionTreeRegressor(max_leaf_nodes=n_leaves, **self._growth(self.n_rows))
        tree.fit(self.ranks[:, shortlist], targets)
        nodes = dict(_nodes(tree, shortlist))
        added = dict(zip(nodes, self.add(list(nodes.values())), strict=True))
        return [at for node, at in added.items() if at is not None and tree.tree_.children_left[node] < 0]

    def add(self, paths: list[TreePath]) -> list[int | None]:
        """Each path's place in the pool, or None if it covers too few rows or all of them."""
        places: dict[TreePath, int | None] = {}
        new = []
        for path in dict.fromkeys(paths):
            bits = np.bitwise_and.reduce([self._bits_of(split) for split in path.splits])
            bits = bits ^ self._every_row if path.negated else bits
            if not self.request.min_size <= count(bits) < self.n_rows:
                places[path] = None
                continue
            at = places[path] = self._by_rows.setdefault(bits.tobytes(), len(self.paths))
            if at == len(self.paths):
                self.paths.append(path)
                new.append(bits)
            elif len(path.splits) < len(self.paths[at].splits):
                self.paths[at] = path
        self.bits = np.ascontiguousarray(np.vstack([self.bits, *new]))
        return [places[path] for path in paths]

    @property
    def lengths(self) -> Indices:
        return np.array([len(path.splits) for path in self.paths], np.intp)

    def unpack(self, bits: RowSets) -> Mask:
        """Bit sets as Boolean arrays, with the sampled rows along the last axis."""
        return np.unpackbits(bits.view(np.uint8), axis=-1, count=self.n_rows).view(bool)

    def rule(self, at: int) -> Node:
        """A candidate in the rule language."""
        self.request.check()
        splits, negated = self.paths[at]
        return simplify_rule(
            [self._condition(split) for split in splits], self.request.scope, negated=negated
        )

    def _growth(self, n_rows: int) -> dict[str, int]:
        leaf = max(1, self.request.min_size * n_rows // self.n_rows)
        return {"max_depth": self.depth, "min_samples_leaf": leaf, "random_state": self.request.seed}

    def _bits_of(self, split: Split) -> RowSets:
        if split not in self._split_bits:
            rows = (self.ranks[:, split.feature] > split.rank) == split.above
            if not self.keep_missing:
                rows &= ~self.missing[:, split.feature]
            self._split_bits[split] = pack(rows)
        return self._split_bits[split]

    def _condition(self, split: Split) -> Condition:
        column, value = self.names[split.feature]
        or_missing = self.keep_missing and (self.medians[split.feature] > split.rank) == split.above
        name = self.request.scope.name_of(*column)
        if value is not None:
            return Condition(name, "==" if split.above else "!=", value, or_missing)
        threshold = float(self.levels[split.feature][split.rank])
        return Condition(name, ">" if split.above else "<=", threshold, or_missing)


def _ranked(values: AnyFloats, missing: Mask) -> tuple[list[AnyFloats], list[int], NDArray[np.float32]]:
    """Each feature's distinct values and the rank of its median, and each cell's rank."""
    levels, medians = [], []
    ranks = np.zeros(values.shape, np.float32, order="F")
    for at, (column, absent) in enumerate(zip(values.T, missing.T, strict=True)):
        distinct, known = np.unique(column[~absent], return_inverse=True)
        levels.append(distinct)
        medians.append(int(np.median(known)) if len(known) else 0)
        ranks[~absent, at], ranks[absent, at] = known, medians[-1]
    return levels, medians, ranks


def _nodes(model: Any, features: Indices) -> Iterator[tuple[int, TreePath]]:
    """Each node but the root, with the tightest bounds on the way to it."""
    tree = model.tree_
    stack: list[tuple[int, tuple[Split, ...]]] = [(0, ())]
    while stack:
        node, path = stack.pop()
        if path:
            yield node, TreePath(path)
        if tree.children_left[node] >= 0:
            for child, above in ((tree.children_right[node], True), (tree.children_left[node], False)):
                split = Split(int(features[tree.feature[node]]), above, int(tree.threshold[node]))
                stack.append((child, (*(other for other in path if other[:2] != split[:2]), split)))


def _with_one_dropped(path: TreePath) -> list[TreePath]:
    """The path, and its copies that lack one earlier split, since those often add nothing."""
    splits, negated = path
    return [path, *(TreePath(splits[:at] + splits[at + 1 :], negated) for at in range(len(splits) - 1))]
