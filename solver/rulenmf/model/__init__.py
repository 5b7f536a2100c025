"""The fitted model as a value: `Spec.fit` makes one from `Observations`, and it places or refits any rows."""

from collections.abc import Mapping
from typing import Any

from rulenmf.core.arrays import Floats
from rulenmf.model.attribution import Attribution
from rulenmf.model.base import Effort, FactorModel, Fitted, Observations, Spec
from rulenmf.model.groups import Groups
from rulenmf.model.mixture import Mixture, plain
from rulenmf.options import SolverOptions

__all__ = ["Effort", "FactorModel", "Fitted", "Groups", "Mixture", "Observations", "Spec", "plain", "restore"]

KINDS: dict[str, type[FactorModel]] = {"Mixture": Mixture, "Groups": Groups, "Attribution": Attribution}


def restore(
    state: dict[str, Any] | None, arrays: Mapping[str, Floats], solver: SolverOptions, weights: Floats | None
) -> FactorModel:
    """From a model's `state` and `arrays`. Releases before 0.3.0 stored no state: `solver` then tells all."""
    if state is None:
        in_groups = weights is not None and solver.structure == "groups"
        state = {"kind": "Groups" if in_groups else "Mixture", "solver": solver.model_dump()}
    return KINDS[state["kind"]].restored(state, arrays, weights)
