"""A fit's inputs, checked, and its options with the defaults filled in."""

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.core.measures import sparseness
from rulenmf.errors import InputError
from rulenmf.fitting.data import Data
from rulenmf.fitting.interface import Guide
from rulenmf.options import GUIDED_METHODS, PENALISED_METHODS, SolverOptions

PAPER_MAX_ITER, PAPER_TOL = 50_000, 1e-8
AUTO_MAX_ITER = 5_000


def check_inputs(
    data: Data, k: int, method: str, guide: Guide | None, F_init: Floats | None, G_init: Floats | None
) -> None:
    m, n = data.shape
    if not 1e-100 < data.norm < 1e100:
        raise InputError(
            f"The norm of the matrix is {data.norm:.3g}, but must lie between 1e-100 and 1e100. "
            "Unless the matrix is all zeros, scale its columns (scale: 'max')."
        )
    _check_array("F_init", F_init, (m, k), "rows × k")
    _check_array("G_init", G_init, (n, k), "columns × k")
    if guide is not None:
        _check_array("target", guide.target, (m, k), "rows × k")
        rules = k if guide.cover is None else guide.cover.shape[-1]
        _check_array("The rules' cover", guide.cover, (m, rules), "rows × rules")
        _check_array("cost", guide.cost, (k, rules), "k × rules")
    elif method in GUIDED_METHODS:
        raise InputError(f"The method '{method}' needs rules or a target.")


def _check_array(name: str, array: np.ndarray | None, shape: tuple[int, int], meaning: str) -> None:
    if array is None:
        return
    if array.shape != shape:
        found = " × ".join(map(str, array.shape))
        raise InputError(f"{name} is {found}, but must be {shape[0]} × {shape[1]} ({meaning}).")
    if array.dtype != np.bool_ and (bad := ~((array >= 0) & (array < 1e100))).any():
        row, column = np.argwhere(bad)[0]
        raise InputError(
            f"{name} holds {array[row, column]:g} at row {row}, column {column} (from 0); "
            "its values must lie between 0 and 1e100."
        )


def resolve(
    options: SolverOptions, data: Data, k: int, guide: Guide | None
) -> tuple[SolverOptions, list[str]]:
    """The options that will be used, but for λ, and a warning for each given one that cannot be."""
    method, optimizer, init = options.method, options.optimizer, options.init
    warnings = []
    if optimizer != "auto" and method not in ("plain", *PENALISED_METHODS):
        warnings.append(f"The method '{method}' has its own optimizer, so '{optimizer}' was not used.")
        optimizer = "auto"
    if method not in PENALISED_METHODS and (options.lam or options.c):
        warnings.append(f"The method '{method}' has no penalty, so lambda and c were not used.")
    if guide is not None and guide.cost is not None and method not in ("ind", "comb"):
        warnings.append(f"Only 'ind' and 'comb' read a cost matrix, so '{method}' did not use it.")
    if init == "auto" or (init == "target" and guide is None):
        init = "nndsvd" if method == "plain" and optimizer in ("auto", "hals") else "random"
        if method in GUIDED_METHODS:
            init = "target"
    max_iter, tol = (
        (AUTO_MAX_ITER, _auto_tol(method, data, k)) if optimizer == "auto" else (PAPER_MAX_ITER, PAPER_TOL)
    )
    resolved = {
        "optimizer": optimizer,
        "init": init,
        "max_iter": options.max_iter or max_iter,
        "tol": tol if options.tol is None else options.tol,
        "sparseness": _sparseness(options, guide) if method == "sparse" else None,
    }
    return options.model_copy(update=resolved), warnings


def is_cheap(data: Data, k: int) -> bool:
    """Whether an iteration takes a few milliseconds at most."""
    return data.X.cost * k < 5e7


def _auto_tol(method: str, data: Data, k: int) -> float:
    """Plain NMF crosses long plateaus, so it is patient where iterations are cheap."""
    return 1e-5 if method == "plain" and is_cheap(data, k) else 1e-4


def _sparseness(options: SolverOptions, guide: Guide | None) -> float:
    if options.sparseness is not None:
        return options.sparseness
    if guide is None:
        raise InputError("The method 'sparse' needs a value for sparseness, or rules to take one from.")
    of_target = sparseness(guide.target)
    return 1.0 if of_target is None else of_target
