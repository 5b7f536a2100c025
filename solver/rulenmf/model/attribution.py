"""Rows as sparse mixtures of known profiles, and perhaps of a few new ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rulenmf.core import measures
from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.core.progress import OnProgress
from rulenmf.fitting import Fit, loss_of
from rulenmf.fitting.kernels.threads import own_threads
from rulenmf.fitting.terms import Terms
from rulenmf.model.base import FactorModel, Observations, Spec, Start
from rulenmf.model.mixture import Mixture
from rulenmf.model.sampling import draw
from rulenmf.references.cohort import ROUNDS, Cohort, least_squares
from rulenmf.references.new_factors import Misfit, learn_with_new, refit_new
from rulenmf.references.noise import DenseRows, Noise
from rulenmf.references.prior import CohortPrior

AMOUNTS = "amounts", "amounts_low", "amounts_high"
DRAWS = 300
FEW_COHORT_ROWS, MANY_COHORT_ROWS, COHORT_CELLS = 100, 2_000, 1_000_000
BLOCK_WORK = 300_000  # rows × columns × k of a block: well under a second between checks for a cancel
MAX_BLOCK_ROWS = 64


class KnownProfiles(NamedTuple):
    """The term on G that holds its first columns to these profiles."""

    G: Floats

    @property
    def pinned(self) -> Sequence[int]:
        return range(self.G.shape[1])

    def impose(self, G: NDArray[Any]) -> None:
        own = G[:, : self.G.shape[1]]
        own[:] = self.G * (own.sum(axis=0) / np.maximum(self.G.sum(axis=0), 1e-300))

    def on_columns(self, columns: Indices, weights: Floats) -> "KnownProfiles":
        return KnownProfiles(self.G[columns] * weights[:, None])


@dataclass(frozen=True, eq=False)
class Attribution(FactorModel):
    """G begins with the profiles of the spec's one term, as given. The loss says if X holds counts."""

    noise: Noise
    prior: CohortPrior
    draws: int = DRAWS

    @classmethod
    def learn(cls, spec: Spec, X: Matrix, new: int | Literal["auto"]) -> tuple[Self, Misfit]:
        """From a sample of the rows. A new profile is scaled to the known ones' mean total."""
        (term,), seed = spec.terms, spec.solver.seed
        assert isinstance(term, KnownProfiles)
        with own_threads():
            (cohort, _), misfit = learn_with_new(
                _cohort_rows(X, seed), _normalised(term.G), new, spec.solver.loss_traits.count_like, seed
            )
        G = np.hstack([term.G, cohort.profiles[term.G.shape[1] :].T * term.G.sum(axis=0).mean()])
        return cls(replace(spec, k=G.shape[1]), G, cohort.noise, cohort.prior), misfit

    @classmethod
    def fit(
        cls, spec: Spec, data: Observations, start: Start, on_progress: OnProgress | None
    ) -> tuple[Self, Fit]:
        model, _ = cls.learn(spec, data.X, len(spec.terms.free(spec.k)))
        return model, model.as_fit(data.X, model.place(data))

    def as_fit(self, X: Matrix, F: Floats) -> Fit:
        """Nothing is minimised, so the objective is just the squared error."""
        error, total = measures.squared_norms(X, F, self.G)
        missing = int(np.isnan(X if isinstance(X, np.ndarray) else X.data).sum())
        relative = 100 * float(np.sqrt(error / total)) if total else 0.0
        history = [(ROUNDS, error)]
        return Fit(F, self.G, error, relative, missing, ROUNDS, True, history, self.spec.solver, [error], [])

    def attribute(self, X: Matrix) -> dict[str, Floats]:
        """The arrays `amounts`, `amounts_low`, `amounts_high` and `row_fit`. Missing cells are not fitted."""
        cohort, parts = self._cohort, []
        with own_threads():
            for block in self._blocks(X):
                rows = DenseRows.of(X[block], self.used)
                found = cohort.attribute(rows, self.spec.solver.seed, self.draws)
                fitted = found.amounts @ cohort.profiles * rows.observed
                parts.append((*found, _row_cosines(rows.values, fitted)))
        return dict(zip((*AMOUNTS, "row_fit"), map(np.concatenate, zip(*parts, strict=True)), strict=True))

    def loadings(self, amounts: Floats) -> Floats:
        """F, for which F Gᵀ has these amounts."""
        return np.asarray(amounts / np.maximum(self.G.sum(axis=0), 1e-300))

    def place(self, data: Observations, *, rough: bool = False) -> Floats:
        """Roughly means by weighted least squares, without the prior."""
        if not rough:
            return self.loadings(self.attribute(data.X)["amounts"])
        profiles, blocks = _normalised(self.G), measures.row_blocks(data.X.shape)
        parts = [
            least_squares(DenseRows.of(data.X[block], self.used), profiles, self.noise) for block in blocks
        ]
        return self.loadings(np.concatenate(parts))

    def profiles(self, X: Matrix, F: Floats) -> Floats:
        return loss_of(self.spec.solver).refit_G(X, F)

    def refit(self, data: Observations, seed: int, on_progress: OnProgress | None = None) -> Self:
        """Only new profiles can change."""
        n_known, seed = len(self.spec.terms.pinned), seed % 2**32
        if n_known == self.spec.k or not (data.X > 0).sum():
            return self
        with own_threads():
            cohort = refit_new(_cohort_rows(data.X, seed), self._cohort, n_known, seed)
        G = np.hstack([self.G[:, :n_known], (cohort.profiles.T * self.G.sum(axis=0))[:, n_known:]])
        return replace(self, G=G, noise=cohort.noise, prior=cohort.prior)

    def state(self) -> dict[str, Any]:
        learned = {
            part: {name: np.asarray(value).tolist() for name, value in vars(getattr(self, part)).items()}
            for part in ("noise", "prior")
        }
        return super().state() | learned | {"known": len(self.spec.terms.pinned), "draws": self.draws}

    @classmethod
    def restored(cls, state: Mapping[str, Any], arrays: Mapping[str, Floats], weights: Floats | None) -> Self:
        def fields(part: str) -> dict[str, Any]:
            return {
                name: np.array(one) if isinstance(one, list) else one for name, one in state[part].items()
            }

        bare = Mixture.restored(state, arrays, weights)
        spec = replace(bare.spec, kind=cls, terms=Terms([KnownProfiles(bare.G[:, : state["known"]])]))
        return cls(spec, bare.G, Noise(**fields("noise")), CohortPrior(**fields("prior")), state["draws"])

    @property
    def _cohort(self) -> Cohort:
        return Cohort(_normalised(self.G), self.noise, self.prior)

    def _blocks(self, X: Matrix) -> list[slice]:
        rows = int(np.clip(BLOCK_WORK * DRAWS / self.draws / self.G.size, 1, MAX_BLOCK_ROWS))
        return measures.row_blocks(X.shape, rows * X.shape[1])


def _normalised(G: Floats) -> Floats:
    """k × n, each row summing to 1."""
    rows = np.ascontiguousarray(G.T)
    return np.asarray(rows / np.maximum(rows.sum(axis=1, keepdims=True), 1e-300))


def _cohort_rows(X: Matrix, seed: int) -> DenseRows:
    filled = np.flatnonzero((X > 0).sum(axis=1))
    most = int(np.clip(COHORT_CELLS / X.shape[1], FEW_COHORT_ROWS, MANY_COHORT_ROWS))
    return DenseRows.of(X[filled[draw(len(filled), most, seed)]])


def _row_cosines(A: Floats, B: Floats) -> Floats:
    """Rows × 1; 0 for an empty row."""
    lengths = np.linalg.norm(A, axis=1) * np.linalg.norm(B, axis=1)
    return np.asarray((np.vecdot(A, B) / np.maximum(lengths, 1e-300)).clip(0, 1)[:, None])
