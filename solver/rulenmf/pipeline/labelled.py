"""The user's own arrays, put in the table's order by their labels, if they have any."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rulenmf.core.arrays import Indices
from rulenmf.errors import InputError, listed, quoted
from rulenmf.options import LabelledArray
from rulenmf.pipeline.user_arrays import as_numbers
from rulenmf.references.matching import match_features
from rulenmf.tables.parsing.names import default_names, label

Labels = Sequence[str] | None

# What each axis of each array runs over.
AXES = {
    "target": ("rows", "factors"),
    "F_init": ("rows", "factors"),
    "G_init": ("columns", "factors"),
    "cost": ("factors", "rules"),
    "groups": ("rules",),
    "rules": ("rows", "rules"),
}


class Aligned(NamedTuple):
    """Plain arrays by field, and what matching their labels warned of."""

    arrays: dict[str, Any]
    warnings: list[str]


def aligned(given: Mapping[str, Any], **known: Labels) -> Aligned:
    """`known` has the table's own labels for "rows", "columns" and "rules"; None where there are none.

    An array without labels is left as it is. Factors take the order of the first array that labels them.
    """
    found = Aligned(dict(given), [])
    if (columns := known.get("columns")) is not None and columns == default_names(len(columns)):
        known["columns"] = None
    for field, array in given.items():
        if (parts := _parts(field, array)) is None:
            continue
        values, labels = parts
        if field == "G_init" and values.ndim == 2 and _lies_across(labels, known.get("columns")):
            values, labels = values.T, labels[::-1]
        for axis, (over, own) in enumerate(zip(AXES[field], labels[: values.ndim], strict=False)):
            if own is not None and len(own) != values.shape[axis]:
                fault = f"it has {len(own):,} labels for {values.shape[axis]:,} {over}."
                raise InputError.at(field, fault, "wrong_shape")
            if over == "factors":
                wanted = known["factors"] = known.get("factors") or own
                wanted = wanted if own and wanted and sorted(own) == sorted(wanted) else None
            else:
                wanted = known.get(over)
            if own is not None and wanted is not None and list(own) != list(wanted):
                values = values.take(_positions(field, over, own, wanted, found.warnings), axis=axis)
        found.arrays[field] = values
    return found


def _parts(field: str, array: Any) -> tuple[Any, list[Labels]] | None:
    """The values and each axis's labels. A pandas axis that only counts from 0 has none."""
    if isinstance(array, LabelledArray):
        return as_numbers(field, array.values), [array.row_ids, array.columns]
    if not hasattr(array, "iloc"):
        return None
    return as_numbers(field, array), [
        None if list(axis) == list(range(len(axis))) else list(map(label, axis)) for axis in array.axes
    ]


def _lies_across(labels: Sequence[Labels], columns: Labels) -> bool:
    down, across = (np.count_nonzero(match_features(columns or [], each or []) >= 0) for each in labels)
    return bool(across > down)


def _positions(
    field: str, over: str, own: Sequence[str], wanted: Sequence[str], warnings: list[str]
) -> Indices:
    """Labels of which none match may be the user's own invention, so then the order stands."""
    if over == "columns":
        found = match_features(wanted, own)
    else:
        where = {name: at for at, name in enumerate(own)}
        found = np.array([where.get(name, -1) for name in wanted], dtype=np.intp)
    if (found < 0).all():
        warnings.append(
            f"The labels of `{field}`, such as {listed(own, 3)}, are not those of the {over}, such as "
            f"{listed(wanted, 3)}, so it was read by position."
        )
        return np.arange(len(own))
    if lacking := [wanted[at] for at in np.flatnonzero(found < 0).tolist()]:
        raise InputError.at(field, f"its labels lack these {over}: {listed(lacking)}.", "names_do_not_match")
    if (repeat := Counter(own).most_common(1)[0])[1] > 1:
        raise InputError.at(field, f"it repeats the label {quoted(repeat[0])}.", "names_do_not_match")
    return found
