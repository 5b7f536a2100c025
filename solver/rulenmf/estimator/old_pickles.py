"""What the pickles of earlier releases need: the modules that they name, and the fields added since.

A pickle names `RuleNMF` first, which imports this module.
"""

import sys
from types import ModuleType

from pydantic import BaseModel

from rulenmf.preprocessing import preparation
from rulenmf.results import model, result_builder

sys.modules["rulenmf.account"] = ModuleType("rulenmf.account")
vars(sys.modules["rulenmf.account"])["Account"] = result_builder.ResultBuilder
sys.modules["rulenmf.result"] = model
sys.modules["rulenmf.tables.preparation"] = preparation


def add_new_fields(value: object) -> None:
    """Give each model within an unpickled `value` the defaults of the fields that it lacks, in place."""
    if isinstance(value, BaseModel):
        fields, held = type(value).model_fields, vars(value)
        for name, field in fields.items():  # popped and put back, to keep the declared order
            held[name] = held.pop(name) if name in held else field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel | model.Analysis | result_builder.ResultBuilder):
        value = vars(value)
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            add_new_fields(part)
