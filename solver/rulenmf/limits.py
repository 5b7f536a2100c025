"""Limits on one piece of work. The service reads each from `RULENMF_<NAME>`."""

from pydantic import BaseModel, Field

from rulenmf.errors import LimitError

GIB = 2**30


class Limits(BaseModel):
    """The most that one table or job may ask for. Work past a limit is refused with a LimitError."""

    max_upload_bytes: int = Field(2 * GIB, gt=0, description="Size of an upload")
    max_unpacked_bytes: int = Field(8 * GIB, gt=0, description="Size of a file after decompression")
    max_rows: int = Field(20_000_000, gt=0, description="Rows of a table, stored or only declared")
    max_columns: int = Field(2_000_000, gt=0, description="Columns of a table, stored or only declared")
    max_cells: int = Field(1_000_000_000, gt=0, description="Cells of a dense table, entries of a sparse one")
    max_rules: int = Field(10_000, gt=0, description="Rules in a job or rule set")
    max_rule_length: int = Field(100_000, gt=0, description="Characters in one rule")
    max_rule_depth: int = Field(50, gt=0, description="Nesting of one rule")
    max_k: int = Field(1_000, gt=0, description="Factors")
    max_iterations: int = Field(1_000_000, gt=0, description="`max_iter` times `restarts`")
    max_memory_bytes: int = Field(16 * GIB, gt=0, description="Memory of one job, estimated and actual")

    @staticmethod
    def of(settings: "Limits") -> "Limits":
        """Only the limits, without what else a subclass holds."""
        return Limits(**settings.model_dump(include=set(Limits.model_fields)))

    def check(self, limit: str, value: int, what: str) -> None:
        """Refuse a `value` above the named limit. `what` says what was counted: "the number of rules"."""
        allowed = getattr(self, limit)
        if value > allowed:
            fault = f"{what[:1].upper()}{what[1:]} is {value:,}, above the limit of {allowed:,}"
            raise LimitError(f"{fault} (RULENMF_{limit.upper()}).")


DEFAULT_LIMITS = Limits()
