"""A fit's inputs, checked, and its options with the defaults filled in."""

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.core.measures import sparseness
from rulenmf.errors import InputError
from rulenmf.fitting.data import ScaledMatrix
from rulenmf.fitting.interface import Guide
from rulenmf.options import SolverOptions

PAPER_MAX_ITER, PAPER_TOL = 50_000, 1e-8
AUTO_MAX_ITER = 5_000


def check_inputs(
    data: ScaledMatrix,
    k: int,
    options: SolverOptions,
    guide: Guide | None,
    F: Floats | None,
    G: Floats | None,
) -> None:
    """Raise InputError unless X can be fitted, and the guide and the starts F and G have the right shapes."""
    m, n = data.shape
    if not 1e-100 < data.norm < 1e100:
        raise InputError(
            f"The values of the matrix are all zeros, or too small or too large to compute with (its norm is "
            f"{data.norm:.3g}). Unless they are all zeros, scale its columns with scale: 'max'.",
            code="matrix_out_of_range",
        )
    _check_array("F_init", F, (m, k), "rows × k")
    _check_array("G_init", G, (n, k), "columns × k")
    if guide is not None:
        _check_array("target", guide.target, (m, k), "rows × k")
        rules = k if guide.cover is None else guide.cover.shape[-1]
        _check_array("rules", guide.cover, (m, rules), "rows × rules")
        _check_array("cost", guide.cost, (k, rules), "k × rules")
    elif options.traits.guided:
        raise InputError(f"The method '{options.method}' needs rules or a target.", field="rules")


def _check_array(field: str, array: np.ndarray | None, shape: tuple[int, int], meaning: str) -> None:
    if array is not None and array.shape != shape:
        message = f"is {' × '.join(map(str, array.shape))}, but must be {shape[0]} × {shape[1]} ({meaning})."
        raise InputError(f"{field} {message}", field=field, code="wrong_shape")
    if array is not None and array.dtype != np.bool_ and (bad := ~((array >= 0) & (array < 1e100))).any():
        row, column = np.argwhere(bad)[0]
        message = f"{field} holds {array[row, column]:g} at row {row}, column {column} (counting from 0)."
        raise InputError(f"{message} Its values must lie between 0 and 1e100.", field=field)


def resolve(
    options: SolverOptions, data: ScaledMatrix, k: int, guide: Guide | None
) -> tuple[SolverOptions, list[str]]:
    """The options that will be used, but for λ, and a warning for each given one that cannot be."""
    method, traits, optimizer, init = options.method, options.traits, options.optimizer, options.init
    warnings = []
    if optimizer != "auto" and traits.constraint:
        warnings.append(f"The method '{method}' has its own optimizer, so '{optimizer}' was not used.")
        optimizer = "auto"
    if not traits.penalised and (options.lam or options.c):
        warnings.append(f"The method '{method}' gives no weight to rules, so lambda and c were not used.")
    if guide is not None and guide.cost is not None and not traits.reads_cost:
        warnings.append(f"The method '{method}' does not use a cost matrix, so yours was ignored.")
    if init == "auto" or (init == "target" and guide is None):
        by_svd = traits.plain and optimizer in ("auto", "hals")
        init = "target" if traits.guided else "nndsvd" if by_svd else "random"
    # Plain NMF crosses long plateaus, so it is patient where iterations are cheap.
    auto_tol = 1e-5 if traits.plain and is_cheap(data, k) else 1e-4
    max_iter, tol = (AUTO_MAX_ITER, auto_tol) if optimizer == "auto" else (PAPER_MAX_ITER, PAPER_TOL)
    resolved = {
        "loss": options.loss_name,
        "optimizer": optimizer,
        "init": init,
        "restarts": options.restarts or 1,
        "max_iter": options.max_iter or max_iter,
        "tol": tol if options.tol is None else options.tol,
        "sparseness": _sparseness(options, guide) if traits.constraint == "sparseness" else None,
    }
    return options.model_copy(update=resolved), warnings


def is_cheap(data: ScaledMatrix, k: int) -> bool:
    """Whether an iteration takes a few milliseconds at most."""
    return data.X.cost * k < 5e7


def _sparseness(options: SolverOptions, guide: Guide | None) -> float:
    if options.sparseness is not None:
        return options.sparseness
    if guide is None:
        message = f"The method '{options.method}' needs a value for sparseness, or rules to take one from."
        raise InputError(message, field="solver.sparseness")
    of_target = sparseness(guide.target)
    return 1.0 if of_target is None else of_target
