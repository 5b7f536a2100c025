"""Rules about a target: supervised rules predict a class, and subgroups are unusually rich in one."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.rowsets import jaccard, pack
from rulenmf.core.rowsets import sizes as count
from rulenmf.errors import listed
from rulenmf.rules.language.tree import Mask, rows_where
from rulenmf.rules.mining.choosing import Choice, brevity
from rulenmf.rules.mining.features import Floats, cluster, embed, gather, most_relevant
from rulenmf.rules.mining.pool import Pool
from rulenmf.rules.mining.request import Request
from rulenmf.rules.quality import chi_squared
from rulenmf.rules.rule import Rule

Counts = NDArray[np.intp]
Quality = Callable[[Counts, Counts], Floats]  # of a rule for each class, from its rows and all rows by class

_SIGNIFICANT = 3.84  # χ² at the 5% level


def mine_supervised(request: Request) -> list[Rule]:
    search = _Search(request, _accuracy, keep_missing=True)
    # Laplace's estimate doubts small rules; the power makes a rule of 80% worth a third of one of 95%.
    sureness = (search.hits + 1) / (search.choice.sizes + 2)
    merit = sureness**6 * brevity(search.pool.lengths)
    search.take_one_for_each_part(merit)
    search.choice.cover(merit)
    search.top_up(merit)
    return search.rules()


def mine_subgroups(request: Request) -> list[Rule]:
    search = _Search(request, _chi_squared, keep_missing=False)
    merit = np.where(search.quality >= _SIGNIFICANT, search.quality, 0) * brevity(search.pool.lengths)
    per_row = merit / search.choice.sizes
    for code in range(len(request.classes.labels)):
        search.choice.take_best(merit * (search.label == code))
    search.take_one_for_each_part(per_row)
    search.choice.cover(per_row)
    search.top_up(merit)
    return search.rules()


def _accuracy(inside: Counts, _totals: Counts) -> Floats:
    return np.asarray(inside / np.maximum(inside.sum(axis=-1, keepdims=True), 1))


def _chi_squared(inside: Counts, totals: Counts) -> Floats:
    """Pearson's χ² of the 2 × 2 table of rule and class, or 0 where the rule is poor in that class."""
    size = inside.sum(axis=-1, keepdims=True)
    richer = inside * totals.sum() > size * totals
    return np.asarray(richer * chi_squared(inside, size, totals, float(totals.sum())))


class _Search:
    """Candidates aimed at each class, and at its parts: as many clusters as the class is to get factors."""

    def __init__(self, request: Request, measure: Quality, *, keep_missing: bool) -> None:
        self.request, self.measure = request, measure
        classes = request.classes.of_row[request.sample] == np.arange(len(request.classes.labels))[:, None]
        features = gather(request, request.columns)
        points = embed(features, request)
        self.shares = _shares(request, classes.sum(axis=1))
        self.parts = [
            _parts(rows, points, share, request.seed)
            for rows, share in zip(classes, self.shares, strict=True)
        ]
        indicators = classes.T.astype(np.float32)
        depth = request.options.max_conditions
        self.pool = pool = Pool(
            most_relevant(features, indicators), request, depth=depth, keep_missing=keep_missing
        )
        pool.partition(indicators)
        pool.learn(np.vstack([classes, *(parts for parts in self.parts if len(parts) > 1)]))
        inside = np.stack([count(pool.bits & rows) for rows in pack(classes)], axis=1)
        qualities = measure(inside, classes.sum(axis=1))
        self.label, self.quality = qualities.argmax(axis=1), qualities.max(axis=1)
        self.hits = inside[np.arange(len(inside)), self.label]
        self.choice = Choice(pool.bits, pool.n_rows, request.check)

    def take_one_for_each_part(self, merit: Floats) -> None:
        for code, parts in enumerate(self.parts):
            for rows in pack(parts):
                self.choice.take_best((self.label == code) * merit * jaccard(self.pool.bits, rows))

    def top_up(self, merit: Floats) -> None:
        for code, share in enumerate(self.shares):
            self.choice.top_up(merit, share, self.label == code)
        self.choice.top_up(merit, self.request.k)

    def rules(self) -> list[Rule]:
        """Those taken, with their quality on all rows and not only the sampled."""
        labels, of_row, _ = self.request.classes
        totals = np.bincount(of_row[of_row >= 0], minlength=len(labels))
        rules = []
        for at in self.choice.taken:
            node, code = self.pool.rule(at), self.label[at]
            inside = np.bincount(
                of_row[rows_where(node, self.request.scope) & (of_row >= 0)], minlength=len(labels)
            )
            rules.append(Rule((node,), label=labels[code], quality=float(self.measure(inside, totals)[code])))
        if unseen := [
            label for code, label in enumerate(labels) if code not in self.label[self.choice.taken]
        ]:
            self.request.warnings.append(f"Mining found no rule for {listed(unseen)} of the target's labels.")
        return rules


def _shares(request: Request, sizes: Counts) -> list[int]:
    """Factors for each class: as given, or one each and the rest by size."""
    if request.k_per_label is not None:
        return [request.k_per_label[label] for label in request.classes.labels]
    shares = np.ones(len(sizes), int)
    for _ in range(request.k - len(sizes)):
        shares[np.argmax(sizes / shares)] += 1
    return [int(share) for share in shares]


def _parts(rows: Mask, points: Floats, share: int, seed: int) -> Mask:
    within = cluster(points[rows], share, seed)
    parts = np.zeros((len(within), len(rows)), bool)
    parts[:, rows] = within
    return parts
