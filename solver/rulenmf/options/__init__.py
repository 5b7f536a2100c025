"""Every option, declared once. HTTP, the command line and the estimator all take theirs from here.

Imports nothing heavier than pydantic, since `rulenmf --help` loads it.
"""

from math import prod
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, StrictStr, model_validator

from rulenmf.options.base import Options as Options
from rulenmf.options.methods import METHODS, MethodTraits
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


class MatrixOptions(Options):
    """How X is made from a table's numeric columns. Rules always read the original values."""

    exclude: list[str] = Field([], description="Columns to keep out of X; rules can still use them")
    negatives: Literal["refuse", "drop", "shift", "clip"] = Field(
        "refuse",
        description="Columns with negative values: drop them, shift them to start at 0, or clip at 0",
    )
    scale: Literal["none", "max", "rms"] = Field(
        "none", description="Divide each column by its maximum or its root mean square"
    )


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

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(form is not None for form in (self.expression, self.queries, self.rows)) != 1:
            raise ValueError("a rule needs exactly one of expression, queries and rows")
        return self


class MineOptions(Options):
    """Which rules to find."""

    kind: MiningKind = Field("descriptive", description="supervised and subgroups need a target")
    target: str | None = Field(None, description="The column to predict; it is kept out of X")
    max_conditions: Count = Field(4, le=20, description="Conditions in one rule, at most")
    min_support: Count | None = Field(None, description="Rows under one rule, at least; set by k if unset")
    left: list[str] | None = Field(None, min_length=1, description="redescriptions: one side's columns")
    right: list[str] | None = Field(None, min_length=1, description="redescriptions: the other side's")


class Mine(Options):
    """Rules that are to be mined."""

    mine: MineOptions


class LabelRules(Options):
    """Label columns as rules: one rule for each 0/1 column, and one for each value of any other."""

    labels: list[str] = Field(min_length=1, description="Columns whose values serve as rules")


def _one_weight(options: Any) -> Any:
    if options.lam is not None and options.c is not None:
        raise ValueError("give lambda or c, not both")
    return options


class SolverOptions(Options):
    """How to factorize. A bare string is the method."""

    method: Method = Field("dir", description="What is minimised")
    loss: LossName = Field("auto", description="How errors are counted; poisson suits counts")
    optimizer: Optimizer = Field("auto", description="How it is minimised")
    grouping: Grouping = Field("rfa", description="How rules are shared out among factors")
    lam: Weight | None = Field(None, alias="lambda", description="Weight of the rules; automatic if unset")
    c: Weight | None = Field(None, description="The paper's way to give lambda: c·‖X‖, or c·‖X‖/‖A‖")
    target_correspondence: float = Field(0.9, gt=0, le=1, description="What automatic lambda aims for")
    margin: Margin = Field(0.2, description="exact: the gap on each side of the membership threshold")
    sparseness: float | None = Field(None, ge=0, le=1, description="sparse: Hoyer's measure of each row of F")
    init: Literal["auto", "target", "random", "nndsvd"] = Field("auto", description="Where F and G start")
    max_iter: Count | None = Field(None, description="Iterations at most; the optimizer's own if unset")
    tol: Weight | None = Field(
        None, description="Relative gain that ends the fit; the optimizer's own if unset"
    )
    seed: Seed = Field(0, description="The same seed gives the same result")
    restarts: Count = Field(1, le=1000, description="Starts to try; the best is kept")

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value

    _check_weight = model_validator(mode="after")(_one_weight)

    @property
    def traits(self) -> MethodTraits:
        """The method's row in the table of methods."""
        return METHODS[self.method]


Rules = Annotated[list[RuleSpec | str], _LONG] | Mine | LabelRules


class Task(Options):
    """All that defines one factorization, but for the tables."""

    matrix: MatrixOptions = MatrixOptions()
    rules: Rules | None = Field(None, description="If unset, descriptive rules are mined for a guided method")
    k: FactorCount = Field(description="Factors: a number, or a number per label")
    label_column: str | None = Field(None, description="The true classes; kept out of X")
    unit_column: str | None = Field(
        None, description="The column that says whose sample a row is, when a person or animal has several"
    )
    solver: SolverOptions = SolverOptions()
    target: Weights | Annotated[list[StrictInt], _LONG] | None = Field(
        None, description="Your own target: an m × k matrix of 0 and 1, or each row's cluster (-1 for none)"
    )
    cost: Weights | None = Field(None, description="ind, comb: your own k × r cost matrix A")
    F_init: Weights | None = Field(None, description="Your own start, m × k")
    G_init: Weights | None = Field(None, description="Your own start, n × k")


class Grid(Options):
    """Values to try, in every combination. An option left out keeps the job's own value."""

    k: list[FactorCount] | None = Field(None, min_length=1)
    method: list[Method] | None = Field(None, min_length=1)
    lam: list[Weight | None] | None = Field(
        None, alias="lambda", min_length=1, description="Null stands for automatic"
    )
    c: list[Weight] | None = Field(None, min_length=1)
    margin: list[Margin] | None = Field(None, min_length=1)
    grouping: list[Grouping] | None = Field(None, min_length=1)
    optimizer: list[Optimizer] | None = Field(None, min_length=1)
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
