"""The names that users give to factors."""

from typing import Annotated

from pydantic import Field, StringConstraints

from rulenmf.options.base import Options

MAX_NAME = 200
FactorName = Annotated[
    str,
    StringConstraints(strip_whitespace=True, min_length=1, max_length=MAX_NAME, pattern=r"^[^\x00-\x1f]*$"),
]


class FactorNames(Options):
    """Factors that are not listed keep their names."""

    names: dict[int, FactorName | None] = Field({}, description="By factor, from 0. Null removes a name.")
