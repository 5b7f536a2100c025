"""Evidence: whether rows that were held out, and told nothing of the rules, load as the rules say."""

from dataclasses import replace

import numpy as np

from rulenmf.core import checkpoints
from rulenmf.core.arrays import Floats, Indices, Mask, Matrix
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.fitting import loss_of
from rulenmf.model import FactorModel, Mixture, Observations, plain
from rulenmf.results.measures import Evidence

FOLDS = 5
MIN_ROWS = 2 * FOLDS
MAX_ROWS = 5_000
RARE_ROWS = 50  # A subsample keeps this many rows on each side of every target column, if it has them.


@checkpoints.checkpointed(checkpoints.fields(Evidence))
def held_out_auc(
    model: FactorModel, X: Matrix, F: Floats, target: Mask | None, on_progress: OnProgress | None = None
) -> Evidence:
    """For each fold, refit G on the other rows with their F fixed, and place the fold by the loss alone."""
    if target is None or not target.any() or len(F) < MIN_ROWS:
        return Evidence.undefined(F.shape[1])
    spec, rng = model.spec, np.random.default_rng(model.spec.solver.seed)
    bare = Mixture(replace(spec, kind=Mixture, solver=plain(spec.solver), weights=None), model.G)
    if len(F) > MAX_ROWS:
        rows = _sample_rows(target, rng)
        X, F, target = X[rows], F[rows], target[rows]
    if X.shape[1] > (most := spec.effort.evidence_columns):
        columns = loss_of(spec.solver).leading_columns(X, most)
        X, bare = X[:, columns], bare.on_columns(np.isin(np.arange(len(bare.G)), columns))
    fold_of = rng.permutation(len(F)) % FOLDS
    loadings = np.zeros_like(F)
    for fold in range(FOLDS):
        if on_progress:
            on_progress(Progress("evidence", fold))
        held, kept = np.flatnonzero(fold_of == fold), np.flatnonzero(fold_of != fold)
        again = replace(bare, G=bare.spec.terms.impose(bare.profiles(X[kept], F[kept])))
        loadings[held] = again.place(Observations(X[held]), rough=spec.effort.rough)
    largest = loadings.max(axis=1, keepdims=True)
    return roc_auc(loadings / np.where(largest > 0, largest, 1), target)


def _sample_rows(target: Mask, rng: np.random.Generator) -> Indices:
    order = rng.permutation(len(target))
    rare = [order[side][:RARE_ROWS] for column in target[order].T for side in (column, ~column)]
    return np.unique(np.concatenate([order[:MAX_ROWS], *rare]))


def roc_auc(scores: Floats, target: Mask) -> Evidence:
    """Column by column, ties counting half. The standard error is Mann and Whitney's, under chance."""
    inside = np.count_nonzero(target, axis=0)
    pairs = np.where((inside > 0) & (inside < len(target)), inside * (len(target) - inside), np.nan)
    wins = np.zeros(len(pairs))
    for factor, (score, marked) in enumerate(zip(scores.T, target.T, strict=True)):
        outside = np.sort(score[~marked])
        wins[factor] = sum(outside.searchsorted(score[marked], side).sum() for side in ("left", "right")) / 2
    return Evidence(wins / pairs, np.sqrt((len(target) + 1) / (12 * pairs)))
