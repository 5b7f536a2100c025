"""What comparing two jobs reports, and the names that users give to factors."""

from collections.abc import Mapping, Sequence
from typing import Literal

from pydantic import Field

from rulenmf.errors import InputError
from rulenmf.results.base import Report
from rulenmf.results.model import Factor, Result, Verdict

Status = Literal["match", "split", "merged", "new", "lost"]
RuleChange = Literal["same", "thresholds", "changed", "gained", "dropped", "none"]

RULE_CHANGES: dict[RuleChange, str] = {
    "same": "the same rule",
    "thresholds": "the same rule, with other thresholds",
    "changed": "another rule",
    "gained": "it now has a rule",
    "dropped": "it no longer has a rule",
    "none": "no rule in either",
}


class ComparedFactor(Report):
    """A factor of one of the two jobs."""

    index: int
    name: str | None
    description: str | None = Field(description="Its rule; null if it has none")
    verdict: Verdict
    markers: list[str] = Field(description="The first few, to know it by")
    mean_share: float | None

    @property
    def title(self) -> str:
        return f"{self.index}" + (f" ({self.name})" if self.name else "")


class FactorChange(Report):
    """What became of one factor, or of a few that split or merged."""

    status: Status
    earlier: list[ComparedFactor] = Field(description="None for a new factor, and several if they merged")
    later: list[ComparedFactor] = Field(description="None for a lost factor, and several if it split")
    similarity: float | None = Field(description="The cosine of the profiles, or of one and the parts' blend")
    rule_change: RuleChange | None = Field(description="Null unless it is a match")


class Comparison(Report):
    """The factors of a later job against those of an earlier one. Each factor is in one of `changes`."""

    changes: list[FactorChange]
    names: dict[int, str] = Field(description="The earlier names that would carry over, by later factor")
    n_shared_columns: int = Field(description="Profiles are compared on the columns that both jobs have")
    warnings: list[str]

    @property
    def summary(self) -> str:
        """`8 match, 1 split, 2 new.`"""
        statuses = [change.status for change in self.changes]
        return (
            "Factors: " + ", ".join(f"{statuses.count(one)} {one}" for one in dict.fromkeys(statuses)) + "."
        )


def renamed(factors: Sequence[Factor], names: Mapping[int, str | None]) -> list[Factor]:
    """The factors with these names, by index. None removes one. Raises InputError for an unknown index."""
    if unknown := [at for at in names if not 0 <= at < len(factors)]:
        fault = f"there is no factor {unknown[0]}. They are numbered from 0 to {len(factors) - 1}."
        raise InputError.at("names", fault)
    return [
        one.model_copy(update={"name": names[at]}) if at in names else one for at, one in enumerate(factors)
    ]


def with_names(result: Result, names: Mapping[int, str | None]) -> Result:
    """The result, with its factors `renamed`."""
    return result.model_copy(update={"factors": renamed(result.factors, names)})
