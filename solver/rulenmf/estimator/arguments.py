"""The estimator's arguments, in the many forms that Python allows, as tables and a problem."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array, check_random_state

from rulenmf.core.validation import checked
from rulenmf.errors import InputError, listed, quoted
from rulenmf.limits import Limits
from rulenmf.options import MatrixOptions, Mine, Options, ReadOptions, RuleSpec, SolverOptions, Task
from rulenmf.pipeline import user_arrays
from rulenmf.pipeline.labelled import aligned
from rulenmf.pipeline.problem import Problem, build_problem
from rulenmf.references.knowledge import ROLES, Knowledge, read_known, table_of_mapping
from rulenmf.rules import AppliedRules, Scope, import_rules, resolve_rules
from rulenmf.tables import Source, Table, as_table, from_anndata, oriented, read_path

DEFAULT_K = 2
DEFAULT_SOLVER = SolverOptions()
_PARAMETERS = {"k": "n_components", "seed": "random_state"}  # those named otherwise than their option
READING = ("layer", "feature_type", "rank", "keep")
_Y = "(y)"  # the column under which mining finds `y`


def _names_of(X: Any) -> list[str] | None:
    """As in scikit-learn, columns have names only if all of them are strings."""
    if not isinstance(X, Table | pd.DataFrame):
        return None
    names = list(X.columns)
    return names if all(isinstance(name, str) for name in names) else None


def _is_ready(X: Any) -> bool:
    """Such an array needs no `check_array`, which takes a fair part of a small fit's time."""
    return type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size > 0


def _table_of(X: Any, limits: Limits) -> Table:
    if isinstance(X, pd.DataFrame) and _names_of(X) is None:
        X = X.set_axis([f"x{at}" for at in range(X.shape[1])], axis=1)
    elif not isinstance(X, Table | pd.DataFrame) and not _is_ready(X):
        X = check_array(X, accept_sparse="csr", dtype=np.float64, ensure_all_finite=False, input_name="X")
    return as_table(X, limits=limits)


def is_anndata(X: Any) -> bool:
    """Told without importing anndata, which is slow to load."""
    return hasattr(type(X), "obs_names") and hasattr(type(X), "layers")


def read_rows(X: Any, params: Mapping[str, Any], limits: Limits) -> tuple[Table, bool]:
    """The table, and whether it came with names for its columns. `params` are the estimator's."""
    reading = {name: params[name] for name in READING if params[name] is not None}
    if is_anndata(X):
        return from_anndata(X, checked(ReadOptions, _plain(reading)), limits), True
    if reading:
        raise InputError.at(next(iter(reading)), "it says how to read an AnnData, but X is not one.")
    if hasattr(X, "to_pandas"):  # Polars and Arrow
        X = X.to_pandas()
    return _table_of(X, limits), _names_of(X) is not None


def by_position(table: Table, names: list[str], estimator: str) -> Table:
    """New rows under the names of the training table's columns, for when one of the two came with none."""
    if len(table.columns) != len(names):
        found, wanted = len(table.columns), len(names)
        raise InputError(f"X has {found} features, but {estimator} is expecting {wanted} features as input.")
    renamed = dict(zip(table.columns, names, strict=True))
    return replace(table, columns=names, text={renamed[name]: cells for name, cells in table.text.items()})


def other_tables(others: Any, limits: Limits) -> list[Table]:
    """Tables, frames or paths: one, a list, or a dict by name."""

    def read(one: Any) -> Table:
        is_path = isinstance(one, str | os.PathLike)
        return read_path(Path(one), limits=limits) if is_path else _table_of(one, limits)

    if isinstance(others, Mapping):
        return [replace(read(one), name=name) for name, one in others.items()]
    return [read(one) for one in (others if isinstance(others, list | tuple) else [others])]


def _knowledge(params: Mapping[str, Any], limits: Limits) -> Knowledge:
    tables = {}
    for role in ROLES:
        try:
            tables[role] = None if params[role] is None else _known_table(role, params[role], limits)
        except InputError as error:
            raise error if error.field == role else error.within(f"{role}: ", role) from None
    return Knowledge(**tables)


def _known_table(role: str, given: Any, limits: Limits) -> Table:
    if isinstance(given, Mapping):
        return table_of_mapping(role, given)
    if isinstance(given, str | os.PathLike):
        try:
            with Path(given).open("rb") as file:
                return read_known(role, [Source(Path(given).name, file)], ReadOptions(), limits)
        except OSError as error:
            raise InputError(f"cannot read the file {quoted(given)} ({error.strerror}).") from None
    if is_anndata(given):
        return replace(from_anndata(given, ReadOptions(), limits), name=role)
    return replace(
        as_table(given.to_frame() if isinstance(given, pd.Series) else given, limits=limits), name=role
    )


def to_problem(
    params: Mapping[str, Any], table: Table, y: Any, others: Any, given: dict[str, Any], limits: Limits
) -> Problem:
    """`params` are the estimator's. `given` holds the arrays that `build_problem` takes."""
    rules, tables = params["rules"], other_tables(others, limits)
    table = oriented(table, tables)
    if isinstance(rules, Mine) or (isinstance(rules, Mapping) and "mine" in rules):
        rules = _mining_for(checked(Mine, rules), y, table, tables)
    elif rules is not None and (found := _rule_set(rules, Scope(table, tables), limits)) is not None:
        rules, given = None, given | {"rules": found}
    k, seed = params["n_components"], _seed(params["random_state"])
    if k is None:
        arrays = (given[name] for name in ("groups", "target", "F_init", "G_init"))
        implied = params["fixed"] or any(array is not None for array in arrays)
        k = "auto" if implied or user_arrays.as_groups(None, given.get("rules")) is not None else DEFAULT_K
    values = {**params, "rules": rules, "k": k, "seed": seed}
    # A parameter that is left at its default must not choose the method, as naming it in a request would.
    solver = _plain(_part(SolverOptions, values))
    values["solver"] = {
        name: value for name, value in solver.items() if value != getattr(DEFAULT_SOLVER, name)
    }
    values["matrix"] = _part(MatrixOptions, values)
    try:
        task, knowledge = checked(Task, _plain(_part(Task, values))), _knowledge(params, limits)
        return build_problem(task, table, tables, limits, given=given, knowledge=knowledge)
    except InputError as error:
        raise _as_parameter(error) from None


def _part(model: type[Options], values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: values[name] for name in model.model_fields if name in values}


def _as_parameter(error: InputError) -> InputError:
    """Under the estimator's name for the field, and with the words that scikit-learn's checks look for."""
    option = (error.field or "").removeprefix("solver.").removeprefix("matrix.")
    if option in _PARAMETERS:
        return error.within(f"{_PARAMETERS[option]}: ", _PARAMETERS[option])
    return error.within(
        "Negative values in data passed to RuleNMF. " * (error.code == "negative_values"), option
    )


def _plain(value: Any) -> Any:
    """NumPy's scalars and arrays as Python's, which the options' strict types ask for."""
    if value is None or type(value) in (str, int, float):
        return value
    if isinstance(value, Mapping):
        return {_plain(key): _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(one) for one in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray | pd.Index | pd.Series) else value


def _seed(random_state: Any) -> Any:
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return check_random_state(random_state).randint(2**31)
    return random_state.integers(2**31) if isinstance(random_state, np.random.Generator) else random_state


def _mining_for(mine: Mine, y: Any, table: Table, tables: list[Table]) -> Mine:
    """If the mining needs a target and names none, `y` is added to `tables` as its target."""
    if y is None or mine.mine.target is not None or mine.mine.kind not in ("supervised", "subgroups"):
        return mine
    values = np.asarray(y)
    if values.shape != (table.n_rows,):
        raise InputError.at("y", f"it must hold one value for each of the {table.n_rows:,} rows.")
    # The first column is constant, so that y cannot be taken for the row ids.
    outcome = as_table(pd.DataFrame({"": 0, _Y: values}))
    numbers = outcome.matrix[:, 1:]
    tables.append(Table([_Y], numbers, outcome.text, table.row_ids, name="y"))
    return Mine(mine=mine.mine.model_copy(update={"target": _Y}))


def _rule_set(rules: Any, scope: Scope, limits: Limits) -> AppliedRules | None:
    """The rules of a file, a matrix or a list; None for the forms left to `build_problem`."""
    if isinstance(rules, str | os.PathLike):
        try:
            data = Path(rules).read_bytes()
        except OSError as error:
            fault = f"cannot read the file {quoted(rules)} ({error.strerror})."
            raise InputError.at("rules", f"{fault} Rules themselves go in a list.") from None
        return import_rules(data, scope.tables, limits=limits)
    if _is_matrix(rules):
        return _from_matrix(rules, scope, limits)
    if isinstance(rules, Sequence | np.ndarray | pd.Series) and len(rules):
        specs = checked(Task, {"k": 1, "rules": _plain(rules)}).rules
        assert isinstance(specs, list)
        return resolve_rules(specs, scope, limits)
    return None


def _is_matrix(rules: Any) -> bool:
    if sparse.issparse(rules) or getattr(rules, "ndim", None) == 2:
        return True
    return isinstance(rules, list | tuple) and bool(rules) and isinstance(rules[0], list | tuple | np.ndarray)


def _from_matrix(matrix: Any, scope: Scope, limits: Limits) -> AppliedRules:
    ordered, warnings = aligned({"rules": matrix}, rows=scope.main.row_ids)
    cover = np.array(user_arrays.as_mask("rules", ordered["rules"], scope.n_rows), order="F")
    if not cover.shape[1]:
        raise InputError.at("rules", "the matrix has no column.")
    limits.check("max_rules", cover.shape[1], "the number of rules")
    names = _names_of(matrix) or [f"r{at + 1}" for at in range(cover.shape[1])]
    if len(set(names)) < len(names):
        raise InputError.at("rules", "two columns of the matrix have the same name.")
    rules = AppliedRules(list(_placeholders(tuple(names))), cover, warnings, [None] * len(names), scope)
    if empty := [names[at] for at in np.flatnonzero(rules.supports == 0)]:
        rules.warnings.append(f"These rules cover no rows: {listed(empty)}.")
    return rules


@lru_cache(maxsize=8)
def _placeholders(names: tuple[str, ...]) -> tuple[RuleSpec, ...]:
    """The matrix holds their rows: listing those in Python would take longer than the fit."""
    return tuple(RuleSpec(name=name, rows=[]) for name in names)
