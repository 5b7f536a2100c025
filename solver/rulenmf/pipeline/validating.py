"""Validation: a fit's factors and rules, frozen and tested on another cohort. See docs/validation.md."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rulenmf.core.arrays import Floats, Mask
from rulenmf.core.progress import OnProgress, Progress, in_stage, pulsing
from rulenmf.core.stored import row_entries
from rulenmf.errors import InputError, quoted
from rulenmf.inference.contrasts import Conditions
from rulenmf.inference.covariates import Covariates
from rulenmf.inference.held_out import Claim, HeldOutTest, RuleData
from rulenmf.inference.permutation import PermutationTest
from rulenmf.inference.replication import recovery, repeated_associations
from rulenmf.inference.significance import LEVEL, RowSplit
from rulenmf.model import Observations
from rulenmf.model.sampling import SAMPLE_ROWS, draw
from rulenmf.options.validation import ValidationOptions
from rulenmf.pipeline.new_rows import NewRows
from rulenmf.pipeline.recording import record_of, recorded_request, recorded_tables
from rulenmf.pipeline.transform import Transformed, place
from rulenmf.results import plain_words
from rulenmf.results.validation import UnusualRow, Validated, ValidatedFactor, Validation
from rulenmf.results.verdict import SAME_ROWS, FactorVerdict
from rulenmf.rules.language.tree import any_of
from rulenmf.rules.origin import seen_before
from rulenmf.selection.kinds import kind_of_table

MAX_TESTED_ROWS = 20_000  # against covariates
MIN_SAMPLE_ROWS, SAMPLE_ENTRIES = 500, 5_000_000  # of X in memory, for the fresh fit and the rules on X
_TOO_FEW = "There are too few rows or units on the two sides of its rule for any test to pass."
_SAME_COHORT = "These are rows that the job was fitted to, so they cannot validate it. Give another cohort."


def covariates_of(rows: NewRows, options: ValidationOptions) -> tuple[Covariates, list[str]]:
    """The new cohort's design, and warnings. Raises an InputError if `options` name an unknown column."""
    scope, design, warnings = rows.scope, rows.fit.design, []

    def columns(option: str) -> list[str]:
        given, before = getattr(options, option), design and getattr(design, option)
        wanted = (before or []) if given is None else given
        wanted = [wanted] if isinstance(wanted, str) else wanted
        for name in (name for name in wanted if name not in scope):
            if given is not None:
                raise InputError.at(option, f"there is no column {quoted(name)}.{scope.suggestion(name)}")
            warnings.append(
                f"The job allowed for {quoted(name)}, but the new cohort has no such column, so its tests do "
                f"not. If it has another name here, give that as `{option}`."
            )
        return [name for name in wanted if name in scope]

    unit, batch = (next(iter(columns(option)), None) for option in ("unit_column", "batch_column"))
    # Columns that the job never had are measurements too, unless the file says otherwise.
    known = {*rows.fit.preparation.left_out, *scope.main.annotations}
    measured = [name for name in scope.main.numeric_columns if name not in known]
    roles: dict[str, Any] = {"unit_column": unit, "batch_column": batch, "adjust": columns("adjust")}
    covariates = Covariates(scope, {*rows.columns, *measured}, detect_units=options.detect_units, **roles)
    covariates.design  # noqa: B018  (refuses now what cannot be allowed for)
    return covariates, warnings


def validate(rows: NewRows, options: ValidationOptions, on_progress: OnProgress | None = None) -> Validated:
    """Rows are placed by their values alone, so no rule can bring about what it is tested on."""
    with pulsing(on_progress) as report:
        covariates, warnings = covariates_of(rows, options)
        rows.batch_column, rows.same_batches = covariates.batch_column, False
        placed = place(rows)
        if report:
            report(Progress("testing"))
        cohort = _Cohort(rows, covariates, placed, in_stage("testing", report))
        factors = cohort.factors()
        inputs = recorded_tables(rows.table, rows.scope.tables[1:])
    warnings = [*[_SAME_COHORT] * cohort.is_original, *placed.warnings, *warnings, *covariates.warnings()]
    arrays = {name: getattr(placed, name) for name in ("F", "shares", "row_fit", "unusual")}
    training = rows.fit.training_fit
    validation = Validation(
        n_rows=len(placed.F),
        factors=factors,
        n_columns=len(rows.present),
        absent_columns=rows.absent,
        median_row_fit=float(np.median(placed.row_fit)),
        original_median_row_fit=training and training.median,
        n_unusual=int(placed.unusual.sum()),
        unusual_rows=list(_worst_rows(placed)),
        design=covariates.summary,
        warnings=list(dict.fromkeys([*warnings, *rows.scope.warnings])),
        record=record_of(recorded_request(options, inputs), arrays),
        original_record=rows.fit.record,
    )
    return Validated(validation, arrays, placed.row_ids)


class _Cohort:
    """The new rows, once placed. Tests that need X itself read a sample of them."""

    def __init__(
        self, rows: NewRows, covariates: Covariates, placed: Transformed, on_progress: OnProgress | None
    ) -> None:
        self.rows, self.covariates, self.shares, self.on_progress = (
            rows,
            covariates,
            placed.shares,
            on_progress,
        )
        self.fit, self.seed = rows.fit, rows.fit.solver.seed
        self.usable = np.flatnonzero(placed.shares.any(axis=1) & covariates.design.complete)
        if not len(self.usable):
            raise InputError("The new rows are all zero or missing in the job's columns.", code="all_zero")
        self.tested = self.usable[draw(len(self.usable), MAX_TESTED_ROWS, self.seed)]
        most = np.clip(SAMPLE_ENTRIES / row_entries(rows.table.numbers).mean(), MIN_SAMPLE_ROWS, SAMPLE_ROWS)
        self.sampled = self.usable[draw(len(self.usable), int(most), self.seed)]
        scope, X = rows.sample(self.sampled)
        depth = rows.scope.row_totals if kind_of_table(X).has_depth else None
        self.design = replace(covariates.design, depth=depth)
        self.sample = RuleData(X, rows.columns, scope, self.design.take(self.sampled))
        origins = [self.fit.origin, *(rule.origin for rule in self.fit.rules)]
        self.is_original, *self.rule_was_seen = seen_before(origins, scope.main)

    def factors(self) -> list[ValidatedFactor]:
        """Each factor's three findings: its rule, its associations, and whether it comes back."""
        verdicts = self._verdicts()
        repeated = (
            []
            if self.is_original
            else repeated_associations(self.fit.associations, self.shares, self.covariates, self.tested)
        )
        return [
            ValidatedFactor(
                index=at,
                name=factor.name,
                description=factor.description if plain_words.has_rule(factor) else None,
                markers=factor.leading_columns(),
                original_verdict=factor.verdict,
                mean_share=self.shares[self.usable, at].mean(),
                original_mean_share=factor.mean_share,
                weight_lost=self.rows.weight_lost[at],
                associations=[each for each in repeated if each.original.factor == at],
                **vars(verdicts.get(at, FactorVerdict())),
                **self._effect(at),
                **self._recovered[at],
            )
            for at, factor in enumerate(self.fit.factors)
        ]

    @cached_property
    def _rules(self) -> tuple[dict[int, Claim], dict[int, str]]:
        """By factor: its claim on the new rows, and why it cannot be tested."""
        trees, failures = self.rows.read_rules()
        reasons = {rule.factor or 0: f"Its rule cannot be applied here. {why}" for rule, why in failures}
        target = self.rows.target_of(trees := [each for each in trees if each[0] not in reasons])
        claims = {
            at: Claim(at, target[:, at], any_of([tree for factor, tree in trees if factor == at]))
            for at in sorted({factor for factor, _ in trees})
        }
        for at, factor in enumerate(self.fit.factors):
            seen = (
                was and rule.factor == at
                for rule, was in zip(self.fit.rules, self.rule_was_seen, strict=True)
            )
            if at not in claims and plain_words.has_rule(factor):
                reasons.setdefault(at, "It was described by a given target, which says nothing of new rows.")
            elif at in claims and (self.is_original or any(seen)):
                reasons[at] = _SAME_COHORT if self.is_original else SAME_ROWS
            elif at in claims and not np.ptp((inside := target[self.usable, at]).view(np.int8)):
                reasons[at] = f"{'Every' if inside[0] else 'No'} new row meets its rule."
            elif at in claims and self.fit.k == 1:
                reasons[at] = "A lone factor has the whole share of every row."
        return claims, reasons

    def _verdicts(self) -> dict[int, FactorVerdict]:
        claims, reasons = self._rules
        tested = [claim for at, claim in claims.items() if at not in reasons]
        on_matrix = [claim for claim in tested if self.sample.columns_read(claim.tree)]
        on_covariates = [claim for claim in tested if not self.sample.columns_read(claim.tree)]
        found = dict([*self._by_permutation(on_covariates), *self._by_other_columns(on_matrix)])
        return found | {at: FactorVerdict(untested_reason=why) for at, why in reasons.items()}

    def _by_permutation(self, claims: Sequence[Claim]) -> Iterator[tuple[int, FactorVerdict]]:
        rows = self.tested
        family = [Conditions.of_rows(claim.rows[rows]) for claim in claims]
        shares = self.shares[rows][:, [claim.factor for claim in claims]]
        test = PermutationTest(shares, family, self.design.take(rows), np.random.default_rng(self.seed))
        for at, claim in enumerate(claims):
            found = test.of_condition(at, claim.rows[rows], at)
            why = (
                _TOO_FEW
                if found.replication
                else "Its rule is confounded with the batch, `adjust` or the depth."
            )
            yield claim.factor, replace(_verdict(found.p_value, why), replication=found.replication)

    def _by_other_columns(self, claims: Sequence[Claim]) -> Iterator[tuple[int, FactorVerdict]]:
        """A rule on X's own columns is tested against shares that are estimated without those."""
        rows, model = np.arange(len(self.sampled)), self.rows.model
        claims = [claim._replace(rows=claim.rows[self.sampled]) for claim in claims]
        data = self.sample.for_held_out_test(rows, len(claims)) if claims else None
        data = data or self.sample  # no units are held out here, so fewer can pass
        outcomes = HeldOutTest(data, RowSplit(rows, rows), model, np.random.default_rng(self.seed)).test(
            claims
        )
        for claim, outcome in zip(claims, outcomes, strict=True):
            if outcome is None:
                yield claim.factor, _verdict(None, "Its rule reads too many of the columns.")
            elif outcome.best_possible * len(claims) > LEVEL or not (
                data is self.sample or data.reads_only_matrix(claim)
            ):
                yield claim.factor, _verdict(None, _TOO_FEW)
            else:
                yield claim.factor, _verdict(min(1.0, outcome.p_value * len(claims)), "")

    def _effect(self, factor: int) -> dict[str, Any]:
        if (claim := self._rules[0].get(factor)) is None:
            return {}
        shares, inside = self.shares[self.usable, factor], claim.rows[self.usable]
        sides = {"share_inside": _mean(shares, inside), "share_outside": _mean(shares, ~inside)}
        return sides | {"described": int(inside.sum())}

    @cached_property
    def _recovered(self) -> list[dict[str, Any]]:
        """Nothing for a fixed profile, or where the rows are too few for a fit of their own."""
        if self.is_original or min(self.sample.X.shape) <= self.fit.k:
            return [{}] * self.fit.k
        found = recovery(self.rows.model, Observations(self.sample.X), self.on_progress)
        return [
            {}
            if np.isnan(shares)
            else {
                "comes_back": found.comes_back(at),
                "share_correlation": shares,
                "profile_correlation": profiles,
            }
            for at, (shares, profiles) in enumerate(zip(*found, strict=True))
        ]


def _verdict(p_value: float | None, why_not: str) -> FactorVerdict:
    if p_value is None:
        return FactorVerdict(untested_reason=why_not)
    return FactorVerdict("supported" if p_value <= LEVEL else "unsupported", p_value)


def _mean(values: Floats, among: Mask) -> float | None:
    return float(values[among].mean()) if among.any() else None


def _worst_rows(placed: Transformed) -> Iterator[UnusualRow]:
    unusual = np.flatnonzero(placed.unusual)
    for at in unusual[np.argsort(placed.row_fit[unusual], kind="stable")[:20]].tolist():
        yield UnusualRow(row=at, id=placed.row_ids and placed.row_ids[at], row_fit=placed.row_fit[at])
