"""The types that every model shares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from rulenmf.core import checkpoints, measures
from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress, in_stage
from rulenmf.fitting import Fit, Guide
from rulenmf.fitting.terms import NO_TERMS, Terms
from rulenmf.model.sampling import SAMPLE_ROWS, draw, weighted
from rulenmf.options import SolverOptions


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of X (NaN for missing), with what is known of each. Rows of one person share a code in `units`."""

    X: Matrix
    units: Indices | None = None
    guide: Guide | None = None

    def take(self, rows: Indices) -> Self:
        units = None if self.units is None else self.units[rows]
        return replace(self, X=self.X[rows], units=units, guide=self.guide and self.guide.take(rows))


class Effort(NamedTuple):
    """The work that a model's tests get. A rough fit costs a test some power, but cannot make it pass."""

    restarts: int = 1
    max_iter: int = 30
    tol: float | None = None
    rough: bool = False  # whether rows are placed to three digits only
    evidence_columns: int = 5_000


class Start(NamedTuple):
    """The user's own start, in the units of X."""

    F: Floats | None = None
    G: Floats | None = None


NO_START, USUAL_EFFORT = Start(), Effort()


@dataclass(frozen=True, eq=False)
class Spec:
    """All that decides a fit but the rows."""

    kind: type["FactorModel"]
    k: int
    solver: SolverOptions  # the loss, the method of the descent, and when it stops
    weights: Floats | None = None  # n, or n × k; 0 for a column that the factors are not fitted on
    terms: Terms = NO_TERMS
    excess: float = 0.0  # the counts' overdispersion, under which deep rows count for less
    minimum_volume: bool = False
    start_rows: Indices | None = None  # those on which starts are compared; None for all
    effort: Effort = USUAL_EFFORT
    columns: Mask | None = None  # those that are fitted on, where the fit may have set a weight to 0
    consensus: bool = False  # whether the most typical of the good starts is kept, and not the best

    def fit(
        self, data: Observations, start: Start = NO_START, on_progress: OnProgress | None = None
    ) -> "Fitted":
        """G covers every column of X, whatever its weight. `on_progress` may raise, which cancels the fit."""
        model, fit = self.kind.fit(self, data, start, on_progress)
        if self.weights is None:
            return Fitted(model, fit)
        X, G, others = data.X, model.G, ~model.used
        if ((rest := weighted(X, others)) > 0).sum():
            G[others] = model.profiles(rest, fit.F)
        missing = np.count_nonzero(np.isnan(X if isinstance(X, np.ndarray) else X.data))
        error = measures.representation_error(X, fit.F, self.terms.impose(G))
        return Fitted(model, replace(fit, G=G, representation_error=error, missing_cells=int(missing)))

    def brief(self, seed: int) -> "Spec":
        """With the effort of a test, from a new start."""
        effort = {name: getattr(self.effort, name) for name in ("restarts", "max_iter", "tol")}
        change = effort | {"seed": seed, "optimizer": "auto", "init": "auto"}
        return replace(self, solver=self.solver.model_copy(update=change))


@dataclass(frozen=True, eq=False)
class FactorModel(ABC):
    """Fitted factors. G is n × k, in the units of X."""

    spec: Spec
    G: Floats

    @classmethod
    @abstractmethod
    def fit(
        cls, spec: Spec, data: Observations, start: Start, on_progress: OnProgress | None
    ) -> tuple[Self, Fit]:
        """On the columns that have a weight. The model's G is 0 for the others."""

    @abstractmethod
    def place(self, data: Observations, *, rough: bool = False) -> Floats:
        """F for these rows with G fixed, as the fit placed its own."""

    @abstractmethod
    def profiles(self, X: Matrix, F: Floats) -> Floats:
        """The rows of G that suit the columns of this X, with F fixed."""

    def scales(self, F: Floats) -> Floats:
        """By factor, what to move from F to G so that the factors are of one size."""
        return np.ones(self.spec.k)

    @property
    def used(self) -> Mask:
        """The columns that the factors were fitted on."""
        weights, n = self.spec.weights, len(self.G)
        if self.spec.columns is not None:
            return self.spec.columns
        return np.ones(n, np.bool_) if weights is None else np.asarray(weights.reshape(n, -1).any(axis=1))

    def with_spec(self, **changes: Any) -> Self:
        return replace(self, spec=replace(self.spec, **changes))

    def on_columns(self, kept: Mask) -> Self:
        """The model of an X that has only these columns."""
        weights, columns = (None if it is None else it[kept] for it in (self.spec.weights, self.spec.columns))
        terms = self.spec.terms.on_columns(kept.astype(np.float64))
        return replace(self, G=self.G[kept]).with_spec(weights=weights, columns=columns, terms=terms)

    def in_order(self, order: Indices) -> Self:
        weights = self.spec.weights
        weights = weights if weights is None or weights.ndim == 1 else weights[:, order]
        return replace(self, G=self.G[:, order]).with_spec(weights=weights)

    @checkpoints.checkpointed(checkpoints.ARRAY)
    def shares(self, X: Matrix, without: Sequence[int] | Indices = ()) -> Floats:
        """Rows × k, for a test: from the values alone, and not from the columns at `without`."""
        weights = np.ones(len(self.G)) if self.spec.weights is None else self.spec.weights.copy()
        weights[list(without)] = 0
        if not weights.any():
            return np.full((X.shape[0], self.spec.k), 1 / self.spec.k)
        F = self.with_spec(weights=weights).place(Observations(X), rough=self.spec.effort.rough)
        return measures.shares(F, self.G)

    def refit(self, data: Observations, seed: int, on_progress: OnProgress | None = None) -> Self:
        """Factors fitted afresh and briefly to these rows, in the order of the most similar of its own."""
        spec, seed = self.spec, seed % 2**32
        data = data.take(draw(data.X.shape[0], SAMPLE_ROWS, seed))
        own = replace(self, G=self.G * self.used[:, None])
        if not (data.X > 0).sum(axis=0)[self.used].any():
            return replace(self, G=np.ones_like(self.G))
        again, _ = self.fit(spec.brief(seed), data, NO_START, in_stage("testing", on_progress))
        if spec.solver.traits.guided:  # the rules fix the order
            return again
        order, free = np.arange(spec.k), spec.terms.free(spec.k)
        alike = measures.correlations(own.shares(data.X)[:, free], again.shares(data.X)[:, free])
        order[free] = free[linear_sum_assignment(-alike)[1]]
        return again.in_order(order)

    def state(self) -> dict[str, Any]:
        """As JSON, all that `restored` needs but the arrays and the weights."""
        spec = self.spec
        numbers = {"excess": spec.excess, "minimum_volume": spec.minimum_volume, "effort": list(spec.effort)}
        return {"kind": type(self).__name__, "solver": spec.solver.model_dump(mode="json")} | numbers

    @classmethod
    def restored(cls, state: Mapping[str, Any], arrays: Mapping[str, Floats], weights: Floats | None) -> Self:
        numbers = {name: state[name] for name in ("excess", "minimum_volume") if name in state}
        solver, effort = SolverOptions.model_validate(state["solver"]), Effort(*state.get("effort", ()))
        return cls(Spec(cls, arrays["G"].shape[1], solver, weights, effort=effort, **numbers), arrays["G"])


class Fitted(NamedTuple):
    """A model, with the F and the figures of its own rows."""

    model: FactorModel
    fit: Fit
    stability: Floats | None = None  # by factor; NaN where it cannot be measured

    def sorted_by_share(self) -> "Fitted":
        """With the factors on one scale and in order of their mean share. Pinned ones keep their places."""
        k, means = self.model.spec.k, measures.shares(self.fit.F, self.fit.G).mean(axis=0)
        order, free = np.arange(k), self.model.spec.terms.free(k)
        order[free] = free[np.argsort(-means[free], kind="stable")]
        F, model = self.fit.F.take(order, axis=1), self.model.in_order(order)
        model = replace(model, G=np.ascontiguousarray(model.G))
        scales = model.scales(F)
        F /= scales
        model = replace(model, G=model.G * scales)
        stability = None if self.stability is None else self.stability[order]
        return Fitted(model, replace(self.fit, F=F, G=model.G), stability)
