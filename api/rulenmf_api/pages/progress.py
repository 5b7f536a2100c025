"""A running job's stage, as one of a few steps that a person can follow."""

from datetime import UTC, datetime
from typing import NamedTuple

from rulenmf_api.schemas import Job

# Each step, and the solver's stages that belong to it. Any other stage is part of the last step.
STEPS = {
    "Preparing the table": ("loading", "preparing", "reading", "sampling"),
    "Choosing the settings": ("choosing", "mining", "starting"),
    "Fitting the factors": ("fitting", "placing", "attributing", "learning from"),
    "Testing and describing the factors": (),
}
_DETAILS = {
    "mining": "Searching for rules",
    "choosing lambda": "Choosing the weight of the rules",
    "evidence": "Testing the descriptions on held-back rows",
    "plain fit": "Fitting without rules, for comparison",
    "stability": "Checking how stable the factors are",
    "held-out cells": "Scoring this number of factors",
    "waiting for disk space": "The server's disk is full. The result is stored as soon as there is room",
}


class JobStep(NamedTuple):
    """`number` counts from 1. `detail` says more than the name, or is empty."""

    number: int
    name: str
    detail: str


def step_of(job: Job) -> JobStep:
    """For a running job."""
    stage = job.progress.stage if job.progress else "loading"
    at = next((at for at, stages in enumerate(STEPS.values()) if stage.startswith(stages)), len(STEPS) - 1)
    return JobStep(at + 1, list(STEPS)[at], _DETAILS.get(stage, stage.capitalize() if " " in stage else ""))


def duration(start: datetime, end: datetime | None = None) -> str:
    """Such as `42 s`, `3 min 5 s` or `2 h 10 min`. Without `end`, until now."""
    minutes, seconds = divmod(max(round(((end or datetime.now(UTC)) - start).total_seconds()), 1), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
