"""The warnings that a result's figures call for."""

from collections.abc import Iterator, Sequence

import numpy as np

from rulenmf.core.arrays import Mask
from rulenmf.errors import numbered
from rulenmf.results.measures import Evidence
from rulenmf.results.model import CHANCE_ERRORS, Metrics
from rulenmf.results.verdict import SAME_ROWS, FactorVerdict

LOW_COVERAGE = 0.8
ACCEPTED_ERROR, ACCEPTED_RATIO = 15, 3  # The paper accepts a fit that is within either.


def figure_warnings(metrics: Metrics, evidence: Evidence, guided: bool) -> Iterator[str]:
    """For rules that came before the fit."""
    if metrics.coverage is not None and metrics.coverage < LOW_COVERAGE:
        yield (
            f"Coverage is low: only {metrics.coverage:.1%} of the rows meet a rule. The others still join "
            "factors, which raises the description error. Add rules that describe them."
        )
    if (weak := np.flatnonzero(no_better_than_chance(evidence))).size:
        yield (
            f"Evidence is no better than chance for {numbered('factor', weak)}: the measurements do not pick "
            "out the rows that the rules describe. Do not trust those rules, whatever their correspondence."
        )
    error, plain = metrics.representation_error, metrics.plain_representation_error
    if guided and plain is not None and error > max(ACCEPTED_ERROR, ACCEPTED_RATIO * plain):
        yield (
            f"The rules cost much of the fit: the error is {error:.1f}% with them and {plain:.2f}% without. "
            "Try other rules, a larger k, or a lower `target_correspondence`, `lambda` or `margin`."
        )


def verdict_warnings(verdicts: Sequence[FactorVerdict], learned: bool, mined: bool) -> Iterator[str]:
    """`mined` rules were made to suit the table, so without a test that they passed they show nothing."""
    failed = [at for at, one in enumerate(verdicts) if one.verdict == "unsupported"]
    untested = [at for at, one in enumerate(verdicts) if one.verdict == "untested"]
    if reused := [at for at, one in enumerate(verdicts) if one.untested_reason == SAME_ROWS]:
        yield (
            f"The rules of {numbered('factor', reused)} are untested: they were learned from these same "
            "rows, on which they are bound to look good. To test them, validate the job that found them on "
            "another cohort."
        )
    if learned:
        if len(failed) + len(untested) == len(verdicts) > 1:  # one factor has nothing to be told from
            yield "No factor has a supported rule. Read the factors by their markers and their stability."
        return
    if failed:
        advice = "Mining finds rules even in noise. The method auto" if mined else "The method auto"
        yield (
            f"The rules of {numbered('factor', failed)} are not supported: they did not hold when they "
            f"were tested. {advice} fits the factors first, and then looks for rules."
        )
    if mined and untested:
        yield (
            f"The rules of {numbered('factor', untested)} were mined from this table, and could not be "
            "tested. Mining finds rules even in noise, so confirm them before you rely on them."
        )


def no_better_than_chance(evidence: Evidence) -> Mask:
    """For each factor. False where there is no evidence either way."""
    return np.asarray(evidence.auc < 0.5 + CHANCE_ERRORS * evidence.standard_error)
