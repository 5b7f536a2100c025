"""The tables of losses and methods. Other modules ask a row what it needs and allows, never its name."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class LossTraits:
    """One row of the table of losses. `rulenmf.fitting.losses` has a module for each."""

    variance_power: int  # it takes a cell's noise variance to grow as this power of its mean
    optimizers: tuple[str, ...] | None = None  # those that serve it; None for all

    @property
    def count_like(self) -> bool:
        """Whether it takes larger values to be noisier."""
        return self.variance_power > 0


LOSS_TRAITS = {"squared": LossTraits(0), "poisson": LossTraits(1, ("auto", "mu"))}
DEFAULT_LOSS = "squared"  # where nothing chooses one from the data


@dataclass(frozen=True)
class MethodTraits:
    """One row of the table. `rulenmf.fitting` builds the objective from `penalty` and `constraint`."""

    summary: str  # for people: follows the method's name in the report and the form
    penalty: Literal["direct", "indirect", "combined"] | None = None
    constraint: Literal["membership", "sparseness", "binary"] | None = None
    losses: tuple[str, ...] = tuple(LOSS_TRAITS)
    discovers: bool = False  # fits first and learns the rules afterwards, through `rulenmf.selection`
    adc_baseline: bool = False  # studies measure the others' correspondence against this method's

    @property
    def penalised(self) -> bool:
        """Whether the rules enter the objective with a weight, lambda."""
        return self.penalty is not None

    @property
    def guided(self) -> bool:
        """Whether the fit needs a target, which comes from rules or from the user."""
        return self.penalised or self.constraint == "membership"

    @property
    def takes_rules(self) -> bool:
        """Whether a request may bring rules, a target or starts of its own."""
        return not self.discovers

    @property
    def plain(self) -> bool:
        """Whether this is ordinary NMF, with which the other methods are compared."""
        return not (self.penalty or self.constraint or self.discovers)

    @property
    def reads_cost(self) -> bool:
        """Whether the penalty is on each rule's sum over all rows. It then says nothing of a single row."""
        return self.penalty in ("indirect", "combined")

    @property
    def fits_in_blocks(self) -> bool:
        """Whether each row of F can be fitted by itself, and G from sums over blocks of rows."""
        return not self.reads_cost and self.constraint in (None, "membership")

    @property
    def foreign_options(self) -> tuple[str, ...]:
        """The solver's options that belong to the other kind of method."""
        return FIT_OPTIONS if self.discovers else DISCOVERY_OPTIONS

    @property
    def ignored_options(self) -> set[str]:
        """The options that a study resets for this method, since they make no difference to it."""
        used = {
            "lam": self.penalised,
            "c": self.penalised,
            "margin": self.constraint == "membership",
            "optimizer": self.constraint is None,
        }
        return {option for option, matters in used.items() if not matters}.union(self.foreign_options)


METHODS = {
    "plain": MethodTraits("ordinary NMF, not guided by rules"),
    "dir": MethodTraits("factors are drawn towards the rows that their rules describe", penalty="direct"),
    "ind": MethodTraits(
        "factors are drawn to overlap each rule as their description does", "indirect", adc_baseline=True
    ),
    "comb": MethodTraits("as ind, with a stronger pull", penalty="combined"),
    "exact": MethodTraits(
        "every described row is in just the factors that describe it", constraint="membership"
    ),
    "sparse": MethodTraits(
        "few factors to a row, not guided by rules", constraint="sparseness", losses=("squared",)
    ),
    "binary": MethodTraits(
        "a column is in a factor or not; not guided by rules", constraint="binary", losses=("squared",)
    ),
    "auto": MethodTraits("finds the factors in the data, then learns and tests their rules", discovers=True),
}
DEFAULT_METHOD = "auto"
GUIDED_DEFAULT = "dir"  # in its place, for a request with rules, a target, starts or one of FIT_OPTIONS

# The solver's options that only a method that discovers has, and those that only the others have.
DISCOVERY_OPTIONS = ("structure", "weighting", "informative_columns")
FIT_OPTIONS = ("optimizer", "grouping", "lam", "c", "target_correspondence", "margin", "sparseness", "init")
