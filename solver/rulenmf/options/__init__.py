"""Every option, declared once. HTTP, the command line and the estimator all take theirs from here.

Imports nothing heavier than pydantic, since `rulenmf --help` loads it.
"""

from math import prod
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, StrictStr, model_validator

from rulenmf.options.base import Options as Options
from rulenmf.options.methods import (
    DEFAULT_LOSS,
    DEFAULT_METHOD,
    FIT_OPTIONS,
    GUIDED_DEFAULT,
    LOSS_TRAITS,
    METHODS,
    LossTraits,
    MethodTraits,
)
from rulenmf.options.reading import ReadOptions as ReadOptions

if TYPE_CHECKING:
    Method = str
else:
    Method = Literal[tuple(METHODS)]
LossName = Literal["auto", "squared", "poisson"]
Optimizer = Literal["auto", "mu", "gd", "bold-driver", "oblique", "hals"]
Grouping = Literal["rfa", "kmeans"]
MiningKind = Literal["descriptive", "supervised", "subgroups", "redescriptions"]
RuleFormat = Literal[
    "rules", "json", "weka", "clus-rm", "siren", "pysubgroup", "sklearn", "gmt", "membership"
]

Count = Annotated[StrictInt, Field(ge=1, le=2**31 - 1)]
Seed = Annotated[StrictInt, Field(ge=0, le=2**32 - 1)]
Weight = Annotated[float, Field(ge=0)]
Margin = Annotated[float, Field(gt=0, le=0.5)]
# Lists that can be long stop at their first fault; millions of complaints would fill the memory.
_LONG = Field(fail_fast=True)
Weights = Annotated[list[Annotated[list[Weight], _LONG]], _LONG]
FactorCount = Count | Annotated[dict[str, Count], Field(min_length=1)]
KOption = FactorCount | Literal["auto"]


class MatrixOptions(Options):
    """How X is made from a table's numeric columns. Rules always read the original values."""

    exclude: list[str] = Field(
        [], title="Columns to exclude", description="Columns to keep out of X; rules can still use them"
    )
    logarithms: Literal["auto", "keep", "log2", "ln", "log10"] = Field(
        "auto",
        title="Logarithms",
        description="Which logarithm to undo. By default the method auto undoes one that it is certain of",
    )
    negatives: Literal["refuse", "drop", "shift", "clip"] = Field(
        "refuse",
        title="Negative values",
        description="Columns with negative values: drop them, shift them to start at 0, or clip at 0",
    )
    scale: Literal["none", "max", "rms"] = Field(
        "none", title="Scaling", description="Divide each column by its maximum or its root mean square"
    )


ORIGIN = "(?:[0-9a-f]{8}){0,16}-(?:[0-9a-f]{8}){0,4}"  # see rules/origin.py


class RuleSpec(Options):
    """One rule: exactly one of `expression`, `queries` and `rows`. A bare string is an expression."""

    expression: str | None = None
    queries: list[str] | None = Field(None, min_length=1, description="A redescription: all must hold")
    rows: Annotated[list[StrictInt | StrictStr], _LONG] | None = Field(
        None, description="0-based positions, or row ids"
    )
    name: str | None = None
    label: str | None = Field(None, coerce_numbers_to_str=True)
    quality: float | None = Field(None, description="Higher is better; decides which rules seed factors")
    factor: StrictInt | None = Field(None, ge=0, description="0-based; on every rule or on none")
    origin: str | None = Field(
        None, pattern=f"^{ORIGIN}$", description="As a result gives it: the rows that it was learned from"
    )

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(form is not None for form in (self.expression, self.queries, self.rows)) != 1:
            raise ValueError("a rule needs exactly one of expression, queries and rows")
        return self


class MineOptions(Options):
    """Which rules to find."""

    kind: MiningKind = Field(
        "descriptive", title="Kind of rules", description="supervised and subgroups need a target"
    )
    target: str | None = Field(
        None,
        title="Target: the column to tell apart",
        description="The column to predict; it is kept out of X",
    )
    max_conditions: Count = Field(
        4, le=20, title="Longest rule", description="Conditions in one rule, at most"
    )
    min_support: Count | None = Field(
        None, title="Smallest rule", description="Rows under one rule, at least; set by k if unset"
    )
    left: list[str] | None = Field(None, min_length=1, description="redescriptions: one side's columns")
    right: list[str] | None = Field(None, min_length=1, description="redescriptions: the other side's")


class Mine(Options):
    """Rules that are to be mined."""

    mine: MineOptions


class LabelRules(Options):
    """Label columns as rules: one rule for each 0/1 column, and one for each value of any other."""

    labels: list[str] = Field(min_length=1, description="Columns whose values serve as rules")
    both_values: bool = Field(
        False,
        title="A yes/no column gives a rule for “no” too",
        description="With labels: a yes/no or 0/1 column gives two rules, not only the one for yes",
    )


def _one_weight(options: Any) -> Any:
    if options.lam is not None and options.c is not None:
        raise ValueError("give lambda or c, not both")
    return options


class SolverOptions(Options):
    """How to factorize. A bare string is the method."""

    method: Method = Field(
        DEFAULT_METHOD,
        title="Method",
        description="auto finds the factors, then their rules; given rules, a target or starts, it is dir",
    )
    loss: LossName = Field("auto", title="Loss", description="How errors are counted; poisson suits counts")
    structure: Literal["auto", "mixture", "groups"] = Field(
        "auto", description="Method auto: whether rows mix the factors, or each belongs to one group"
    )
    weighting: Literal["auto", "noise", "none"] = Field(
        "auto", description="Method auto: whether noisy columns and rows count for less"
    )
    informative_columns: Count | None = Field(
        None, description="Method auto: how many columns the factors are fitted on; G still covers all"
    )
    optimizer: Optimizer = Field("auto", title="Optimizer", description="How the errors are minimised")
    grouping: Grouping = Field("rfa", title="Grouping", description="How rules are shared out among factors")
    lam: Weight | None = Field(
        None,
        alias="lambda",
        title="Weight of the rules (λ)",
        description="How hard the rules pull on the factors; automatic if unset",
    )
    c: Weight | None = Field(
        None, title="Weight as the paper's c", description="Another way to give lambda: c·‖X‖, or c·‖X‖/‖A‖"
    )
    target_correspondence: float = Field(
        0.9, gt=0, le=1, title="Correspondence to aim for", description="What an automatic lambda aims for"
    )
    margin: Margin = Field(0.2, description="Method exact: the gap on each side of the membership threshold")
    sparseness: float | None = Field(
        None, ge=0, le=1, description="Method sparse: Hoyer's measure of each row of F, from 0 to 1"
    )
    init: Literal["auto", "target", "random", "nndsvd"] = Field(
        "auto", title="First start", description="Where F and G start"
    )
    max_iter: Count | None = Field(
        None, title="Iterations (max_iter)", description="Iterations at most; automatic if unset"
    )
    tol: Weight | None = Field(
        None, title="Tolerance (tol)", description="The fit ends once it gains less; automatic if unset"
    )
    seed: Seed = Field(0, description="The same seed gives the same result")
    restarts: Count | None = Field(
        None, le=1000, description="Starts to try, of which the best is kept; if unset, 1 (more under auto)"
    )

    @model_validator(mode="before")
    @classmethod
    def _settle_method(cls, given: Any) -> Any:
        """With no method named, an option that `auto` does not have asks for the guided default."""
        if isinstance(given, str):
            return {"method": given}
        if isinstance(given, dict) and any(
            given.get(name) not in (None, "auto") for name in (*FIT_OPTIONS, "lambda")
        ):
            return {"method": GUIDED_DEFAULT} | given
        return given

    _check_weight = model_validator(mode="after")(_one_weight)

    @model_validator(mode="after")
    def _check_loss(self) -> Self:
        if self.loss not in ("auto", *self.traits.losses):
            raise ValueError(f"the method {self.method} cannot use the {self.loss} loss; change one of them")
        if (able := self.loss_traits.optimizers) and self.optimizer not in able:
            fault = f"the optimizer {self.optimizer} cannot use the {self.loss} loss"
            raise ValueError(f"{fault}; choose {' or '.join(able)}")
        uses_structure = "structure" not in self.traits.foreign_options
        if uses_structure and self.structure == "groups" and self.loss_traits.count_like:
            raise ValueError(
                f"the structure groups cannot use the {self.loss} loss; leave one of them on auto"
            )
        return self

    def guided(self) -> Self:
        """These options, for a request that brings its own rules, target or starts."""
        return self if self.traits.takes_rules else self.model_copy(update={"method": GUIDED_DEFAULT})

    @property
    def traits(self) -> MethodTraits:
        """The method's row in the table of methods."""
        return METHODS[self.method]

    @property
    def loss_name(self) -> str:
        """The loss; the default one if it is left open."""
        return self.loss if self.loss in LOSS_TRAITS else DEFAULT_LOSS

    @property
    def loss_traits(self) -> LossTraits:
        """The loss's row in the table of losses."""
        return LOSS_TRAITS[self.loss_name]


Rules = Annotated[list[RuleSpec | str], _LONG] | Mine | LabelRules


class LabelledArray(Options):
    """One of your own arrays, to be matched to the table by its labels and not by its order."""

    values: Weights | Annotated[list[StrictInt], _LONG]
    row_ids: Annotated[list[str], _LONG] | None = None
    columns: Annotated[list[str], _LONG] | None = None


MAX_AUTO_NEW_FACTORS = 10
NewFactors = Annotated[StrictInt, Field(ge=0, le=100)] | Literal["auto"]

GUIDES = ("rules", "target", "cost", "F_init", "G_init")


class Task(Options):
    """All that defines one factorization, but for the tables."""

    matrix: MatrixOptions = MatrixOptions()
    rules: Rules | None = Field(None, description="If unset, auto learns them; a guided method mines them")
    k: KOption = Field("auto", description="Factors: a number, a number per label, or auto")
    label_column: str | None = Field(None, description="The true classes; kept out of X")
    unit_column: str | None = Field(
        None, description="The column that says whose sample a row is, when a person or animal has several"
    )
    detect_units: bool = Field(
        True,
        title="Detect the person or animal column",
        description="With no `unit_column`, use a column that plainly names people or other units",
    )
    batch_column: str | None = Field(
        None,
        title="Batch",
        description="The column that names each row's run, plate or platform; the fit then allows for it",
    )
    adjust: list[str] = Field(
        [],
        max_length=100,
        title="Adjust for",
        description="Covariates, such as age, that every rule's test and every association allows for",
    )
    ignore: list[str] = Field(
        [],
        title="Covariates to ignore",
        description="Covariates, such as outcomes and codes, that no learned rule or association reads",
    )
    fixed: bool = Field(
        False,
        title="Use the known profiles as the factors",
        description="Attribute each row to the profiles of `reference`; otherwise they only name the factors",
    )
    new_factors: NewFactors = Field(
        0,
        title="New factors",
        description="With `fixed`: how many profiles to find beyond the reference's, or auto",
    )
    solver: SolverOptions = SolverOptions()
    target: Weights | Annotated[list[StrictInt], _LONG] | LabelledArray | None = Field(
        None, description="Your own target: an m × k matrix of 0 and 1, or each row's cluster (-1 for none)"
    )
    cost: Weights | LabelledArray | None = Field(None, description="ind, comb: your own k × r cost matrix A")
    F_init: Weights | LabelledArray | None = Field(None, description="Your own start, m × k")
    G_init: Weights | LabelledArray | None = Field(None, description="Your own start, n × k")

    @model_validator(mode="after")
    def _settle_method(self) -> Self:
        if any(getattr(self, name) is not None for name in GUIDES):
            vars(self)["solver"] = self.solver.guided()  # the model is frozen
        return self


class Grid(Options):
    """Values to try, in every combination. An option left out keeps the job's own value."""

    k: list[KOption] | None = Field(None, min_length=1)
    method: list[Method] | None = Field(None, min_length=1)
    loss: list[LossName] | None = Field(None, min_length=1)
    grouping: list[Grouping] | None = Field(None, min_length=1)
    optimizer: list[Optimizer] | None = Field(None, min_length=1)
    lam: list[Weight | None] | None = Field(
        None, alias="lambda", min_length=1, description="Null stands for automatic"
    )
    c: list[Weight] | None = Field(None, min_length=1)
    margin: list[Margin] | None = Field(None, min_length=1)
    seed: list[Seed] | None = Field(None, min_length=1)

    _check_weight = model_validator(mode="after")(_one_weight)

    @property
    def size(self) -> int:
        """The number of combinations, before those that come to the same are merged."""
        return prod(len(values) for _, values in self if values is not None)


class StudyOptions(Options):
    """What a study adds to a job."""

    grid: Grid = Grid()
    predict: list[str] | None = Field(
        None, min_length=1, description="Label columns to predict from the factors; kept out of X and mining"
    )
    folds: StrictInt = Field(5, ge=2, le=20, description="Folds of the rows, for `predict`")
