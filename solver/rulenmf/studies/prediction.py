"""The paper's use case: whether a tree ensemble predicts labels better from the factors than from X.

Preparation, mining, grouping and the fit all see a fold's training rows only.
"""

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import average_precision_score

from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.fitting import Guide
from rulenmf.model import Observations
from rulenmf.options import StudyOptions
from rulenmf.pipeline.batch_correction import corrected, corrected_like
from rulenmf.pipeline.problem import Problem, on_rows
from rulenmf.pipeline.solution import fit_factors
from rulenmf.results.result_builder import Solution
from rulenmf.rules import resolve_rules
from rulenmf.rules.grouping import target_of
from rulenmf.studies.labels import Labels, read_labels

TREES = 100
TREES_AT_A_TIME = 20  # A tree keeps a value for every node and label, so the forest is never held whole.
MAX_ROWS_IN_A_TREE = 10_000

Scores = dict[str, float | None]


def cross_validate(
    problem: Problem, study: StudyOptions, on_progress: OnProgress | None
) -> tuple[Scores, Scores]:
    """Each label's AUPRC from the factors, and from X. Every method gets the same folds at the same seed."""
    labels, seed = read_labels(study, problem.scope, problem.limits), problem.task.solver.seed
    fold_of = np.random.default_rng(seed).permutation(problem.table.n_rows) % study.folds
    from_factors, from_columns = np.zeros((2, *labels.present.shape))
    for fold in range(study.folds):
        train, test = np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)
        training = on_rows(problem, train)
        X = training.preparation.apply(problem.table, problem.limits)
        F = _embed(problem, X, training, on_progress)
        from_factors[test] = _predict(F, labels, train, test, seed, on_progress)
        from_columns[test] = _predict(X, labels, train, test, seed, on_progress)
    return _auprc(from_factors, labels), _auprc(from_columns, labels)


def _embed(problem: Problem, X: Matrix, training: Problem, on_progress: OnProgress | None) -> Floats:
    """Training rows are projected just as test rows are, so that the trees meet the same kind of features."""
    training = corrected(training, on_progress)
    solution = fit_factors(training, on_progress)
    X = corrected_like(training, solution.fitted.model, X, problem.scope)
    target = _target_of_all_rows(problem, solution) if solution.fit.options.traits.guided else None
    return solution.fitted.model.place(Observations(X, guide=None if target is None else Guide(target)))


def _target_of_all_rows(problem: Problem, solution: Solution) -> Mask | None:
    if solution.rules is None or solution.groups is None:
        return problem.own_target
    rules = problem.rules or resolve_rules(solution.rules.specs, problem.scope, problem.limits)
    return target_of(rules.cover, solution.groups, problem.k)


def _predict(
    features: Matrix, labels: Labels, train: Indices, test: Indices, seed: int, on_progress: OnProgress | None
) -> Floats:
    """Trees that split on the variance of all labels at once, as predictive clustering trees do."""
    present, known = labels.present[train], labels.known[train]
    outcomes = np.where(known, present, present.sum(axis=0) / np.maximum(known.sum(axis=0), 1))
    seen, unseen = _for_trees(features, train), _for_trees(features, test)
    seeds = np.random.default_rng(seed).integers(2**32, size=TREES // TREES_AT_A_TIME)
    total = np.zeros((len(test), len(labels.names)))
    for one in seeds:
        if on_progress:
            on_progress(Progress("prediction"))
        forest = RandomForestRegressor(
            TREES_AT_A_TIME,
            max_features="sqrt",
            min_samples_leaf=2,
            max_samples=min(len(train), MAX_ROWS_IN_A_TREE),
            random_state=int(one),
        )
        forest.fit(seen, outcomes[:, 0] if outcomes.shape[1] == 1 else outcomes)
        total += forest.predict(unseen).reshape(total.shape)
    return total / len(seeds)


def _for_trees(features: Matrix, rows: Indices) -> Matrix:
    """scikit-learn's trees work in float32, and take a sparse matrix only with 32-bit indices and no gaps."""
    cells = features if isinstance(features, np.ndarray) else features.data
    part = features[rows] * (2.0**20 / (np.nanmax(cells, initial=0) or 1))
    if not isinstance(part, np.ndarray):
        part.data = np.nan_to_num(part.data)
        part.indices, part.indptr = part.indices.astype(np.int32), part.indptr.astype(np.int32)
    return part.astype(np.float32)


def _auprc(scores: Floats, labels: Labels) -> Scores:
    by_label: Scores = {}
    for name, score, present, known in zip(
        labels.names, scores.T, labels.present.T, labels.known.T, strict=True
    ):
        varies = present[known].any() and not present[known].all()
        by_label[name] = float(average_precision_score(present[known], score[known])) if varies else None
    return by_label
