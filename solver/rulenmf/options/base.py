"""What all groups of options share."""

from pydantic import BaseModel, ConfigDict


class Options(BaseModel):
    """Unknown fields, NaN and infinities are refused."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_by_name=True, serialize_by_alias=True
    )
