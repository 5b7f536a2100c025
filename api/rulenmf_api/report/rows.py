"""Rows by name: what one is made of, and which have most of a factor."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np

from rulenmf.results.known_words import POOR_ROW_FIT
from rulenmf_api.report.view import View

MAX_LISTED = 3000  # rows, in the list of all of them
MAX_FOUND = 50
TOP_ROWS = 8
_SMALLEST_SHARE = 0.005


class Part(NamedTuple):
    """A factor in a row. An attribution also has its amount, with the ends of its 95% interval."""

    factor: int
    share: float
    amount: tuple[float, float, float] | None


class Row(NamedTuple):
    """`parts` has the largest first. `fit` is the cosine of an attributed row and its reconstruction."""

    name: str
    shares: list[float]
    parts: list[Part]
    fit: float | None


def every_row(view: View) -> list[Row]:
    """In the table's order. Empty if there are too many, or they have no names and no amounts to look up."""
    if len(view.shares) > MAX_LISTED or not (view.analysis.row_ids or "amounts" in view.analysis.arrays):
        return []
    return _rows(view, range(len(view.shares)))


def find_rows(view: View, text: str) -> list[Row]:
    """The row with this id, or else the first whose ids hold the text, in any case."""
    ids, text = view.analysis.row_ids or [], text.strip()
    if text in ids:
        return _rows(view, [ids.index(text)])
    folded = text.casefold()
    return _rows(view, islice((at for at, name in enumerate(ids) if folded in name.casefold()), MAX_FOUND))


def top_rows(view: View, factor: int) -> list[tuple[str, Part]]:
    """Those with the largest share of a factor; in an attribution, the largest amount."""
    if view.analysis.row_ids is None or len(view.series) == 1 or len(view.shares) == 1:
        return []
    values = np.ascontiguousarray(view.analysis.arrays.get("amounts", view.shares)[:, factor])
    least_share = 0 if view.is_attribution else _SMALLEST_SHARE
    count = min(TOP_ROWS, len(values))
    least = np.partition(values, -count)[-count]
    chosen = np.concatenate([np.flatnonzero(values > least), np.flatnonzero(values == least)[:count]])[:count]
    chosen = chosen[np.argsort(-values[chosen], kind="stable")]
    return [
        (view.row_name(row), _part(view, row, factor))
        for row in chosen
        if values[row] > 0 and view.shares[row, factor] > least_share
    ]


def worst_rows(view: View) -> list[Row]:
    """Of an attributed cohort, those that the profiles explain least, if they explain them poorly."""
    if "row_fit" not in view.analysis.arrays or len(view.shares) <= 2 * TOP_ROWS:
        return []
    fits = view.analysis.arrays["row_fit"][:, 0]
    poor = np.flatnonzero((fits < POOR_ROW_FIT) & view.shares.any(axis=1))
    return _rows(view, poor[np.argsort(fits[poor], kind="stable")[:TOP_ROWS]])


def _rows(view: View, positions: Iterable[int]) -> list[Row]:
    fits = view.analysis.arrays.get("row_fit")
    rows = []
    for row in positions:
        shares = view.shares[row].tolist()
        present = [
            at for at, share in enumerate(shares) if share > _SMALLEST_SHARE * (not view.is_attribution)
        ]
        parts = [_part(view, row, at) for at in sorted(present, key=lambda at: -shares[at])]
        rows.append(Row(view.row_name(row), shares, parts, None if fits is None else float(fits[row, 0])))
    return rows


def _part(view: View, row: int, factor: int) -> Part:
    arrays, amount = view.analysis.arrays, None
    if "amounts" in arrays:
        value, low, high = (float(arrays[f"amounts{end}"][row, factor]) for end in ("", "_low", "_high"))
        amount = value, low, high
    return Part(factor, float(view.shares[row, factor]), amount)
