"""Tables that list a taxon at every rank, as MetaPhlAn's do, and so count each read several times."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rulenmf.core.arrays import Matrix
from rulenmf.errors import InputError, listed, quoted

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species", "strain")
_PREFIXES = {f"{letter}__": level for level, letter in enumerate("dkpcofgst")}


class Tree(NamedTuple):
    """Clades by their position among the names. A level is a position in RANKS, or else a depth from 1."""

    levels: dict[int, int]
    parents: dict[int, int]
    has_ranks: bool
    is_stratified: bool  # HUMAnN's `pathway|species`, whose totals are what people analyse

    def rank_name(self, level: int) -> str:
        """What `rank` calls a level."""
        return RANKS[level] if self.has_ranks and level < len(RANKS) else str(level)


def find_tree(names: Sequence[str]) -> Tree | None:
    """The tree, if some names continue others, as `k__Bacteria|p__Firmicutes` does `k__Bacteria`."""
    everything = "\n".join(names)
    # R turns the separators in column names into points.
    separator = r"\s*[|;]\s*" if re.search(r"[|;]", everything) else r"\.(?=[a-z]__)"
    if not re.search(r"[|;]|\.[a-z]__", everything):
        return None
    paths = [tuple(re.split(separator, name[:2000].rstrip("; "))) for name in names]
    position = {path: at for at, path in enumerate(paths)}
    parents = {}
    for at, path in enumerate(paths):
        above = (position.get(path[:end]) for end in range(len(path) - 1, 0, -1))
        if (parent := next((one for one in above if one is not None), None)) is not None:
            parents[at] = parent
    if not parents:
        return None
    tops = set(parents.values())
    clades = {
        at: path for at, path in enumerate(paths) if len(path) > 1 or at in tops or path[0][:3] in _PREFIXES
    }
    has_ranks = all(paths[at][0][:3] in _PREFIXES for at in tops)
    levels = {
        at: _PREFIXES.get(path[-1][:3], len(path)) if has_ranks else len(path) for at, path in clades.items()
    }
    is_stratified = not has_ranks and any(len(paths[at]) == 2 and paths[at][1][:3] == "g__" for at in parents)
    return Tree(levels, parents, has_ranks, is_stratified)


def is_cumulative(tree: Tree, names: Sequence[str], values: Matrix) -> bool:
    """Whether parents include their children. Elsewhere a parent holds the reads that fit no child.

    `values` is samples × names.
    """
    if tree.is_stratified or (tree.has_ranks and "|" in names[next(iter(tree.parents))]):
        return True
    head = values[:50]
    head = np.nan_to_num(head if isinstance(head, np.ndarray) else head.toarray())
    children, parents = (list(side) for side in (tree.parents, tree.parents.values()))
    sums = head @ sparse.csr_array((np.ones(len(children)), (children, parents)), shape=(len(names),) * 2)
    return bool((head >= 0.99 * sums).all(axis=0)[sorted(set(parents))].mean() >= 0.9)


def chosen_level(tree: Tree, rank: str | None) -> int:
    """The level that `rank` names; by default species, or the lowest level if there are no species."""
    present = sorted(set(tree.levels.values()))
    if rank is None:
        species = RANKS.index("species")
        return (
            present[0]
            if tree.is_stratified
            else species
            if tree.has_ranks and species in present
            else present[-1]
        )
    spellings = {name: level for level, name in enumerate(RANKS)} | {"sgb": RANKS.index("strain")}
    spellings |= _PREFIXES | {prefix[0]: level for prefix, level in _PREFIXES.items()}
    level = (spellings | {str(level): level for level in present}).get(rank.strip().lower())
    if level is None or level not in present:
        known = listed([*map(tree.rank_name, present), "all"], 12)
        message = f"`rank`: the table has no rank {quoted(rank)}. Choose one of {known}."
        raise InputError(message, field="rank", code="unknown_rank")
    return level


def outside_level(tree: Tree, level: int) -> list[int]:
    """The clades to leave out so that each read counts once. A higher clade with no children stays."""
    tops = set(tree.parents.values())
    return [
        at
        for at, own in tree.levels.items()
        if (own < level and at in tops) or (at in tree.parents and tree.levels[tree.parents[at]] >= level)
    ]
