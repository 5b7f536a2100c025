"""What validating a job on another cohort reports, and the words for it."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
from pydantic import Field

from rulenmf.results.base import Report
from rulenmf.results.model import Association, DesignSummary, Replication, Verdict
from rulenmf.results.plain_words import counted, p_value
from rulenmf.results.record import Record


class RepeatedAssociation(Report):
    """One of the job's clear associations, estimated again."""

    original: Association
    new: Association | None = Field(description="Null if the new cohort cannot estimate it")
    repeats: bool | None = Field(description="It has the same sign, and q ≤ 0.05 among those tried again")


class ValidatedFactor(Report):
    """One frozen factor in the new cohort."""

    index: int
    name: str | None
    description: str | None = Field(description="Its rule; null if it has none")
    markers: list[str] = Field(description="The first few, to know it by")
    original_verdict: Verdict
    verdict: Verdict = Field("untested", description="Whether its rule holds in the new cohort")
    p_value: float | None = Field(None, description="Corrected for all the rules that were tested")
    untested_reason: str | None = None
    replication: Replication | None = None
    described: int | None = Field(None, description="The new rows that meet its rule")
    share_inside: float | None = Field(None, description="Its mean share in those rows")
    share_outside: float | None = Field(None, description="Its mean share in the other rows")
    mean_share: float
    original_mean_share: float | None
    weight_lost: float = Field(description="The part of its weight that lies in absent columns")
    comes_back: bool | None = Field(None, description="Whether a fresh fit to the new cohort finds it")
    share_correlation: float | None = Field(None, description="Of its shares and the fresh factor's")
    profile_correlation: float | None = Field(None, description="Of what sets each of the two apart")
    associations: list[RepeatedAssociation]

    @property
    def title(self) -> str:
        return f"Factor {self.index}" + (f" ({self.name})" if self.name else "")


class UnusualRow(Report):
    """A new row that the factors do not describe."""

    row: int = Field(description="Its position, from 0")
    id: str | None
    row_fit: float


class Validation(Report):
    """A job's factors and rules, frozen and applied to another cohort."""

    n_rows: int
    factors: list[ValidatedFactor]
    n_columns: int = Field(description="Of the job")
    absent_columns: list[str] = Field(description="Those that the new table lacks")
    median_row_fit: float = Field(description="The median cosine of a new row and its fit")
    original_median_row_fit: float | None = Field(description="Null for a result from before 0.3.0")
    n_unusual: int = Field(description="Rows that fit clearly worse than the job's own did")
    unusual_rows: list[UnusualRow] = Field(description="The worst few")
    design: DesignSummary
    warnings: list[str]
    record: Record
    original_record: Record | None = Field(description="Of the job, if its release kept one")


class ValidationWithRows(Validation):
    """With a value for each row."""

    row_ids: list[str] | None
    row_fit: list[float] = Field(description="The cosine of each row and its fit, from 0 to 1")
    unusual: list[bool]


@dataclass(frozen=True, eq=False)
class Validated:
    """A validation with its arrays: `F` and `shares` (rows × k), and `row_fit` and `unusual` (by row)."""

    validation: Validation
    arrays: dict[str, NDArray[Any]]
    row_ids: list[str] | None

    def as_dict(self) -> dict[str, Any]:
        """The JSON of a `ValidationWithRows`."""
        by_row = {name: self.arrays[name].tolist() for name in ("row_fit", "unusual")}
        return self.validation.model_dump(mode="json") | {"row_ids": self.row_ids} | by_row


def summary(validation: Validation) -> list[str]:
    """The findings, as a few sentences."""
    factors, rows = validation.factors, counted(validation.n_rows, "new row")
    ruled = [one for one in factors if one.description]
    held, untested = (sum(one.verdict == name for one in ruled) for name in ("supported", "untested"))
    if not ruled:
        sentences = [f"The job has no rule to test on these {rows}."]
    else:
        sentences = [f"Rules that hold on these {rows}: {held} of {len(ruled)}."]
        sentences[0] += f" {untested} could not be tested." * bool(untested)
    repeats = [each.repeats for one in factors for each in one.associations if each.repeats is not None]
    if repeats:
        sentences.append(f"Clear associations that repeat: {sum(repeats):,} of {len(repeats):,}.")
    if back := [one.comes_back for one in factors if one.comes_back is not None]:
        sentences.append(f"Factors that come back in a fresh fit: {sum(back)} of {len(back)}.")
    original = validation.original_median_row_fit
    before = "" if original is None else f" ({original:.2f} in the job)"
    unusual = f"{validation.n_unusual:,} of {validation.n_rows:,}"
    return [
        *sentences,
        f"A row's median fit is {validation.median_row_fit:.2f}{before}. Unusual rows: {unusual}.",
    ]


def test_in_words(factor: ValidatedFactor) -> str:
    """What follows the verdict on a factor that has a rule."""
    parts = [factor.untested_reason or (None if factor.p_value is None else f"{p_value(factor.p_value)}.")]
    if factor.share_inside is not None and factor.share_outside is not None:
        parts.append(
            f"Its share is {factor.share_inside:.0%} in the {counted(factor.described or 0, 'row')} under "
            f"the rule, and {factor.share_outside:.0%} in the rest."
        )
    return " ".join(filter(None, parts))


def association_in_words(repeated: RepeatedAssociation) -> str:
    """`smoker yes against no: +0.12 then, +0.1 now (q = 0.002); repeats`."""
    before, now = repeated.original, repeated.new
    what = before.covariate + ("" if before.level is None else f" {before.level} against {before.baseline}")
    if now is None:
        return f"{what}: {before.effect:+.2g} then; cannot be estimated here"
    outcome = "repeats" if repeated.repeats else "does not repeat"
    return f"{what}: {before.effect:+.2g} then, {now.effect:+.2g} now (q = {now.q_value:.2g}); {outcome}"
