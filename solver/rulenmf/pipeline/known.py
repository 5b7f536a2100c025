"""Checking what a request asks of its reference. The API calls this, so it imports nothing that fits."""

from collections.abc import Iterator, Mapping
from typing import Any

from rulenmf.errors import InputError
from rulenmf.options import GUIDES, KOption, Task
from rulenmf.options.methods import GUIDED_DEFAULT
from rulenmf.references.knowledge import Knowledge, Known


def check_fixed(task: Task, knowledge: Knowledge, given: Mapping[str, Any], in_study: bool) -> None:
    """Refuse what cannot go with `fixed`, and what needs it. `given` is as in `build_problem`."""
    if not task.fixed:
        if task.new_factors:
            raise InputError.at("new_factors", "it adds to a reference's profiles, so set `fixed` too.")
        return
    if knowledge.reference is None:
        raise InputError.at("fixed", "it needs `reference`, a table of known profiles.", "missing_field")
    if in_study:
        raise InputError.at("fixed", "the factors are given, so a study has nothing to compare. Run one job.")
    if guides := [name for name in GUIDES if getattr(task, name) is not None or given.get(name) is not None]:
        fault = f"the profiles are the factors, so nothing else can guide them. Leave out `{guides[0]}`"
        raise InputError.at("fixed", f"{fault}; rules for the factors are learned afterwards.")
    if not task.solver.traits.discovers or task.solver.structure == "groups":
        raise InputError.at("fixed", "it has its own method. Leave `method` and that method's options unset.")
    if task.matrix.scale != "none" or task.matrix.negatives == "shift":
        fault = "the table must stay in the reference's units, so it cannot be scaled or shifted."
        raise InputError.at("fixed", f"{fault} Leave `scale` unset; noisy columns count for less as it is.")


def k_of_reference(k: KOption, task: Task, known: Known) -> KOption:
    """With `fixed`, the number of factors before any are added automatically. Otherwise `k`."""
    if not known.fixed or known.profiles is None:
        return k
    n_profiles = len(known.profiles.names)
    total = n_profiles + (0 if task.new_factors == "auto" else task.new_factors)
    if k not in ("auto", total):
        fault = (
            f"with `fixed`, the factors are the reference's {n_profiles:,} profiles and any `new_factors`."
        )
        raise InputError.at("k", f"{fault} Leave it unset.")
    return total


def start_warnings(own: Mapping[str, Any], method: str) -> Iterator[str]:
    """`own` has the request's rules and arrays by name."""
    if (
        own["G_init"] is not None
        and own["rules"] is None
        and own["target"] is None
        and method == GUIDED_DEFAULT
    ):
        yield (
            f"`G_init` is only a start, and with it the method is {GUIDED_DEFAULT}, which mines rules and "
            "pulls the factors towards them. To keep known profiles as they are, give them as `reference` "
            "and set `fixed`. To start a fit without rules from them, set `method` to plain."
        )
