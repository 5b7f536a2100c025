"""The specification of a job or a study, as a request gives it: the solver's task, and where its data are."""

from typing import Annotated, Any
from uuid import UUID

from pydantic import BeforeValidator, Field, SkipValidation, StrictBool, model_validator

from rulenmf.options import MatrixOptions, Options, ReadOptions, RuleFormat, Rules, StudyOptions, Task
from rulenmf.options.naming import FactorNames
from rulenmf.options.validation import ValidationOptions

Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
# The table's reader checks cells, since it can name the row and the column.
CellRows = SkipValidation[list[list[float | bool | str | None]]]


class Naming(Options):
    """What the owner of a job, study, dataset or rule set chooses, and can change later."""

    name: Name | None = Field(None, description="Your own name for it")
    shared: StrictBool = Field(False, description="Let everyone with a key read it")


class ImportOptions(Options):
    """How to read a rules file."""

    format: RuleFormat | None = Field(None, description="Detected from the content if not given")
    ordered: bool = Field(False, description="A row counts only for the first rule that it meets")


class DatasetMatrix(MatrixOptions):
    """X from an uploaded dataset."""

    dataset: UUID


class InlineTable(Options):
    """A table that is written out in the request."""

    values: CellRows
    columns: list[str] | None = None
    row_ids: list[Annotated[str, Field(coerce_numbers_to_str=True)]] | None = None
    id_column: str | None = None


class InlineMatrix(InlineTable, MatrixOptions):
    """X from a table in the request. A bare list of rows stands for `values`."""


class FilePath(ReadOptions):
    """A file that the service reads where it is, and how to read it."""

    path: str = Field(
        min_length=1,
        max_length=4000,
        pattern=r"^[^\x00-\x1f]*$",
        description="An h5ad, Zarr or Parquet file under one of the folders in RULENMF_DATA_ROOTS",
    )


class PathDataset(Naming, FilePath):
    """A dataset whose matrix stays in its file."""


class PathMatrix(MatrixOptions, FilePath):
    """X from a file that the service reads where it is."""


def _one_of(kinds: Any) -> BeforeValidator:
    return BeforeValidator(
        lambda given: {"values": given} if isinstance(given, list) else given,
        json_schema_input_type=kinds | CellRows,
    )


MatrixSource = Annotated[
    DatasetMatrix | InlineMatrix | PathMatrix, _one_of(DatasetMatrix | InlineMatrix | PathMatrix)
]


class RuleSetSource(Options):
    """Rules from an uploaded rule set."""

    ruleset: UUID


class RuleDatasets(Options):
    """Tables that are matched to X's rows by their ids."""

    rule_datasets: list[UUID] = Field(
        [], max_length=20, description="Other datasets that rules may read, such as sample sheets"
    )


class DatasetSource(Options):
    """An uploaded dataset."""

    dataset: UUID


class JobSource(Options):
    """The factors of a job that succeeded."""

    job: UUID


class KnownSources(Options):
    """What the field already knows. In a form, each can be a file instead. A bare id names what is stored."""

    reference: DatasetSource | JobSource | InlineTable | UUID | None = Field(
        None, description="Known profiles, to name the factors by or, with `fixed`, to serve as the factors"
    )
    gene_sets: DatasetSource | UUID | dict[str, list[str]] | None = Field(
        None, description="Sets to test each factor for: a GMT file, or each set's genes by its name"
    )
    symbols: DatasetSource | UUID | dict[str, str] | None = Field(
        None, description="The symbol of each id: a table, or an object", union_mode="left_to_right"
    )


class JobFields(Naming, RuleDatasets, KnownSources, Task):
    """A job whose table comes as a file."""

    rules: Rules | RuleSetSource | None = Task.model_fields["rules"]  # type: ignore[assignment]


class JobRequest(JobFields):
    """A job whose table is a dataset or a path, or is written out in the request."""

    matrix: MatrixSource


class StudyFields(StudyOptions, JobFields):
    """A study whose table comes as a file."""

    @model_validator(mode="before")
    @classmethod
    def _k_from_grid(cls, given: Any) -> Any:
        """The request is first checked as one job, which needs a k that the grid will really try."""
        grid = given.get("grid") if isinstance(given, dict) else None
        ks = grid.get("k") if isinstance(grid, dict) else None
        return {"k": ks[0]} | given if isinstance(ks, list) and ks else given


class StudyRequest(StudyFields):
    """A study whose table is a dataset or a path, or is written out in the request."""

    matrix: MatrixSource


class TransformRequest(RuleDatasets):
    """New rows. They are prepared as the job's were, so the matrix takes no options for that."""

    matrix: MatrixSource


class ValidationFields(Naming, RuleDatasets, ValidationOptions):
    """A validation whose table comes as a file."""


class ValidationRequest(ValidationFields, TransformRequest):
    """A validation whose table is a dataset or a path, or is written out in the request."""


class FactorNaming(FactorNames):
    """Names that are given here win over those that are carried."""

    carry_from: UUID | None = Field(
        None, description="An earlier job, whose matching factors give their names"
    )


def fields_of(model: type[Options], whole: Options) -> dict[str, Any]:
    """The fields of `whole` that it has from `model`."""
    return {name: getattr(whole, name) for name in model.model_fields}
