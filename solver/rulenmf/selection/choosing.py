"""The choices that come before the fit. Each follows the user's option, or else a sample of the rows."""

from collections.abc import Sequence

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.core.progress import OnProgress, checker
from rulenmf.fitting import factorize
from rulenmf.fitting.terms import Terms
from rulenmf.model import Effort, Groups, Mixture, Spec, groups, plain
from rulenmf.options import SolverOptions
from rulenmf.results.model import Choice, KScore
from rulenmf.selection import linear
from rulenmf.selection.columns import MAX_COLUMNS, informative_columns
from rulenmf.selection.kinds import Kind, is_smooth, kind_of
from rulenmf.selection.sample import sample_of
from rulenmf.selection.shape import Shape, even_noise
from rulenmf.selection.weights import count_noise, first_weights

FIRST_FIT_ITERATIONS, FIRST_FIT_TOL = 40, 1e-4
START_ROWS = 10_000  # The starts of a taller table are compared on this many of its rows.
TESTS = Effort(restarts=2, max_iter=100, tol=1e-4, rough=True, evidence_columns=1_000)
# Work is counted as cells × k and not as time, so that the result repeats.
STARTS_WORK, MIN_STARTS, MAX_STARTS = 2e7, 4, 50
SMALL_WORK, SMALL_TOL, SMALL_ITERATIONS = 1e6, 1e-7, 5_000


class Chooser:
    """`options` holds each choice as soon as it is made, and `choices` says why."""

    def __init__(
        self,
        X: Matrix,
        options: SolverOptions,
        units: Indices | None,
        on_progress: OnProgress | None,
        kind: Kind | None = None,
    ) -> None:
        self.options, self._check = options, checker("choosing", on_progress)
        self.choices: list[Choice] = []
        self._check()
        self._sample = sample = sample_of(X)
        self._n_columns, self.kind = X.shape[1], kind or kind_of(sample.cells)
        if options.loss == "auto":
            grouped = options.structure == "groups"
            reason = "Groups are found with the squared loss." if grouped else self.kind.reason
            self._make(Choice(option="loss", value="squared" if grouped else self.kind.loss, reason=reason))
        self.kind = self.kind._replace(loss=self.options.loss)

        self._check()
        kept = informative_columns(sample.cells, self.kind, options.informative_columns or MAX_COLUMNS)
        self.columns = sample.columns[kept]
        if options.informative_columns is None:
            reason = self._why_these_columns(X.shape[1])
            self._make(Choice(option="informative_columns", value=len(self.columns), reason=reason))
        self.cells = sample.cells[:, kept].toarray()
        units = sample.rows if units is None else units[sample.rows]
        self._shape = Shape(self.cells, units, self.kind.count_like, self._check)

    def _make(self, choice: Choice) -> None:
        self.options = self.options.model_copy(update={choice.option: choice.value})
        self.choices.append(choice)

    def _why_these_columns(self, n_columns: int) -> str:
        if len(self.columns) == n_columns:
            return "The factors were fitted on all columns."
        which = "vary most" if len(self.columns) == MAX_COLUMNS else "are neither empty nor negligible"
        return (
            f"The factors were fitted on the {len(self.columns):,} of {n_columns:,} columns that {which}. "
            "G still covers every column."
        )

    def structure(self, k: int | None) -> None:
        """Decide between a mixture and groups, at `k` if that is known."""
        if self.options.structure != "auto":
            return
        if self.kind.count_like:
            reason = "Amounts add up, so each row is taken as a mixture. A row can still be nearly pure."
            self._make(Choice(option="structure", value="mixture", reason=reason))
        else:
            self._make(self._shape.structure(k))

    def k(self, candidates: Sequence[int] | None = None) -> tuple[int, list[KScore]]:
        """The number of factors, and the curve that decided it."""
        choice, curve = self._shape.k(self.options.structure, candidates)
        self.choices.append(choice)
        assert isinstance(choice.value, int)
        return choice.value, curve

    def spec(self, k: int, terms: Terms) -> Spec:
        """The remaining choices, and all of them as numbers."""
        self._effort(k)
        weights = np.zeros(self._n_columns)
        weights[self.columns], excess = self._weights(k)
        if (options := self.options).structure == "groups":
            effort = TESTS._replace(restarts=groups.STARTS)
            return Spec(Groups, k, options, weights, start_rows=self._sample.rows, effort=effort)
        rows = self._sample.order[:START_ROWS]
        # Genes or words that one factor alone has pin the factors down, and there the least volume does harm.
        by_volume = (not self.kind.count_like or is_smooth(self.cells)) and not terms
        return Spec(
            Mixture, k, plain(options), weights, terms, excess, by_volume, rows, TESTS, consensus=True
        )

    def _effort(self, k: int) -> None:
        """Small tables get more starts and a closer finish: they cost little, and their optima are flat."""
        work, options = k * self.cells.size, self.options
        unset: dict[str, float] = {"restarts": int(np.clip(STARTS_WORK / work, MIN_STARTS, MAX_STARTS))}
        if options.structure == "groups":
            unset["restarts"] = groups.STARTS
        elif work < SMALL_WORK:
            unset |= {"tol": SMALL_TOL, "max_iter": SMALL_ITERATIONS}
        update = {name: value for name, value in unset.items() if getattr(options, name) is None}
        self.options = options.model_copy(update=update)

    def _weights(self, k: int) -> tuple[Floats, float]:
        """A weight for each informative column, and the counts' excess noise. Groups find their own."""
        weights, excess = np.ones(len(self.columns)), 0.0
        if self.options.weighting == "none":
            return weights, excess
        if self.options.structure == "groups":
            found, needed = weights, True
            reason = "Each column is measured against its own spread within a group, so units do not matter."
        elif self.kind.count_like:
            options = plain(
                self.options, restarts=1, max_iter=FIRST_FIT_ITERATIONS, tol=FIRST_FIT_TOL, seed=0
            )
            damping = first_weights(self.cells)
            first = factorize(self.cells * damping, k, options, on_progress=lambda _: self._check())
            noise = count_noise(self.cells, first.F, first.G / damping[:, None], self.kind.one_count)
            (found, excess), needed = noise, not noise.negligible
            reason = "Large values vary more than counting explains, so the noisiest columns count for less."
        else:
            found, needed = (
                linear.noise_weights(linear.noise(self.cells), self.cells),
                not even_noise(self.cells),
            )
            reason = "Each column is measured against its own noise, so units do not matter."
        if self.options.weighting == "auto":
            reason = (
                reason if needed else "No column is much noisier than its size explains, so all count alike."
            )
            self._make(Choice(option="weighting", value="noise" if needed else "none", reason=reason))
        return (found, excess) if self.options.weighting == "noise" else (weights, 0.0)
