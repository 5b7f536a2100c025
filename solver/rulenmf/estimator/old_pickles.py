"""The modules that pickles of release 0.1.0 name. A pickle names `RuleNMF` first, which imports this."""

import sys

from rulenmf.preprocessing import preparation
from rulenmf.results import model, result_builder

sys.modules["rulenmf.account"] = result_builder
sys.modules["rulenmf.result"] = model
sys.modules["rulenmf.tables.preparation"] = preparation
