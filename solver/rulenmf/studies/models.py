"""What a study's members are given and give back, and its summary."""

from typing import Annotated, Any

from pydantic import Field, SkipValidation

from rulenmf.options import FactorCount, Grouping, KOption, LossName, Method, Optimizer, SolverOptions
from rulenmf.results.model import KScore, Report, Result


class Setting(Report):
    """What one member job runs."""

    k: KOption
    solver: SolverOptions


class Assessment(Report):
    """What a member measures beyond its result."""

    held_out_error: float | None = Field(
        None, description="A plain fit's error on cells hidden from it; null unless the grid varies k"
    )
    stability: float | None = Field(None, description="How alike two fits on halves of the rows are, 0 to 1")
    best_k: int | None = Field(None, description="The k that a job with an automatic k takes at this seed")
    chosen_k: int | None = Field(None, description="The grid's k that is nearest to `best_k`")
    k_curve: list[KScore] = Field([], description="The scores behind `best_k`")
    auprc: dict[str, float | None] = Field({}, description="By label, from the factors")
    raw_auprc: dict[str, float | None] = Field({}, description="By label, from X's own columns")
    warnings: list[str] = Field([])


class Member(Report):
    """One job of a study, as `summarize` reads it."""

    job_id: str
    setting: Setting
    status: str
    result: Result | None = None
    assessment: Assessment | None = None
    G: Annotated[Any, SkipValidation] = Field(
        None, exclude=True, description="n × k; for the stability of a study that 0.1.0 ran"
    )


class Spread(Report):
    """A measure over seeds."""

    mean: float
    sd: float | None = Field(description="Sample standard deviation; null for one seed")


class LabelScore(Report):
    """How well one label is predicted. AUPRC is the mean over seeds."""

    label: str
    auprc: float | None = Field(description="From the factors")
    raw_auprc: float | None = Field(description="From X's own columns")


class Prediction(Report):
    """One setting's factors as features for a tree ensemble, against the raw columns."""

    labels: list[LabelScore]
    auprc: Spread | None = Field(description="Mean over labels")
    raw_auprc: Spread | None
    labels_gained: Spread = Field(description="Labels whose AUPRC is at least 0.05 above the raw columns'")
    labels_gained_by_seed: dict[int, int]
    p_value: float | None = Field(
        description="One-sided Wilcoxon test that those counts exceed plain's at the same k and seeds"
    )


class SummaryRow(Report):
    """One setting over its seeds. Options that the method ignores are null, as are undefined measures."""

    name: str = Field(description="The method and the options that tell this row from the others")
    k: KOption = Field(description="An automatic k is given as its first member chose it")
    method: Method
    loss: LossName = Field("auto", description="As asked for")
    optimizer: Optimizer | None
    grouping: Grouping | None
    lam: float | None = Field(alias="lambda", description="As asked for; null if automatic")
    c: float | None
    margin: float | None
    jobs: list[str] = Field(description="Its members' ids")
    succeeded: int = Field(description="Members that the figures come from")
    failed: int = Field(description="Members that failed or were cancelled")
    iterations: Spread | None
    seconds: Spread | None
    representation_error: Spread | None
    description_error: Spread | None
    correspondence: Spread | None
    adc: Spread | None = Field(description="Correspondence of the first `ind` row at this k, less this row's")
    evidence: Spread | None
    held_out_error: Spread | None
    stability: float | None = Field(description="How alike two fits on halves of the rows are, from 0 to 1")
    on_front: bool = Field(description="No other row is as good in both errors and better in one")
    prediction: Prediction | None


class Summary(Report):
    """A study's table, and what follows from it."""

    rows: list[SummaryRow]
    front: list[int] = Field(description="Positions of the rows on the trade-off front, best fit first")
    suggested_k: FactorCount | None = Field(
        description="As k is chosen for a job; null unless the grid varies k"
    )
    k_curve: list[KScore] = Field([], description="The held-out scores behind `suggested_k`")
    warnings: list[str]
