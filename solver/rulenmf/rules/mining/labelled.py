"""Rules about a target: supervised rules predict a class, and subgroups are unusually rich in one."""

from collections.abc import Callable

import numpy as np

from rulenmf.core.arrays import Indices, Mask
from rulenmf.core.rowsets import jaccard, pack
from rulenmf.core.rowsets import sizes as count
from rulenmf.errors import listed
from rulenmf.rules.language.tree import rows_where
from rulenmf.rules.mining.choosing import GreedySelection, length_discount
from rulenmf.rules.mining.features import AnyFloats, cluster, embed, most_relevant, read_features
from rulenmf.rules.mining.pool import CandidatePool
from rulenmf.rules.mining.request import MiningRequest
from rulenmf.rules.quality import chi_squared
from rulenmf.rules.rule import ParsedRule

Quality = Callable[[Indices, Indices], AnyFloats]  # by class, from a rule's and the table's class counts

_SIGNIFICANT = 3.84  # χ² at the 5% level


def mine_supervised(request: MiningRequest) -> list[ParsedRule]:
    """Rules labelled with the class that they predict. Their quality is their accuracy."""
    search = _Search(request, _accuracy, keep_missing=True)
    # Laplace's estimate marks down small rules; the power makes a rule of 80% worth a third of one of 95%.
    confidence = (search.hits + 1) / (search.choice.sizes + 2)
    merit = confidence**6 * length_discount(search.pool.lengths)
    search.take_one_for_each_part(merit)
    search.choice.cover(merit)
    search.top_up(merit)
    return search.rules()


def mine_subgroups(request: MiningRequest) -> list[ParsedRule]:
    """Rules labelled with the class in which they are rich. Their quality is χ²."""
    search = _Search(request, _chi_squared, keep_missing=False)
    merit = np.where(search.quality >= _SIGNIFICANT, search.quality, 0) * length_discount(search.pool.lengths)
    per_row = merit / search.choice.sizes
    for code in range(len(request.classes.labels)):
        search.choice.take_best(merit * (search.label == code))
    search.take_one_for_each_part(per_row)
    search.choice.cover(per_row)
    search.top_up(merit)
    return search.rules()


def _accuracy(inside: Indices, _totals: Indices) -> AnyFloats:
    return np.asarray(inside / np.maximum(inside.sum(axis=-1, keepdims=True), 1))


def _chi_squared(inside: Indices, totals: Indices) -> AnyFloats:
    """Pearson's χ² of the 2 × 2 table of rule and class, or 0 where the rule is poor in that class."""
    size = inside.sum(axis=-1, keepdims=True)
    richer = inside * totals.sum() > size * totals
    return np.asarray(richer * chi_squared(inside, size, totals, float(totals.sum())))


class _Search:
    """Search for rules of each class, and of its clusters: one cluster for each factor that it gets."""

    def __init__(self, request: MiningRequest, measure: Quality, *, keep_missing: bool) -> None:
        self.request, self.measure = request, measure
        classes = request.classes.of_row[request.sample] == np.arange(len(request.classes.labels))[:, None]
        features = read_features(request, request.columns)
        points = embed(features, request)
        self.shares = _factors_per_class(request, classes.sum(axis=1))
        self.parts = [
            _clusters(rows, points, share, request.seed)
            for rows, share in zip(classes, self.shares, strict=True)
        ]
        indicators = classes.T.astype(np.float32)
        kept, depth = most_relevant(features, indicators), request.options.max_conditions
        self.pool = pool = CandidatePool(kept, request, depth=depth, keep_missing=keep_missing)
        pool.partition(indicators)
        pool.learn(np.vstack([classes, *(parts for parts in self.parts if len(parts) > 1)]))
        inside = np.stack([count(pool.bits & rows) for rows in pack(classes)], axis=1)
        qualities = measure(inside, classes.sum(axis=1))
        self.label, self.quality = qualities.argmax(axis=1), qualities.max(axis=1)
        self.hits = inside[np.arange(len(inside)), self.label]
        self.choice = GreedySelection(pool.bits, pool.n_rows, request.check)

    def take_one_for_each_part(self, merit: AnyFloats) -> None:
        for code, parts in enumerate(self.parts):
            for rows in pack(parts):
                self.choice.take_best((self.label == code) * merit * jaccard(self.pool.bits, rows))

    def top_up(self, merit: AnyFloats) -> None:
        for code, share in enumerate(self.shares):
            self.choice.top_up(merit, share, self.label == code)
        self.choice.top_up(merit, self.request.k)

    def rules(self) -> list[ParsedRule]:
        """The selected rules, with their quality measured on all rows."""
        labels, of_row, _ = self.request.classes
        totals = np.bincount(of_row[of_row >= 0], minlength=len(labels))
        rules = []
        for at in self.choice.taken:
            node, code = self.pool.rule(at), self.label[at]
            covered = rows_where(node, self.request.scope) & (of_row >= 0)
            inside = np.bincount(of_row[covered], minlength=len(labels))
            rules.append(
                ParsedRule((node,), label=labels[code], quality=float(self.measure(inside, totals)[code]))
            )
        found = self.label[self.choice.taken]
        if unseen := [label for code, label in enumerate(labels) if code not in found]:
            self.request.warnings.append(f"Mining found no rule for the target's classes {listed(unseen)}.")
        return rules


def _factors_per_class(request: MiningRequest, sizes: Indices) -> list[int]:
    """Factors for each class: as given, or one each and the rest by size."""
    if request.k_per_label is not None:
        return [request.k_per_label[label] for label in request.classes.labels]
    shares = np.ones(len(sizes), int)
    for _ in range(request.k - len(sizes)):
        shares[np.argmax(sizes / shares)] += 1
    return [int(share) for share in shares]


def _clusters(rows: Mask, points: AnyFloats, share: int, seed: int) -> Mask:
    within = cluster(points[rows], share, seed)
    parts = np.zeros((len(within), len(rows)), bool)
    parts[:, rows] = within
    return parts
