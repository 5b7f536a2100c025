"""What all stored documents share."""

from pydantic import BaseModel, ConfigDict


class Report(BaseModel):
    """Fields that a later release adds are ignored on reading."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, validate_by_name=True, serialize_by_alias=True
    )
