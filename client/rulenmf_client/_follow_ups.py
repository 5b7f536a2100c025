"""A validation on the service."""

from typing import Any

from rulenmf_client._connection import SLOW
from rulenmf_client._work import Work


class Validation(Work):
    """A job's factors and rules, under test on another cohort. `Job.submit_validation` starts one."""

    _route = "jobs"

    def result(self, timeout: float | None = None) -> dict[str, Any]:
        """Wait, and fetch `factors` (each with `verdict` and `p_value`), `row_fit`, `warnings` and more."""
        return self._connection.json("GET", self._wait_for_success(timeout)._path("validation"), timeout=SLOW)

    def report(self) -> str:
        """The report, as one self-contained HTML page."""
        return self._wait_for_success()._get("report").decode()

    def rows_csv(self) -> bytes:
        """Each new row's shares and fit, and whether it is unusual."""
        return self._wait_for_success()._get("validation", "rows")
