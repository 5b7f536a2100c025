"""The refusals behind `build_problem`: of a user's own arrays, and of a k that the rules cannot fill."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.rowsets import count_distinct, pack
from rulenmf.errors import InputError, listed, quoted, suggestion
from rulenmf.options import FactorCount
from rulenmf.options.methods import MethodTraits
from rulenmf.rules import RuleSet


def total(k: FactorCount) -> int:
    return sum(k.values()) if isinstance(k, dict) else k


def as_numbers(field: str, values: Any) -> NDArray[Any]:
    """Booleans and integers stay as they are."""
    try:
        array = np.asarray(values.toarray() if hasattr(values, "toarray") else values)
        return array if array.dtype.kind in "bif" else array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"{field}: it must hold numbers, in rows of equal length.") from None


def _refuse_cells(field: str, array: NDArray[Any], bad: Mask, must_be: str) -> None:
    if bad.any():
        place = np.argwhere(bad)[0]
        cell = "".join(f"[{at}]" for at in place)
        raise InputError(f"{field}{cell} is {array[tuple(place)]:g}, but must be {must_be}.")


def _as_matrix(field: str, values: Any) -> NDArray[Any]:
    array = as_numbers(field, values)
    if array.ndim != 2:
        raise InputError(f"{field}: it must be a matrix, that is, a list of rows.")
    return array


def as_weights(field: str, values: Any) -> Floats | None:
    if values is None:
        return None
    array = _as_matrix(field, values).astype(np.float64, copy=False)
    _refuse_cells(field, array, ~((array >= 0) & (array < 1e100)), "from 0 to 1e100")
    return array


def as_flags(field: str, values: Any, n_rows: int) -> Mask:
    """A matrix of 0 and 1 with a row for each row of the table."""
    array = _as_matrix(field, values)
    _check_rows(field, array, n_rows)
    if array.dtype != np.bool_:
        _refuse_cells(field, array, (array != 0) & (array != 1), "0 or 1")
    return array.astype(np.bool_, copy=False)


def _as_factors(field: str, array: NDArray[Any]) -> Indices:
    with np.errstate(invalid="ignore"):
        factors = array.astype(np.intp)
    _refuse_cells(field, array, (factors != array) | (factors < -1), "a factor from 0, or -1 for none")
    return factors


def _check_rows(field: str, array: NDArray[Any], n_rows: int) -> None:
    if len(array) != n_rows:
        raise InputError(f"{field}: it has {len(array):,} rows, but the table has {n_rows:,}.")


def as_target(values: Any, n_rows: int) -> Mask | Indices:
    """A 0/1 matrix, or each row's cluster."""
    array = as_numbers("target", values)
    if array.ndim != 1:
        return as_flags("target", array, n_rows)
    _check_rows("target", array, n_rows)
    return _as_factors("target", array)


def target_matrix(target: Mask | Indices, k: int) -> Mask:
    if target.ndim == 1:
        _refuse_cells("target", target, target >= k, f"a factor from 0 to {k - 1}, since k is {k}")
        return np.asarray(target[:, None] == np.arange(k))
    check_shape("target", target, (len(target), k), "rows × k")
    return target.astype(np.bool_)


def check_shape(field: str, array: NDArray[Any] | None, shape: tuple[int, int], meaning: str) -> None:
    if array is not None and array.shape != shape:
        found, wanted = (" × ".join(map(str, one)) for one in (array.shape, shape))
        raise InputError(f"{field}: it is {found}, but must be {wanted} ({meaning}).")


def as_groups(groups: Any, rules: RuleSet | None) -> Indices | None:
    """Each rule's factor as the user fixed it, by `groups` or on the rules themselves."""
    if rules is None:
        if groups is not None:
            raise InputError("groups: it gives each rule's factor, so the rules must be given too.")
        return None
    if groups is None:
        groups = [min(spec.factor, 2**62) for spec in rules.specs if spec.factor is not None]
        if not groups:
            return None
    array = as_numbers("groups", groups)
    if array.shape != (len(rules.specs),):
        raise InputError(f"groups: it must list one factor for each of the {len(rules.specs):,} rules.")
    return _as_factors("groups", array)


def check_groups(groups: Indices, rules: RuleSet, k: int) -> None:
    if groups.max() >= k:
        at = int(np.argmax(groups >= k))
        raise InputError(
            f"Rule {quoted(rules.specs[at].name)}: its factor is {groups[at]}, but k is {k}, "
            f"so factors run from 0 to {k - 1}."
        )
    filled = np.bincount(groups[(groups >= 0) & (rules.supports > 0)], minlength=k) > 0
    if not filled.all():
        factor = int(np.argmin(filled))
        lack = "its rules cover no row" if factor in groups else "no rule names it"
        raise InputError(
            f"Factor {factor} would have no description: {lack}. Give it a rule, or lower k ({k})."
        )


def check_usable_rules(k: int, rules: RuleSet, label: str | None = None) -> None:
    """Rules that cover nothing are of no use, and rules with the same rows can fill only one factor."""
    among = np.array([label is None or spec.label == label for spec in rules.specs], dtype=np.bool_)
    covering = among & (rules.supports > 0)
    usable = count_distinct(pack(rules.cover.T)[covering])
    if k <= usable:
        return
    lost = {
        "cover no row": among.sum() - covering.sum(),
        "cover the same rows as another": covering.sum() - usable,
    }
    why = " and ".join(f"{count} {reason}" for reason, count in lost.items() if count)
    raise InputError(
        f"k{'' if label is None else f' for the label {quoted(label)}'} is {k}, above the number of usable "
        f"rules, {usable}{f' (of {among.sum()}: {why})' if why else ''}. "
        "Each factor needs a rule of its own: lower k, or give more rules."
    )


def labels_of(rules: RuleSet) -> list[str]:
    """The labels of the rules that cover a row, sorted."""
    covering = (spec for spec, support in zip(rules.specs, rules.supports, strict=True) if support)
    return sorted({spec.label for spec in covering if spec.label is not None})


def check_k_covers_labels(k: int, rules: RuleSet) -> None:
    if k < len(labels := labels_of(rules)):
        raise InputError(
            f"k is {k}, below the number of labels on the rules, {len(labels)} ({listed(labels)}). "
            "Each label needs a factor of its own: raise k, take the labels off, or group by 'kmeans'."
        )


def check_k_per_label(k: dict[str, int], rules: RuleSet) -> None:
    if unlabelled := [spec.name for spec in rules.specs if spec.label is None]:
        raise InputError(
            f"k: a number per label needs a label on every rule. Without one: {listed(unlabelled)}."
        )
    known = sorted({str(spec.label) for spec in rules.specs})
    for label, count in k.items():
        if label not in known:
            hint = suggestion(label, known) or f" The labels are {listed(known)}."
            raise InputError(f"k: no rule has the label {quoted(label)}.{hint}")
        check_usable_rules(count, rules, label)
    if missing := [label for label in labels_of(rules) if label not in k]:
        raise InputError(f"k: it gives no number for the rules labelled {listed(missing)}.")


def estimate_memory(X: Matrix, k: int, n_rules: int, method: MethodTraits) -> int:
    """Bytes at the peak: the table, X and a working copy; the optimizer's copies of F and G; P."""
    n_rows, n_columns = X.shape
    matrix = X.nbytes if isinstance(X, np.ndarray) else 12 * X.nnz
    per_rule_and_row = 20 if method.reads_cost else 3
    return int(3 * matrix + 16 * 8 * (n_rows + n_columns) * k + per_rule_and_row * n_rows * n_rules)
