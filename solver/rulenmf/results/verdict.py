"""What the test of a factor's rule found."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from rulenmf.results.model import Alternative, Replication

Source = Literal["covariates", "matrix", "none"]

SAME_ROWS = "Its rule was learned from these same rows, so they cannot test it."


@dataclass(frozen=True, eq=False)
class FactorVerdict:
    """What the test says of one factor. `p_value` is corrected for all the rules that a job tests."""

    verdict: Literal["supported", "unsupported", "untested"] = "untested"
    p_value: float | None = None
    described_by: Source = "none"
    reflects_absence: bool = False
    replication: Replication | None = None
    alternatives: Sequence[Alternative] = ()
    untested_reason: str | None = None
