"""Redescriptions: pairs of queries, over different columns, that hold on nearly the same rows."""

import numpy as np

from rulenmf.core.arrays import Indices
from rulenmf.core.rowsets import sizes as count
from rulenmf.errors import InputError, listed
from rulenmf.rules.language.tree import rows_where
from rulenmf.rules.mining.choosing import GreedySelection, length_discount
from rulenmf.rules.mining.features import AnyFloats, cluster, embed, most_relevant, read_features
from rulenmf.rules.mining.pool import CandidatePool
from rulenmf.rules.mining.request import Column, MiningRequest
from rulenmf.rules.rule import ParsedRule

_ROUNDS = 2
_MIN_JACCARD = 0.3
_MAX_COMPARED = 2_500  # candidates of one side


def mine(request: MiningRequest) -> list[ParsedRule]:
    """Each side's trees aim first at clusters of rows, then in turn at the other side's best queries."""
    sides = [read_features(request, columns) for columns in _sides(request)]
    points = np.hstack([embed(features, request) for features in sides])
    depth = request.options.max_conditions - 1
    left, right = (
        CandidatePool(most_relevant(one, points), request, depth=depth, keep_missing=False) for one in sides
    )
    sizes = {max(request.k, 2), max(request.k, min(2 * request.k + 2, 20))}  # a small k gives too few starts
    clusters = np.vstack([cluster(points, size, request.seed) for size in sorted(sizes)])
    for pool in (left, right):
        pool.partition(points)
        pool.learn(clusters)
    for _ in range(_ROUNDS):
        pairs = _choose(left, right, request)
        right.learn(left.unpack(left.bits[pairs[:, 0]]))
        left.learn(right.unpack(right.bits[pairs[:, 1]]))
    rules = []
    for ours, theirs in _choose(left, right, request):
        queries = (left.rule(ours), right.rule(theirs))
        first, second = (rows_where(query, request.scope) for query in queries)
        rules.append(
            ParsedRule(queries, quality=float((first & second).sum() / max((first | second).sum(), 1)))
        )
    return rules


def _sides(request: MiningRequest) -> tuple[list[Column], list[Column]]:
    """The columns of each side: as given, or the main table against the others, or its two halves."""
    options, columns = request.options, request.columns
    left, right = (
        [request.scope.locate(name) for name in side or ()] for side in (options.left, options.right)
    )
    if left or right:
        named = {*left, *right}
        rest = [column for column in columns if column not in named]
        left, right = left or rest, right or rest
    elif len(request.scope.tables) > 1:
        left = [column for column in columns if column[0] == 0]
        right = [column for column in columns if column[0]]
    else:
        left, right = columns[: len(columns) // 2], columns[len(columns) // 2 :]
        request.warnings.append(
            f"Redescriptions need two sets of columns, so {listed([name for _, name in left], 3)} were taken "
            "as one and the rest as the other. To choose, give mine.left and mine.right, or a second dataset."
        )
    if not left or not right:
        raise InputError("mine: redescriptions need columns on both sides, and one side has none.")
    return left, right


def _choose(left: CandidatePool, right: CandidatePool, request: MiningRequest) -> Indices:
    """Pairs of candidates, one from each pool, that agree well and together cover the rows."""
    pairs = _best_partners(left, right, request)
    ours, theirs = left.bits[pairs[:, 0]], right.bits[pairs[:, 1]]
    both = count(ours & theirs)
    good = (both >= request.min_size) & (both >= _MIN_JACCARD * count(ours | theirs))
    pairs, ours, theirs, both = pairs[good], ours[good], theirs[good], both[good]
    agreement = _agreement(both, count(ours), count(theirs), left.n_rows).clip(0)
    # A rule far larger than a factor's share of the rows would swallow several factors.
    fit = np.minimum(1, 1.5 * left.n_rows / (request.k * both)) ** 2
    merit = agreement**4 * fit * length_discount(left.lengths[pairs[:, 0]] + right.lengths[pairs[:, 1]])
    choice = GreedySelection(ours & theirs, left.n_rows, request.check)
    choice.cover(merit, goal=0.95)
    choice.top_up(merit, request.k)
    return pairs[choice.taken]


def _best_partners(left: CandidatePool, right: CandidatePool, request: MiningRequest) -> Indices:
    """Each candidate of either side with its best match on the other, within the length allowed."""
    if not left.paths or not right.paths:
        return np.zeros((0, 2), np.intp)
    ours, theirs = (pool.rng.permutation(len(pool.paths))[:_MAX_COMPARED] for pool in (left, right))
    first = left.unpack(left.bits[ours]).astype(np.float32)
    second = right.unpack(right.bits[theirs]).astype(np.float32)
    request.check()
    both = first @ second.T
    scores = _agreement(both, first.sum(axis=1)[:, None], second.sum(axis=1), left.n_rows)
    fits = left.lengths[ours, None] + right.lengths[theirs] <= request.options.max_conditions
    scores[~fits] = -np.inf
    rows = np.concatenate([np.arange(len(ours)), scores.argmax(axis=0)])
    columns = np.concatenate([scores.argmax(axis=1), np.arange(len(theirs))])
    return np.unique(np.column_stack([ours[rows], theirs[columns]])[fits[rows, columns]], axis=0)


def _agreement(both: np.ndarray, first: np.ndarray, second: np.ndarray, n_rows: int) -> AnyFloats:
    """The Jaccard index less what chance gives, since any two queries that cover most rows agree."""
    chance = first * second / n_rows
    return np.asarray((both - chance) / (first + second - both - chance))
