"""The options of validating a job on another cohort."""

from pydantic import Field, StrictBool

from rulenmf.options.base import Options


class ValidationOptions(Options):
    """What the tests allow for in the new cohort. What is left unset is as it was in the job."""

    unit_column: str | None = Field(
        None, title="Person or other unit", description="The column that says whose sample a row is"
    )
    detect_units: StrictBool = Field(
        True,
        title="Detect units",
        description="With no unit column, use a covariate that plainly names units",
    )
    batch_column: str | None = Field(
        None, title="Batch", description="The column that names each row's batch"
    )
    adjust: list[str] | None = Field(
        None, title="Adjust for", description="Covariates that every test allows for"
    )
