"""Rules: their language, other tools' formats, and mining. Importing this loads no scikit-learn."""

from rulenmf.rules.importing import import_rules
from rulenmf.rules.labels import label_rules
from rulenmf.rules.mining import check_mining, mine_rules
from rulenmf.rules.ruleset import AppliedRules, resolve_rules
from rulenmf.rules.scope import Scope

__all__ = [
    "AppliedRules",
    "Scope",
    "check_mining",
    "import_rules",
    "label_rules",
    "mine_rules",
    "resolve_rules",
]
