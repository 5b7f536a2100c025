"""The Python client of a rulenmf service.

result = Client().submit(frame, rules=["age >= 60", "dose < 2"], k=2).result()
"""

from rulenmf_client._client import DEFAULT_URL, Client
from rulenmf_client._follow_ups import Validation
from rulenmf_client._forms import open_files
from rulenmf_client._jobs import Job, Study
from rulenmf_client._results import Result, Summary, Transformed
from rulenmf_client._stored import Dataset, RuleSet
from rulenmf_client.errors import (
    AccessError,
    ConflictError,
    InputError,
    JobCancelledError,
    JobFailedError,
    NotFoundError,
    QueueFullError,
    RulenmfError,
    StorageFullError,
    UnavailableError,
    WaitTimeoutError,
)

__all__ = [
    "DEFAULT_URL",
    "AccessError",
    "Client",
    "ConflictError",
    "Dataset",
    "InputError",
    "Job",
    "JobCancelledError",
    "JobFailedError",
    "NotFoundError",
    "QueueFullError",
    "Result",
    "RuleSet",
    "RulenmfError",
    "StorageFullError",
    "Study",
    "Summary",
    "Transformed",
    "UnavailableError",
    "Validation",
    "WaitTimeoutError",
    "open_files",
]
