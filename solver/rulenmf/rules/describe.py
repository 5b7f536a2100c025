"""The short OR of some rules, on exactly their rows."""

from collections.abc import Sequence

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.rules.language.simplify import merged
from rulenmf.rules.language.tree import Missing, Node, Not, all_of, any_of, conjuncts, rows_where
from rulenmf.rules.scope import Scope


def minimal_cover(covers: Sequence[Mask]) -> list[int]:
    """The positions of a subset of the row sets that has the same union, largest first."""
    if not covers:
        return []
    order = sorted(range(len(covers)), key=lambda at: np.count_nonzero(covers[at]), reverse=True)
    times_covered = np.zeros(len(covers[0]), np.int32)
    for cover in covers:
        times_covered += cover
    kept = []
    for at in reversed(order):
        if (times_covered[covers[at]] > 1).all():
            times_covered -= covers[at]
        else:
            kept.append(at)
    return kept[::-1]


def short_union(rules: Sequence[Node], scope: Scope) -> Node:
    """The OR of the rules, merged, without any `x is not missing` that holds on every row."""
    alternatives = merged(rules)
    while (shorter := [_without_idle_tests(node, scope) for node in alternatives]) != alternatives:
        alternatives = merged(shorter)
    kept = minimal_cover([rows_where(node, scope) for node in alternatives])
    return any_of(alternatives[at] for at in kept)


def _without_idle_tests(node: Node, scope: Scope) -> Node:
    def always(term: Node) -> bool:
        present = isinstance(term, Not) and isinstance(term.term, Missing)
        return present and bool(rows_where(term, scope).all())

    return all_of(term for term in conjuncts(node) if not always(term))
