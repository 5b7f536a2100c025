"""`RuleNMF`, the scikit-learn face of the library."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import _check_feature_names_in, check_is_fitted

from rulenmf.core.arrays import Floats, Mask
from rulenmf.core.measures import membership, shares
from rulenmf.errors import InputError
from rulenmf.estimator import arguments
from rulenmf.estimator.following import FollowUps
from rulenmf.estimator.old_pickles import add_new_fields
from rulenmf.fitting import Guide
from rulenmf.limits import DEFAULT_LIMITS, Limits
from rulenmf.model import FactorModel, restore
from rulenmf.model.attribution import AMOUNTS
from rulenmf.model.batch_effects import BatchEffects
from rulenmf.options import Grouping, KOption, LossName, MatrixOptions, Method, Optimizer, SolverOptions
from rulenmf.pipeline import user_arrays
from rulenmf.pipeline.analysis import run, to_analysis
from rulenmf.pipeline.frozen import FrozenFit
from rulenmf.pipeline.new_rows import NewRows
from rulenmf.pipeline.recording import record_in_memory
from rulenmf.pipeline.transform import guide_for, place
from rulenmf.results.result_builder import ResultBuilder
from rulenmf.rules.grouping import target_of

_SOLVER, _MATRIX = SolverOptions(), MatrixOptions()


@dataclass(repr=False, eq=False)
class RuleNMF(FollowUps, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """X ≈ F Gᵀ with F and G non-negative, and each factor described by rules.

    Parameters
    ----------
    n_components : int, "auto", dict or None
        Factors: a number, "auto" to choose it from the data, or a number per label. None takes it from
        `groups`, `target`, the starts or the rules' own factors, and is 2 otherwise.
    rules : see `fit`
        Rules to use when `fit` is given none, as in a Pipeline or a grid search.
    method : str
        "auto" fits the factors and then learns their rules. It stands for "dir" if there are rules, a target
        or starts, or if a parameter from `optimizer` to `init` is changed.
    loss, structure, weighting, informative_columns, optimizer, grouping, lam, c, target_correspondence,
    margin, sparseness, init, max_iter, tol, restarts
        As a job's `solver` options; `lam` is `lambda`. With neither `lam` nor `c`, the weight is automatic.
    random_state : int, RandomState or None
        The solver's seed. None draws one.
    exclude, logarithms, negatives, scale
        As a job's `matrix` options.
    label_column : str or None
        The true classes, for scoring labelled rules. It is kept out of X.
    unit_column : str or None
        Whose sample each row is, so that tests count each person or animal once. It is kept out of X.
    detect_units : bool
        With no `unit_column`, use a covariate that plainly names units.
    adjust, ignore : lists of str
        Covariates that tests and associations allow for, and those that no learned rule or association reads.
    reference, gene_sets, symbols : see `fit`
        To use when `fit` is given none.
    fixed : bool
        Whether the reference's profiles are the factors. Otherwise they only name them.
    new_factors : int or "auto"
        With `fixed`: how many profiles to find beyond the reference's.
    batch_column : str or None
        Each row's batch. The fit and the tests allow for it, and `transform` reads it too.
    layer, feature_type, rank, keep
        How to read an AnnData, as for an h5ad file. `layer` is "raw" or one of its layers; None is X.
    evidence : bool
        Also find `evidence`, `plain_representation_error` and the verdicts, at the cost of further fits.
        The method auto gives verdicts either way.
    limits : Limits or None
        In place of the default limits on size and memory.

    Attributes
    ----------
    F_, shares_ : (m, k), G_, marker_scores_ : (n, k), components_ : (k, n)
    membership_, target_ : (m, k) Boolean; `target_` is None without rules
    groups_ : (r,) each rule's factor, or -1; None if no rules were grouped
    metrics_ : dict; factors_, rules_, associations_, choices_, k_curve_ : lists of dicts; warnings_ : list
        As in a job's result.
    amounts_, amounts_low_, amounts_high_ : (m, k), row_fit_ : (m,); None without `fixed`
    solver_ : SolverOptions, with every default resolved
    history_ : list of (iteration, objective)
    columns_ : the n columns of X, in the order of G's rows
    column_weights_ : (n,) or (n, k), by which the method auto places rows; None for the other methods
    batches_ : list of dicts, as in a job's result; batch_effects_ : (n, batches), or None without batches
    n_components_, n_iter_, n_features_in_, feature_names_in_
    """

    n_components: KOption | None = None
    _: KW_ONLY
    rules: Any = None
    method: Method = _SOLVER.method
    loss: LossName = _SOLVER.loss
    structure: str = _SOLVER.structure
    weighting: str = _SOLVER.weighting
    informative_columns: int | None = _SOLVER.informative_columns
    optimizer: Optimizer = _SOLVER.optimizer
    grouping: Grouping = _SOLVER.grouping
    lam: float | None = _SOLVER.lam
    c: float | None = _SOLVER.c
    target_correspondence: float = _SOLVER.target_correspondence
    margin: float = _SOLVER.margin
    sparseness: float | None = _SOLVER.sparseness
    init: str = _SOLVER.init
    max_iter: int | None = _SOLVER.max_iter
    tol: float | None = _SOLVER.tol
    restarts: int | None = _SOLVER.restarts
    random_state: int | np.random.RandomState | None = _SOLVER.seed
    exclude: Sequence[str] = tuple(_MATRIX.exclude)
    logarithms: str = _MATRIX.logarithms
    negatives: str = _MATRIX.negatives
    scale: str = _MATRIX.scale
    label_column: str | None = None
    unit_column: str | None = None
    batch_column: str | None = None
    detect_units: bool = True
    adjust: Sequence[str] = ()
    ignore: Sequence[str] = ()
    reference: Any = None
    fixed: bool = False
    new_factors: int | str = 0
    gene_sets: Any = None
    symbols: Any = None
    layer: str | None = None
    feature_type: str | None = None
    rank: str | None = None
    keep: Sequence[str] | None = None
    evidence: bool = False
    limits: Limits | None = None

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        rules: Any = None,
        groups: Any = None,
        target: Any = None,
        cost: Any = None,
        F_init: Any = None,
        G_init: Any = None,
        others: Any = (),
        reference: Any = None,
        gene_sets: Any = None,
        symbols: Any = None,
    ) -> Self:
        """Fit F and G.

        X : (m, n) array, sparse matrix, DataFrame or AnnData. NaN is a missing cell. Text columns, and an
            AnnData's `obs`, are covariates: rules can read them, but they stay out of the matrix.
        y : (m,) the target of supervised or subgroup mining that names none; otherwise not used.
        rules : a list of rules, {"mine": …} or {"labels": …} as in HTTP; a Boolean (m, r) matrix; or the path
            of a rules file. With none, and no `target`, a guided method mines descriptive rules.
        groups : (r,) each rule's factor, in place of `grouping`.
        target : (m, k) of 0 and 1, or (m,) each row's cluster (-1 for none).
        cost : (k, r) the matrix A of ind and comb.
        F_init, G_init : (m, k) and (n, k) starts.
        others : further tables that rules may read: one, a list, or a dict by name.
        reference : known profiles, as a DataFrame, an AnnData or a path. Features are matched by name.
        gene_sets : the path of a GMT file, a dict of lists, or a DataFrame of sets and genes.
        symbols : a DataFrame, a dict or a path that pairs ids with symbols.

        Where `rules`, `groups`, `target`, `cost` or a start has labels, they are matched to the table's.
        """
        given = {"groups": groups, "target": target, "cost": cost, "F_init": F_init, "G_init": G_init}
        own = {"rules": rules, "reference": reference, "gene_sets": gene_sets, "symbols": symbols}
        params = self._params | {name: value for name, value in own.items() if value is not None}
        table, named = arguments.read_rows(X, params, self._limits)
        problem = arguments.to_problem(params, table, y, others, given, self._limits)
        self._account = run(problem, evaluate=self.evidence)
        solution = self._account.solution
        model, fit, _ = solution.fitted

        self.F_, self.G_, self.components_ = fit.F, fit.G, fit.G.T
        self.amounts_, self.amounts_low_, self.amounts_high_ = map(solution.attribution.get, AMOUNTS)
        self.row_fit_ = solution.attribution["row_fit"][:, 0] if solution.attribution else None
        self.groups_, self.target_ = solution.groups, solution.target
        self.solver_, self.history_, self.n_iter_ = fit.options, fit.history, fit.iterations
        self.n_components_, self.columns_ = fit.F.shape[1], problem.preparation.columns
        effects = self._account.effects
        self.batch_effects_ = effects and effects.multipliers.T
        self._batch_state = effects and effects.state()
        self.column_weights_ = model.spec.weights
        self.choices_ = [choice.model_dump() for choice in solution.choices]
        self.k_curve_ = [point.model_dump() for point in solution.k_curve]
        self._preparation, self._names_in = problem.preparation, problem.table.columns
        self._model_state, self._placing = model.state(), model.spec.solver
        self.n_features_in_ = len(self._names_in)
        self.__dict__.pop("feature_names_in_", None)
        if named:
            self.feature_names_in_ = np.array(self._names_in, dtype=object)
        self._record = record_in_memory(problem, fit.F, fit.G)
        self._analysis = None
        if arguments.is_anndata(X):
            whole = to_analysis(problem, self._account)
            # Those values are the user's data, which a pickle must not hold.
            self._analysis = replace(
                whole,
                result=whole.result.model_copy(update={"variable_sample": None, "record": self._record}),
            )
        if not fit.converged:
            message = f"The fit reached max_iter ({fit.iterations:,}) before it converged."
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Floats:
        """Fit, with the arguments of `fit`, and return F."""
        return self.fit(X, y, **fit_params).F_.copy()

    def transform(self, X: Any, *, rules: Any = None, target: Any = None, others: Any = ()) -> Floats:
        """F for new rows, with G fixed. Named columns are matched by name, and the fit's rules are applied.

        Where those cannot be, give the new rows' Boolean `rules` matrix, or their `target`. Absent columns
        and unusual rows raise a UserWarning; `place` says more of them.
        """
        rows = self._new_rows(X, others)
        if rules is None and target is None:
            placed = place(rows, *guide_for(rows))
        else:
            placed = place(rows, Guide(self._given_target(rules, target, rows.table.n_rows)))
        for warning in placed.warnings[len(rows.table.warnings) :]:
            warnings.warn(warning, UserWarning, stacklevel=2)
        return placed.F

    def _new_rows(self, X: Any, others: Any) -> NewRows:
        check_is_fitted(self)
        table, named = arguments.read_rows(X, self._params, self._limits)
        if not (named and hasattr(self, "feature_names_in_")):
            table = arguments.by_position(table, self._names_in, type(self).__name__)
        return NewRows(self._frozen, table, arguments.other_tables(others, self._limits), self._limits)

    def _given_target(self, rules: Any, target: Any, n_rows: int) -> Mask:
        if target is not None:
            return user_arrays.target_matrix(user_arrays.as_target(target, n_rows), self.n_components_)
        if self.groups_ is None:
            raise InputError.at(
                "rules", "the fit grouped no rules into factors. Give the new rows' `target`."
            )
        cover = user_arrays.as_mask("rules", rules, n_rows)
        user_arrays.check_shape("rules", cover, (n_rows, len(self.groups_)), "rows × the fit's rules")
        return target_of(cover, self.groups_, self.n_components_)

    def annotate(self, adata: Any, key: str = "rulenmf") -> None:
        """Write the result into the AnnData that was fitted, or into another with some of its names.

        F goes to `obsm["X_<key>"]` and the shares to `obsm["<key>_shares"]`, G to `varm["<key>_G"]`, and the
        tables of factors, markers and rules to `uns[key]`. Names that the fit did not have get NaN.
        """
        from rulenmf.results.export import annotate

        check_is_fitted(self)
        if (analysis := getattr(self, "_analysis", None)) is None:
            raise InputError("The result can be written into an AnnData only after a fit on an AnnData.")
        annotate(adata, analysis, key)

    def inverse_transform(self, X: Any) -> Floats:
        """The rows that these loadings stand for, over `columns_`, with any scaling and shift undone."""
        check_is_fitted(self)
        F = check_array(X)
        user_arrays.check_shape("X", F, (len(F), self.n_components_), "rows × factors")
        return self._preparation.undo(F @ self.components_)

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[np.object_]:
        """`factor_0`, `factor_1`, …"""
        check_is_fitted(self)
        _check_feature_names_in(self, input_features, generate_names=False)
        return np.array([f"factor_{at}" for at in range(self.n_components_)], dtype=object)

    @property
    def metrics_(self) -> dict[str, Any]:
        """The figures of the whole fit, as in a job's result."""
        return self._fitted_account.metrics.model_dump()

    @property
    def factors_(self) -> list[dict[str, Any]]:
        """Each factor's description, markers and measures, as in a job's result."""
        return [factor.model_dump() for factor in self._fitted_account.factors]

    @property
    def rules_(self) -> list[dict[str, Any]]:
        """Each rule, with the number of rows that it covers and its factor."""
        return [rule.model_dump() for rule in self._fitted_account.rules]

    @property
    def associations_(self) -> list[dict[str, Any]]:
        """Every factor against every usable covariate, as in a job's result."""
        return [each.model_dump() for each in self._fitted_account.associations]

    @property
    def batches_(self) -> list[dict[str, Any]]:
        """Each batch's size, effect and factors; empty without a `batch_column`."""
        return [batch.model_dump() for batch in self._fitted_account.batches]

    @property
    def warnings_(self) -> list[str]:
        """What a job would warn of. They are not raised as Python warnings."""
        return list(self._fitted_account.warnings)

    @property
    def marker_scores_(self) -> Floats | None:
        """(n, k): how far each column marks each factor. None in a pickle from before 0.3.0."""
        return getattr(self._fitted_account, "marker_scores", None)

    @property
    def membership_(self) -> Mask:
        """(m, k): whether a row loads on a factor at least half as much as on any other."""
        check_is_fitted(self)
        return membership(self.F_)

    @property
    def shares_(self) -> Floats:
        """(m, k): the part of each row's total that each factor supplies."""
        check_is_fitted(self)
        return shares(self.F_, self.G_)

    @property
    def _model(self) -> FactorModel:
        """Rebuilt from plain values, so that a pickle names no class of the model. Older ones lack some."""
        state, weights = (getattr(self, name, None) for name in ("_model_state", "column_weights_"))
        return restore(state, {"G": self.G_}, self._placing, weights)

    @property
    def _frozen(self) -> FrozenFit:
        parts, batches = self._fitted_account, getattr(self, "_batch_state", None)
        return FrozenFit(
            self._model,
            self._preparation,
            self.solver_,
            parts.factors,
            parts.rules,
            parts.metrics.representation_error,
            parts.associations,
            parts.design,
            parts.training_fit,
            parts.origin,
            getattr(self, "_record", None),
            batches and BatchEffects.restored(batches, np.asarray(self.batch_effects_).T),
        )

    @property
    def _fitted_account(self) -> ResultBuilder:
        check_is_fitted(self)
        return self._account

    @property
    def _params(self) -> dict[str, Any]:
        """As `get_params`, whose look at the signature takes a fair part of a small fit's time."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def _limits(self) -> Limits:
        return self.limits or DEFAULT_LIMITS

    def __setstate__(self, state: dict[str, Any]) -> None:
        add_new_fields(state)
        super().__setstate__(state)  # a parameter that the pickle lacks is read from the class

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = self.negatives == "refuse"
        return tags
