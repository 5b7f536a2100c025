"""Two-dimensional embeddings of the rows, such as a UMAP, which reports draw the shares on."""

import re
from collections.abc import Iterable

# In order of preference.
_KINDS = ("umap", r"t[\W_]?sne", "phate", "draw_graph", "spatial")
_AXIS = re.compile(r"(.*?)[\W_]?([0123xy])", re.I)
_AXES = (("0", "1"), ("1", "2"), ("x", "y"))


def best_embedding(names: Iterable[str]) -> str | None:
    """Of names such as the keys of an AnnData's `obsm`."""
    ranks = {name: rank for name in names if (rank := _rank(name)) is not None}
    return min(ranks, key=lambda name: (ranks[name], len(name)), default=None)


def embedding_axes(columns: Iterable[str]) -> list[str]:
    """The two columns of the best embedding, such as `UMAP_1` and `UMAP_2`; or none."""
    axes: dict[str, dict[str, str]] = {}
    for name in columns:
        if len(name) < 100 and (found := _AXIS.fullmatch(name)):
            axes.setdefault(found[1], {})[found[2].lower()] = name
    pairs = {
        stem: [own[first], own[second]]
        for stem, own in axes.items()
        for first, second in reversed(_AXES)
        if first in own and second in own
    }
    return pairs.get(best_embedding(pairs) or "", [])


def is_computed_axis(name: str) -> bool:
    """Whether a column is an axis of a UMAP or the like. That was made from X, so it explains no factor."""
    found = _AXIS.fullmatch(name[-100:])
    return found is not None and _rank(found[1]) not in (None, _KINDS.index("spatial"))


def _rank(name: str) -> int | None:
    return next((at for at, kind in enumerate(_KINDS) if re.search(kind, name, re.I)), None)
