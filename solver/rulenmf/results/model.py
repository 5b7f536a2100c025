"""What a factorization reports. Results are stored for good, so fields are added but never changed.

A measure that is undefined is None; nothing here holds NaN. Factors and row positions count from 0.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from numpy.typing import NDArray
from pydantic import Field

from rulenmf.options import SolverOptions
from rulenmf.preprocessing import Preparation
from rulenmf.results import measures
from rulenmf.results.base import Report as Report
from rulenmf.results.record import Record
from rulenmf.results.row_fit import TrainingFit

CHANCE_ERRORS = 2  # Evidence within this many standard errors of 0.5 is put down to chance.

COLUMN_ARRAYS = ("G", "marker_scores", "batch_effects")  # These have a row for each column of X.
CLEAR = 0.05  # An association with a q value up to this is called clear.

Verdict = Literal["supported", "unsupported", "untested"]


class Restarts(Report):
    """The spread of the objective over the starts that were tried."""

    count: int
    best: float
    median: float
    worst: float


class Metrics(Report):
    """The fit as a whole. Means are over the factors for which the measure is defined."""

    representation_error: float = Field(description="100·‖X − FGᵀ‖/‖X‖, over the observed cells")
    description_error: float | None = Field(description="100·‖membership − target‖/‖target‖")
    correspondence: float | None = Field(description="Mean Jaccard index of members and described rows")
    precision: float | None = Field(description="Mean share of a factor's members that it describes")
    recall: float | None = Field(description="Mean share of a factor's described rows that are members")
    coverage: float | None = Field(description="Share of rows under at least one rule")
    sparseness: float | None = Field(description="Hoyer's measure, averaged over the rows of F")
    evidence: float | None = Field(description="Mean held-out ROC AUC of the factors; 0.5 is chance")
    plain_representation_error: float | None = Field(description="The error at the same k without rules")
    objective: float = Field(description="What the method minimises, in the units of X")
    iterations: int
    converged: bool
    stop_reason: str
    seconds: float = Field(description="Time taken, mining and evidence included")
    missing_cells: int = Field(description="Cells of X that were neither fitted nor scored")
    restarts: Restarts


class Attribute(Report):
    """One column's part in a factor."""

    name: str
    weight: float = Field(description="Its entry in G")
    share: float = Field(description="Its part of the factor's column of G, from 0 to 1")
    specificity: float = Field(description="The part of its reconstruction that this factor supplies")


class Marker(Report):
    """A column that is higher in a factor than in the other factors together."""

    name: str
    symbol: str | None = Field(None, description="What people call it, if the file gave that too")
    score: float = Field(
        description="How far it stands out: log2 of its fold change over the other factors, shrunk "
        "towards 0 for a noisy or faint column"
    )


class RowSample(Report):
    """A set of rows: how many, and the first few."""

    count: int
    rows: list[int] = Field(description="Positions of the first few")
    ids: list[str] | None = Field(description="Their ids, if the table has ids")


class BestFit(Report):
    """The OR of rules, chosen greedily from all of them, that best matches a factor's actual members."""

    description: str
    rules: list[str] = Field(description="Their names")
    correspondence: float


class Replication(Report):
    """How widely a rule on covariates holds among the people or other units. Of its weakest condition."""

    holds_in: int = Field(description="Units in which the factor is higher or lower as the rule says")
    n_units: int = Field(description="Units in which that can be seen")
    smallest_p_value: float = Field(description="The smallest p value that the design allows for this rule")
    follows_depth: bool = Field(
        False, description="It has no test as it cannot be told from the rows' totals"
    )


class Alternative(Report):
    """A covariate that the data cannot tell apart from one that a factor's rule reads."""

    covariate: str
    instead_of: str = Field(description="The rule's own covariate")
    description: str = Field(description="The rule, with this covariate in that one's place")
    agreement: float = Field(description="The share of rows on which the two rules agree")


class ProfileShare(Report):
    """One known profile's part in a blend."""

    name: str
    share: float


class ReferenceMatch(Report):
    """The known profile, or the blend of a few, that is closest to a factor."""

    profiles: list[ProfileShare] = Field(description="The largest first; their shares sum to 1")
    similarity: float = Field(description="The cosine of the factor and the blend")
    chance: float = Field(description="The greatest similarity that shuffled references gave")
    beats_chance: bool = Field(description="If false, there is no match, and the factor gets no name")


class GeneSetHit(Report):
    """A gene set that is over-represented among a factor's top markers."""

    name: str
    q_value: float = Field(description="Benjamini-Hochberg, over all sets in all factors")
    p_value: float = Field(description="Hypergeometric, with the measured columns as the background")
    size: int = Field(description="Its genes among the measured columns")
    overlap: int = Field(description="Those of them that are among the top markers")
    leading_genes: list[str] = Field(description="The first few of those, the clearest marker first")


@dataclass(frozen=True)
class Measure:
    """Marks a field of `Factor` as a measure. The field's description gives its meaning."""

    title: str
    compute: measures.Compute
    style: str = ".2f"  # for `format`
    shown: bool = True  # on screen and in the report; JSON and CSV hold every measure
    meaning: str = ""


class Factor(Report):
    """One column of F and of G, in words and figures."""

    index: int
    description: str | None = Field(description="Its rules joined by `or` and shortened; null if it has none")
    label: str | None = Field(description="The label that its rules share, if any")
    rules: list[str] = Field(description="The names of its rules")
    size: Annotated[int, Measure("Size", lambda found: found.members.sum(axis=0), ",")] = Field(
        description="The number of members: rows in which it is at least half as strong as any other factor"
    )
    described: Annotated[int | None, Measure("Described", measures.described, ",", shown=False)] = Field(
        description="The number of rows that meet its description"
    )
    correspondence: Annotated[float | None, Measure("Correspondence", measures.correspondence)] = Field(
        description="How closely members and described rows coincide, from 0 to 1 (their Jaccard index)"
    )
    precision: Annotated[float | None, Measure("Precision", measures.precision, shown=False)] = Field(
        description="The share of its members that meet the description"
    )
    recall: Annotated[float | None, Measure("Recall", measures.recall, shown=False)] = Field(
        description="The share of the described rows that are members"
    )
    evidence: Annotated[float | None, Measure("Evidence", lambda found: found.evidence.auc)] = Field(
        description="How well the measurements alone pick out the described rows, among rows held back from "
        "the fit of G (ROC AUC): 0.5 is chance, 1 is perfect"
    )
    evidence_standard_error: float | None = Field(description="Of `evidence`, if the description were noise")
    top_attributes: list[Attribute] = Field(description="Its heaviest columns, heaviest first")
    best_fit: BestFit | None
    undescribed_members: RowSample | None = Field(description="Members that do not meet the description")
    described_outsiders: RowSample | None = Field(description="Described rows that are not members")
    markers: list[Marker] = Field([], description="The columns that set it apart, the clearest first")
    verdict: Verdict = Field("untested", description="Whether its rule passed its test")
    described_by: Literal["covariates", "matrix", "none"] | None = Field(
        None, description="What its rule reads: only columns outside X, or some of X's own"
    )
    reflects_absence: bool = Field(False, description="Its rule only marks where other factors are absent")
    variables: list[str] = Field([], description="The first few variables of its rule; see `variable_sample`")
    p_value: Annotated[float | None, Measure("p value", lambda found: found.p_values, ".2g")] = Field(
        None, description="The chance of so good a test of a rule that has nothing to do with the factor"
    )
    stability: Annotated[float | None, Measure("Stability", lambda found: found.stability)] = Field(
        None, description="How well it comes back from other starts and other samples of rows, from 0 to 1"
    )
    mean_share: Annotated[float | None, Measure("Mean share", measures.mean_share, ".0%")] = Field(
        None, description="The part of a row's total that it supplies, averaged over the rows"
    )
    explained: Annotated[float | None, Measure("Explained", measures.explained, ".0%")] = Field(
        None, description="How much of the variation in its share, from row to row, its rule accounts for"
    )
    share_inside: Annotated[float | None, Measure("Share inside", measures.share_inside, ".0%")] = Field(
        None, description="Its mean share in the rows that meet its rule"
    )
    share_outside: Annotated[float | None, Measure("Share outside", measures.share_outside, ".0%")] = Field(
        None, description="Its mean share in the other rows"
    )
    replication: Replication | None = Field(None, description="Null unless a permutation test applies")
    alternatives: list[Alternative] = Field([], description="What else would explain it as well")
    name: str | None = Field(
        None, description="Your own name for it, or else the known profile that it is or matches"
    )
    match: ReferenceMatch | None = Field(
        None, description="Null without a reference, and for a fixed profile"
    )
    present_in: int | None = Field(None, description="With `fixed`: the rows in which its amount is not 0")
    gene_sets: list[GeneSetHit] = Field([], description="The best first, whether significant or not")
    untested_reason: str | None = Field(None, description="Set if its rule may not be tested on these rows")

    def leading_columns(self, most: int = 5) -> list[str]:
        """A few names to know it by: its markers, or else its heaviest columns."""
        markers = [each.symbol or each.name for each in self.markers]
        return (markers or [each.name for each in self.top_attributes])[:most]


# The table of per-factor measures, by field name.
FACTOR_MEASURES = {
    name: replace(note, meaning=f"{field.description}.")
    for name, field in Factor.model_fields.items()
    for note in field.metadata
    if isinstance(note, Measure)
}


class Rule(Report):
    """One rule and where it went."""

    name: str
    expression: str | None = Field(description="Null for a rule given as a list of rows")
    queries: list[str] | None = Field(None, description="A redescription's sides; `expression` is their AND")
    label: str | None = None
    quality: float | None = None
    support: int = Field(description="Rows covered")
    factor: int | None = Field(description="Null if it has none: it covers nothing, or a target was given")
    origin: str | None = Field(None, description="For a learned or mined rule, a fingerprint of its rows")


class Step(Report):
    """The objective after one iteration."""

    iteration: int
    objective: float


class Choice(Report):
    """Something that was chosen from the data."""

    option: str = Field(description="The option that sets it by hand")
    value: bool | int | float | str | None
    reason: str = Field(description="Why, in plain words")
    alternatives: list[int] = Field([], description="For k: the other values that the data would support")


class KScore(Report):
    """How well k factors predict data that they were not shown."""

    k: int
    score: float = Field(description="The held-out error; lower is better")
    standard_error: float | None = None
    stability: float | None = Field(
        None, description="Of the k factors, on average; null if it was not needed"
    )


class VariableSample(Report):
    """What the factors' rules read, on a sample of the rows."""

    rows: list[int] = Field(description="Positions, in rising order; all rows of a small table")
    values: dict[str, list[float | str | None]] = Field(description="By variable, a value for each of `rows`")


class Batch(Report):
    """One value of `batch_column`. The array `batch_effects` has its multiplier for every column."""

    name: str
    n_rows: int
    typical_fold_change: float = Field(description="How far it moves a column, up or down; 1 is no effect")
    raised: list[str] = Field(description="The columns that it raises most")
    lowered: list[str] = Field(description="The columns that it lowers most")
    mean_shares: list[float] = Field(description="Each factor's mean share in its rows")
    factors: list[int] = Field(
        description="Those with at least a fifth of their highest mean share in any batch"
    )


class InBlocks(Report):
    """How a large table was fitted. F, G, the errors and the rules' rows come from all its rows."""

    count: int = Field(description="Blocks of rows")
    sample_rows: int = Field(description="Rows from which k, the start, the rules and all tests come")
    on_cluster: bool = Field(False, description="Whether a Dask cluster did the work on the blocks")


class Association(Report):
    """One factor against one covariate, by a linear model. Unlike a verdict, it rests on that model."""

    factor: int
    covariate: str
    level: str | None = Field(description="The category that is compared with `baseline`; null for a number")
    baseline: str | None
    effect: float = Field(description="The difference in the factor's share, or its slope for a number")
    low: float = Field(description="The lower end of the 95% confidence interval")
    high: float
    p_value: float = Field(description="Two-sided, and not corrected")
    q_value: float = Field(description="Benjamini-Hochberg, over all the associations of the result")
    n_units: int = Field(description="The people or other units that it rests on; rows, if there are none")
    per_year: bool = Field(False, description="The covariate holds dates, and the slope is for one year")
    within_units: bool = Field(False, description="Whether each unit was compared with itself, as in pairs")
    compositional: bool = Field(
        False, description="Shares sum to 1, and this may only mirror a stronger change in another factor"
    )
    explained_by: list[str] = Field([], description="Covariates that leave nothing of it once allowed for")


class DesignSummary(Report):
    """What the tests and associations allowed for."""

    unit_column: str | None = Field(description="Given or detected; null if each row counts as a unit")
    n_units: int
    batch_column: str | None
    adjust: list[str]
    n_covariates: int = Field(description="Columns that rules and associations could read")
    confounded: list[str] = Field(description="Covariates that the batch or `adjust` wholly determines")


class ReferenceUse(Report):
    """How a table of known profiles was used."""

    name: str
    fixed: bool = Field(description="Whether its profiles are the first factors, or only named the factors")
    n_profiles: int
    n_features: int
    n_columns: int = Field(description="Of the table, among which its features were looked for")
    n_matched: int
    median_row_fit: float | None = Field(None, description="With `fixed`: of the array `row_fit`")
    poorly_fitted_rows: int | None = Field(None, description="With `fixed`: rows with a `row_fit` below 0.9")


class Provenance(Report):
    """Fingerprints of the input. `Result.record` has all that is needed to repeat the result."""

    input_hash: str = Field(
        description="SHA-256 of X, the sheets, the design, the rules' rows and own arrays"
    )
    versions: dict[str, str] = Field(description="Of rulenmf and the libraries that did the arithmetic")
    origin: str | None = Field(None, description="A fingerprint of the rows, by which they are known again")


class Result(Report):
    """A factorization X ≈ F Gᵀ, described. The arrays are kept beside it."""

    k: int = Field(description="Factors")
    n_rows: int
    metrics: Metrics
    factors: list[Factor]
    rules: list[Rule]
    solver: SolverOptions = Field(description="The options, with every default resolved")
    transform_lambda: float | None = Field(
        None, description="ind, comb: the weight at which `transform` pulls a new row towards its target"
    )
    column_weights: dict[str, float | list[float]] | None = Field(
        None, description="auto: how much each column that was used counts; for groups, in each group's score"
    )
    model: dict[str, Any] | None = Field(
        None, description="What else `transform` needs to place rows. Its content may change with releases."
    )
    history: list[Step] = Field(description="The objective along the way, thinned")
    warnings: list[str]
    preparation: Preparation = Field(description="Which columns make up X, and how they were prepared")
    provenance: Provenance
    reference: ReferenceUse | None = None
    choices: list[Choice] = Field([], description="What was left to be chosen from the data, and why so")
    k_curve: list[KScore] = Field([], description="The values of k that were tried, if k was automatic")
    variable_sample: VariableSample | None = None
    batches: list[Batch] = Field([], description="Empty without a `batch_column`")
    blocks: InBlocks | None = Field(None, description="Null if X was fitted whole, in memory")
    associations: list[Association] = Field([], description="Every factor against every usable covariate")
    design: DesignSummary | None = Field(None, description="Null in results of releases before 0.3.0")
    training_fit: TrainingFit | None = Field(None, description="What new rows are held to; null likewise")
    record: Record | None = Field(None, description="What was run; null likewise")

    @property
    def model_arrays(self) -> list[str]:
        """Those that, with the result, make the fitted model."""
        return ["G", "batch_effects"] if self.batches else ["G"]


@dataclass(frozen=True, eq=False)
class Analysis:
    """A result with its arrays: `F`, `G`, `membership`, `target` (if there were rules), `shares` and
    `marker_scores` (unless a release before 0.3.0 stored it).
    """

    result: Result
    arrays: dict[str, NDArray[Any]]
    row_ids: list[str] | None
    columns: list[str]
