"""Non-negative matrix factorization whose factors are described by readable rules."""

from typing import TYPE_CHECKING, Any

from rulenmf.errors import InputError

if TYPE_CHECKING:
    from rulenmf.estimator import RuleNMF

__version__ = "0.3.0.dev0"
__all__ = ["InputError", "RuleNMF", "__version__"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line reads the options without scikit-learn and Numba.
    if name == "RuleNMF":
        from rulenmf.estimator import RuleNMF

        return RuleNMF
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
