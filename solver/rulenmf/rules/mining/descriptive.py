"""Descriptive rules: k groups of similar rows that short rules mark out, with few gaps and overlaps.

Each group has one leading rule. Any further rule of a group overlaps that group's rules more than it does
any other's, so that both ways of grouping rules into factors find the same groups again.
"""

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.core.rowsets import RowSets, jaccard, pack
from rulenmf.core.rowsets import sizes as count
from rulenmf.rules.mining.choosing import FULL_COVERAGE, NEAR_DUPLICATE, GreedySelection, length_discount
from rulenmf.rules.mining.features import AnyFloats, cluster, embed, most_relevant, read_features
from rulenmf.rules.mining.pool import CandidatePool
from rulenmf.rules.mining.request import MiningRequest
from rulenmf.rules.rule import ParsedRule

_GOOD_TREE = 0.9  # of the spread that k-means explains
_PRICE_OF_AN_OVERLAP = 0.5  # against 1, the worth of a row in a typical cluster
_MIN_JACCARD = 0.3  # the least Jaccard index between two rules of a group
_ENOUGH_COVERAGE = 0.975
_MIN_COVERAGE = 0.85


def mine(request: MiningRequest) -> list[ParsedRule]:
    """Rules without labels for k groups, the leading rules first. Empty if no column splits the rows."""
    features = read_features(request, request.columns)
    points = embed(features, request)
    depth = request.options.max_conditions
    pool = CandidatePool(most_relevant(features, points), request, depth=depth, keep_missing=True)
    tiling = _Tiling(pool, points, max(request.k, 2))
    if not tiling.leaders:
        return []
    choice = GreedySelection(pool.bits, pool.n_rows, request.check, tiling.leaders)
    groups = [[leader] for leader in tiling.leaders]
    _widen(groups, choice, tiling.worth)
    if choice.coverage < _MIN_COVERAGE:
        choice = _give_the_rest_a_group(groups, tiling)
    choice.cover(tiling.worth, _ENOUGH_COVERAGE)
    _add_cores(groups, choice, tiling.worth)
    choice.top_up(tiling.worth, request.k)
    return [ParsedRule((pool.rule(at),)) for at in choice.taken]


class _Tiling:
    """Finds the leading rules. `worth` says, for each candidate, how far its rows stand out together."""

    def __init__(self, pool: CandidatePool, points: AnyFloats, k: int) -> None:
        self.pool, self.points = pool, points
        self.explained = np.zeros(0)
        clusters = cluster(points, k, pool.request.seed)
        sizes = clusters.sum(axis=1)
        self.typical = float((((clusters @ points) ** 2).sum(axis=1) / sizes).sum() / len(points)) or 1.0
        self.leaders = pool.partition(points, k)
        self._measure()
        by_tree = self.explained[self.leaders] @ count(pool.bits[self.leaders]) / len(points)
        pool.partition(points)
        self.learn(clusters)
        if len(self.leaders) < k or by_tree < _GOOD_TREE * self.typical:
            self._fit_clusters(clusters[np.argsort(sizes, kind="stable")])
        self.leaders.sort(key=lambda at: -count(pool.bits[at]))

    @property
    def worth(self) -> AnyFloats:
        # The root keeps a few outlying rows from being worth more than a real group.
        distinctness = 0.01 + np.sqrt(self.explained / self.typical)
        return np.asarray(distinctness * length_discount(self.pool.lengths))

    def learn(self, targets: Mask) -> None:
        self.pool.learn(targets)
        self._measure()

    def _measure(self) -> None:
        """For candidates new to the pool, the squared distance of their rows' mean from the centre."""
        new = self.pool.bits[len(self.explained) :]
        parts = [self.explained]
        for bits in np.array_split(new, 1 + len(new) // 500):
            sums = self.pool.unpack(bits).astype(np.float32) @ self.points
            parts.append((sums**2).sum(axis=1) / count(bits) ** 2)
        self.explained = np.concatenate(parts)

    def _fit_clusters(self, clusters: Mask) -> None:
        """Start from the rule nearest each cluster, then refine the rules to reduce gaps and overlaps."""
        pool = self.pool
        choice = GreedySelection(pool.bits, pool.n_rows, pool.request.check)
        for rows in pack(clusters):
            choice.take_best(jaccard(pool.bits, rows) * length_discount(pool.lengths))
        self.leaders = choice.taken
        if self.leaders:
            self.learn(self._nearest_rows())
            for _ in range(2):
                self._swap(self.worth)

    def _nearest_rows(self) -> Mask:
        """Each leader's own rows, with those of the shared and the uncovered rows that lie nearest it."""
        masks = self.pool.unpack(self.pool.bits[self.leaders])
        centres = (masks @ self.points) / masks.sum(axis=1, keepdims=True)
        distances = (centres**2).sum(axis=1, keepdims=True) - 2 * centres @ self.points.T
        distances[~masks & masks.any(axis=0)] = np.inf
        return np.asarray(distances.argmin(axis=0) == np.arange(len(masks))[:, None])

    def _swap(self, worth: AnyFloats) -> None:
        """Replace each leading rule in turn by the candidate that best covers what the others leave."""
        bits, sizes = self.pool.bits, count(self.pool.bits)
        for place in range(len(self.leaders)):
            self.pool.request.check()
            others = bits[self.leaders[:place] + self.leaders[place + 1 :]]
            own = count(bits & ~_union(others))
            gains = worth * own - _PRICE_OF_AN_OVERLAP * (sizes - own)
            gains[
                jaccard(bits, bits[self.leaders[place]]) < _MIN_JACCARD
            ] = -np.inf  # it keeps to its cluster
            best = int(gains.argmax())
            if jaccard(others, bits[best]).max(initial=0) < _MIN_JACCARD:
                self.leaders[place] = best


def _union(bits: RowSets) -> RowSets:
    return np.asarray(np.bitwise_or.reduce(bits, axis=0))


def _nearest_groups(groups: list[list[int]], choice: GreedySelection) -> tuple[np.ndarray, np.ndarray]:
    """For each candidate, the group whose leader it is most like, and whether it is clearly that group's."""
    best, second = np.zeros((2, len(choice.bits)))
    home = np.zeros(len(choice.bits), np.intp)
    for place, group in enumerate(groups):
        choice.check()
        similarity = jaccard(choice.bits, choice.bits[group[0]])
        home[similarity > best] = place
        best, second = np.maximum(best, similarity), np.maximum(second, np.minimum(best, similarity))
    return home, (best >= _MIN_JACCARD) & (best >= 2 * second)


def _widen(groups: list[list[int]], choice: GreedySelection, worth: AnyFloats) -> None:
    """Cover more rows by giving groups further rules."""
    home, eligible = _nearest_groups(groups, choice)
    unions = choice.bits[[group[0] for group in groups]]
    for _ in range(4 * len(groups)):
        new = count(choice.bits & ~choice.covered)
        foreign = count(choice.bits & ~unions[home]) - new
        price = 1 if choice.coverage >= _ENOUGH_COVERAGE else 0.1
        scores = eligible * worth * new * (new >= price * foreign) / (new + foreign + 1) * np.sqrt(new)
        if choice.coverage >= FULL_COVERAGE or not choice.take_best(scores):
            break
        at = choice.taken[-1]
        groups[home[at]].append(at)
        unions[home[at]] |= choice.bits[at]


def _give_the_rest_a_group(groups: list[list[int]], tiling: _Tiling) -> GreedySelection:
    """Replace the weakest group by one broad rule for the uncovered rows."""
    pool, worth = tiling.pool, tiling.worth
    groups.remove(min(groups, key=lambda group: worth[group[0]] * count(_union(pool.bits[group]))))
    kept = [at for group in groups for at in group]
    tiling.learn(~pool.unpack(_union(pool.bits[kept]))[None])
    choice = GreedySelection(pool.bits, pool.n_rows, pool.request.check, kept)
    reach = np.minimum(count(pool.bits | choice.covered), _ENOUGH_COVERAGE * pool.n_rows)
    if choice.take_best(reach - choice.sizes / 10):
        groups.append(choice.taken[-1:])
    return choice


def _add_cores(groups: list[list[int]], choice: GreedySelection, worth: AnyFloats) -> None:
    """Give a group of one rule a second, for its most distinctive half, so that a larger k can be tried."""
    for leader, *rest in groups:
        inside = count(choice.bits & ~choice.bits[leader]) == 0
        share = choice.sizes / choice.sizes[leader]
        if not rest:
            choice.take_best(worth * (inside & (share >= 0.4) & (share < NEAR_DUPLICATE)))
