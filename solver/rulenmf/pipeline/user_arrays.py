"""The arrays that a user may give: a target, a cost matrix, starts, and each rule's factor.

Each function raises an InputError that names the request's `field`, and the first bad cell.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.errors import InputError
from rulenmf.rules import AppliedRules


def as_numbers(field: str, values: Any) -> NDArray[Any]:
    """A dense array. Booleans and integers stay as they are."""
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        return array if array.dtype.kind in "bif" else array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        raise InputError.at(field, "it must hold numbers, in rows of equal length.") from None


def as_weights(field: str, values: Any) -> Floats | None:
    """A non-negative matrix, or None for None."""
    if values is None:
        return None
    array = _as_matrix(field, values).astype(np.float64, copy=False)
    _refuse_cells(field, array, ~((array >= 0) & (array < 1e100)), "from 0 to 1e100")
    return array


def as_mask(field: str, values: Any, n_rows: int) -> Mask:
    """A matrix of 0 and 1 with a row for each row of the table."""
    array = _check_rows(field, _as_matrix(field, values), n_rows)
    if array.dtype != np.bool_:
        _refuse_cells(field, array, (array != 0) & (array != 1), "0 or 1")
    return array.astype(np.bool_, copy=False)


def as_target(values: Any, n_rows: int) -> Mask | Indices:
    """A 0/1 matrix, or each row's cluster."""
    array = as_numbers("target", values)
    if array.ndim != 1:
        return as_mask("target", array, n_rows)
    return _as_factors("target", _check_rows("target", array, n_rows))


def target_matrix(target: Mask | Indices, k: int) -> Mask:
    """Either form of a target as a new m × k matrix."""
    if target.ndim == 1:
        _refuse_cells("target", target, target >= k, f"a factor from 0 to {k - 1}, since k is {k}")
        return np.asarray(target[:, None] == np.arange(k))
    check_shape("target", target, (len(target), k), "rows × k")
    return target.astype(np.bool_)


def as_groups(groups: Any, rules: AppliedRules | None) -> Indices | None:
    """Each rule's factor as the user fixed it, by `groups` or on the rules themselves. None if not fixed."""
    specs = rules.specs if rules else []
    if groups is None and not (groups := [min(one.factor, 2**62) for one in specs if one.factor is not None]):
        return None
    if rules is None:
        raise InputError.at("groups", "it gives each rule's factor, so the rules must be given too.")
    if (array := as_numbers("groups", groups)).shape != (len(specs),):
        raise InputError.at("groups", f"it must list one factor for each of the {len(specs):,} rules.")
    return _as_factors("groups", array)


def implied_k(target: Any, F_init: Any, G_init: Any, groups: Any, cost: Any = None) -> int | None:
    """The number of factors that the first of these arrays is made for. None if none is given."""
    for array in (target, F_init, G_init, groups, None if cost is None else cost.T):
        if array is not None and array.size:
            return int(array.shape[1] if array.ndim > 1 else max(1, array.max() + 1))
    return None


def check_shape(field: str, array: NDArray[Any] | None, shape: tuple[int, int], meaning: str) -> None:
    """`meaning` names the two sides: "rows × k". None passes."""
    if array is not None and array.shape != shape:
        found, wanted = (" × ".join(map(str, one)) for one in (array.shape, shape))
        raise InputError.at(field, f"it is {found}, but must be {wanted} ({meaning}).", "wrong_shape")


def _as_matrix(field: str, values: Any) -> NDArray[Any]:
    if (array := as_numbers(field, values)).ndim != 2:
        raise InputError.at(field, "it must be a matrix, that is, a list of rows.", "wrong_shape")
    return array


def _as_factors(field: str, array: NDArray[Any]) -> Indices:
    with np.errstate(invalid="ignore"):
        factors = array.astype(np.intp)
    _refuse_cells(field, array, (factors != array) | (factors < -1), "a factor from 0, or -1 for none")
    return factors


def _check_rows(field: str, array: NDArray[Any], n_rows: int) -> NDArray[Any]:
    if len(array) != n_rows:
        raise InputError.at(
            field, f"it has {len(array):,} rows, but the table has {n_rows:,}.", "wrong_shape"
        )
    return array


def _refuse_cells(field: str, array: NDArray[Any], bad: Mask, must_be: str) -> None:
    if bad.any():
        place = np.argwhere(bad)[0]
        cell = f"{field}{''.join(f'[{at}]' for at in place)} is {array[tuple(place)]:g}"
        raise InputError(f"{cell}, but must be {must_be}.", field=field, code="invalid_value")
