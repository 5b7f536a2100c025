"""What is kept of a finished fit, to apply it to other rows or to compare it with another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rulenmf.core.arrays import Floats
from rulenmf.model import FactorModel, restore
from rulenmf.model.batch_effects import BatchEffects
from rulenmf.model.mixture import as_direct
from rulenmf.options import SolverOptions
from rulenmf.preprocessing import Preparation
from rulenmf.results.model import Association, DesignSummary, Factor, Result, Rule
from rulenmf.results.record import Record
from rulenmf.results.row_fit import TrainingFit


@dataclass(frozen=True, eq=False)
class FrozenFit:
    """A job's result or an estimator, from any release. It holds none of the fit's rows."""

    model: FactorModel
    preparation: Preparation
    solver: SolverOptions
    factors: Sequence[Factor]
    rules: Sequence[Rule]
    representation_error: float
    associations: Sequence[Association] = ()
    design: DesignSummary | None = None
    training_fit: TrainingFit | None = None
    origin: str | None = None
    record: Record | None = None
    effects: BatchEffects | None = None

    @classmethod
    def of(cls, result: Result, arrays: Mapping[str, Floats]) -> Self:
        """`arrays` are those that its model needs."""
        batches = (result.model or {}).get("batches")
        return cls(
            model_of(result, arrays),
            result.preparation,
            result.solver,
            result.factors,
            result.rules,
            result.metrics.representation_error,
            result.associations,
            result.design,
            result.training_fit,
            result.provenance.origin,
            result.record,
            BatchEffects.restored(batches, arrays["batch_effects"].T) if batches else None,
        )

    @property
    def k(self) -> int:
        return len(self.factors)

    @property
    def mean_shares(self) -> Floats:
        """By factor. Release 0.1.0 did not store them, and its factors count alike."""
        return np.array([1 / self.k if one.mean_share is None else one.mean_share for one in self.factors])


def model_of(result: Result, arrays: Mapping[str, Floats]) -> FactorModel:
    """The model of a result that any release stored."""
    named = result.column_weights
    weights = None if named is None else _in_order(named, result.preparation.columns)
    return restore(result.model, arrays, as_direct(result.solver, result.transform_lambda), weights)


def _in_order(weights: Mapping[str, Any], columns: list[str]) -> Floats:
    """n, or n × k. The result lists no column whose weights are all 0."""
    unused = np.zeros_like(next(iter(weights.values()), 0.0))
    return np.array([weights.get(name, unused) for name in columns], dtype=np.float64)
