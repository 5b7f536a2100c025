"""`fixed`: the reference's profiles are the factors, and each row is attributed to them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rulenmf.core.arrays import Matrix
from rulenmf.core.measures import cosines
from rulenmf.core.progress import OnProgress, Progress
from rulenmf.errors import listed, quoted
from rulenmf.fitting.terms import Terms
from rulenmf.model import Effort, Fitted, Observations, Spec, plain
from rulenmf.model.attribution import Attribution, KnownProfiles
from rulenmf.options import LossName
from rulenmf.pipeline.problem import Problem
from rulenmf.references.new_factors import Misfit
from rulenmf.references.profiles import Profiles
from rulenmf.results.model import Choice
from rulenmf.results.result_builder import Solution

TWINS = 0.9999  # the cosine of two profiles' square roots
MANY_ROWS, DRAWS_FOR_MANY = 10_000, 100


def attribute_rows(problem: Problem, on_progress: OnProgress | None) -> Solution:
    """The factors of a problem in memory."""
    model, solution = learn_cohort(problem, problem.table.n_rows, on_progress)
    if on_progress:
        on_progress(Progress("attributing"))
    arrays = model.attribute(problem.X)
    fit = replace(model.as_fit(problem.X, model.loadings(arrays["amounts"])), options=solution.fit.options)
    return replace(solution, fitted=Fitted(model, fit), attribution=arrays)


def learn_cohort(
    problem: Problem, n_rows: int, on_progress: OnProgress | None
) -> tuple[Attribution, Solution]:
    """The model, and a solution whose F is still rough. `n_rows` will be attributed in all."""
    task, profiles, choices = problem.task, problem.known.profiles, []
    assert profiles is not None
    if on_progress:
        on_progress(Progress("learning from the cohort"))
    if (loss := task.solver.loss) == "auto":
        loss, reason = _kind_of_noise(problem.X)
        choices.append(Choice(option="loss", value=loss, reason=reason))
    solver, terms = plain(task.solver, loss=loss), Terms([KnownProfiles(profiles.values)])
    spec = Spec(Attribution, len(profiles.names), solver, terms=terms, effort=Effort(rough=True))
    model, misfit = Attribution.learn(spec, problem.X, task.new_factors)
    if n_rows > MANY_ROWS:
        model = replace(model, draws=DRAWS_FOR_MANY)
    if task.new_factors == "auto":
        reason = "New factors were added while the rows shared a misfit that a new profile could explain."
        choices.append(Choice(option="new_factors", value=model.spec.k - spec.k, reason=reason))
    options = task.solver.model_copy(update={"loss": loss, "structure": "mixture", "weighting": "noise"})
    fit = replace(model.as_fit(problem.X, model.place(Observations(problem.X), rough=True)), options=options)
    warnings = [*problem.warnings, *_twins_warning(profiles), *_misfit_warning(problem, misfit)]
    solution = Solution(
        Fitted(model, fit),
        warnings=warnings,
        learned=True,
        has_depth=True,
        choices=[*choices, *problem.covariates.choices],
    )
    return model, solution


def _kind_of_noise(X: Matrix) -> tuple[LossName, str]:
    cells = X if isinstance(X, np.ndarray) else X.data
    if not (cells % 1 > 0).any():
        reason = "The values are whole numbers, so they are taken as counts, whose overdispersion is learned."
        return "poisson", reason
    reason = "The values are not counts, so how their noise grows with their size is learned."
    return "squared", reason


def _twins_warning(profiles: Profiles) -> Iterator[str]:
    """Between such profiles, the cohort's prior would take one side by chance, and be sure of it."""
    roots = np.sqrt(profiles.values)
    if len(pairs := np.argwhere(np.triu(cosines(roots, roots), 1) > TWINS)):
        one, other = (quoted(profiles.names[at]) for at in pairs[0])
        yield (
            f"The profiles {one} and {other} are all but equal on the matched features (such pairs: "
            f"{len(pairs):,}). How a row is divided between them is arbitrary, so read their sum."
        )


def _misfit_warning(problem: Problem, misfit: Misfit) -> Iterator[str]:
    if not misfit.matters:
        return
    columns, symbols = problem.preparation.columns, problem.preparation.symbols
    highest = [symbols.get(columns[at], columns[at]) for at in np.argsort(-misfit.excess)[:4]]
    advice = "The known profiles may be a little off for these data."
    if misfit.lacks_profile and problem.task.new_factors != "auto":
        advice = "The reference may lack a profile: set `new_factors` to auto to look for it."
    yield (
        f"Rows fit badly in a common way, with more than the profiles explain in {listed(highest)}. That "
        f"misplaces about {misfit.size:.0%} of a row, which the intervals do not allow for. {advice}"
    )
