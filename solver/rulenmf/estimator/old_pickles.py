"""The modules that pickles of release 0.1.0 name. A pickle names `RuleNMF` first, which imports this."""

import sys
from types import ModuleType

from rulenmf.preprocessing import preparation
from rulenmf.results import model, result_builder

sys.modules["rulenmf.account"] = ModuleType("rulenmf.account")
vars(sys.modules["rulenmf.account"])["Account"] = result_builder.ResultBuilder
sys.modules["rulenmf.result"] = model
sys.modules["rulenmf.tables.preparation"] = preparation
