"""The service's settings, each read from the environment variable `RULENMF_<NAME>`."""

import re
from typing import Annotated, Any, Literal

from pydantic import DirectoryPath, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from rulenmf.limits import Limits
from rulenmf_store import roots
from rulenmf_store.errors import SetupError


class Settings(BaseSettings, Limits):
    """Every setting, with the solver's limits. An empty variable counts as not set."""

    model_config = SettingsConfigDict(env_prefix="RULENMF_", env_ignore_empty=True, allow_inf_nan=False)

    database_url: SecretStr | None = Field(None, description="Postgres: postgresql://user:password@host/name")
    broker_url: SecretStr | None = Field(None, description="Redis: redis://:password@host:6379/0")
    admin_key: SecretStr | None = Field(None, description="The key of the user `admin`, who makes other keys")
    lease_seconds: float = Field(30, ge=1, description="How long a silent worker keeps its job")
    checkpoint_seconds: float = Field(60, gt=0, description="How often a running job saves its state")
    concurrency: int | None = Field(None, ge=1, description="Jobs that one worker runs at once")
    retention_days: float | None = Field(None, gt=0, le=36_500, description="Delete ended jobs after this")
    root_path: str = Field("", description="The path under which a proxy serves it, such as /rulenmf")
    database_disk: DirectoryPath | None = Field(None, description="A folder on Postgres's disk, to watch")
    dask_address: str | None = Field(None, description="A Dask scheduler for large jobs: tls://host:8786")
    data_roots: Annotated[tuple[roots.Root, ...], NoDecode] = Field(
        (), description="Folders whose files datasets may name: /data/atlases:alice=/data/alice"
    )
    log_level: Literal["DEBUG", "INFO", "WARNING", "ERROR"] = "INFO"

    max_json_bytes: int = Field(256 * 2**20, gt=0, description="Size of a JSON body or a rules file")
    max_waiting_jobs: int = Field(2_000, gt=0, description="Queued jobs of one user")
    max_study_jobs: int = Field(1_000, gt=0, description="Jobs in one study")
    max_run_seconds: float = Field(6 * 3600, gt=0, description="Run time of one job")
    max_stored_bytes: int | None = Field(None, gt=0, description="Tables and results of one user")

    @field_validator("root_path")
    @classmethod
    def _as_prefix(cls, given: str) -> str:
        """Normalise a path prefix: empty, or with a leading slash and no trailing one."""
        prefix = f"/{given.strip('/')}".removesuffix("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII):
            raise ValueError("give only a path, such as /tools/rulenmf, of letters, digits and - _ . ~")
        return prefix

    @field_validator("data_roots", mode="before")
    @classmethod
    def _as_roots(cls, given: Any) -> Any:
        return roots.parse(given) if isinstance(given, str) else given

    def url(self, of: Literal["database", "broker"]) -> str:
        """The URL of the database or the broker. Raises SetupError if it is not set."""
        url: SecretStr | None = getattr(self, f"{of}_url")
        if url is None:
            raise SetupError(
                f"Set RULENMF_{of.upper()}_URL, or use `rulenmf serve`, which needs neither URL."
            )
        return url.get_secret_value()


def load_settings() -> Settings:
    """Read the settings from the environment. A bad value raises a SetupError that names it."""
    try:
        return Settings()
    except ValidationError as error:
        causes = (f"RULENMF_{str(each['loc'][0]).upper()}: {each['msg']}." for each in error.errors())
        raise SetupError(" ".join(causes)) from None
