"""The one entry point of a job. It alone decides whether X is fitted in memory or in blocks.

The API checks requests with it, so nothing that fits is imported until a job runs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from rulenmf.core.progress import OnProgress, pulsing
from rulenmf.limits import Limits
from rulenmf.options import StudyOptions, Task
from rulenmf.pipeline.large.sampling import check_large
from rulenmf.pipeline.large.sizes import fits_in_blocks
from rulenmf.pipeline.problem import Problem, build_problem
from rulenmf.pipeline.recording import record_of, recorded_request, recorded_tables
from rulenmf.references.knowledge import NO_KNOWLEDGE, Knowledge
from rulenmf.results.model import Analysis
from rulenmf.results.record import RecordedInput, RecordedRequest
from rulenmf.tables import Table


@dataclass(frozen=True, eq=False)
class JobInput:
    """A task with its tables. `warnings` came from reading its rules."""

    task: Task
    table: Table
    others: Sequence[Table] = ()
    limits: Limits = field(default_factory=Limits)
    study: StudyOptions | None = None
    warnings: Sequence[str] = ()
    dask_address: str | None = None
    knowledge: Knowledge = NO_KNOWLEDGE
    rules_file: RecordedInput | None = None

    @property
    def _in_blocks(self) -> bool:
        has_cluster = self.dask_address is not None
        return not self.study and fits_in_blocks(self.task, self.table, self.limits, has_cluster=has_cluster)

    @cached_property
    def problem(self) -> Problem:
        """Checks the whole, or raises an InputError. Of a large table, only a few rows are read."""
        given = self.task, self.table, self.others, self.limits
        if self._in_blocks:
            problem = check_large(*given, self.knowledge)
        else:
            problem = build_problem(*given, study=self.study, knowledge=self.knowledge)
        return replace(problem, warnings=[*self.warnings, *problem.warnings])

    def request(self, *, read_in_place: bool = True) -> RecordedRequest:
        """What is asked for, as the record has it. Without `read_in_place`, no file is read to hash it."""
        inputs = recorded_tables(self.table, self.others, self.knowledge, read_in_place=read_in_place)
        request = recorded_request(self.task, [*inputs, *filter(None, [self.rules_file])])
        if self.study and self.study.predict:  # these columns stay out of X, which no option of a job says
            return request.model_copy(update={"not_kept": request.not_kept | {"predict": ""}})
        return request

    def analysis(self, on_progress: OnProgress | None = None) -> Analysis:
        """Run the job. `on_progress` is called throughout, and may raise to cancel."""
        found = self._fitted(on_progress)
        with pulsing(on_progress):
            record = record_of(self.request(), found.arrays)
        return replace(found, result=found.result.model_copy(update={"record": record}))

    def _fitted(self, on_progress: OnProgress | None) -> Analysis:
        from rulenmf.pipeline.analysis import analyse
        from rulenmf.pipeline.large.analysis import analyse_large

        if not self._in_blocks:
            return analyse(self.problem, on_progress=on_progress)
        given = self.task, self.table, self.others, self.limits
        found = analyse_large(*given, self.knowledge, dask_address=self.dask_address, on_progress=on_progress)
        warnings = list(dict.fromkeys([*self.warnings, *found.result.warnings]))
        return replace(found, result=found.result.model_copy(update={"warnings": warnings}))
