"""Whether a fit's associations and factors repeat in another cohort."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rulenmf.core.arrays import Floats, Indices, Matrix
from rulenmf.core.measures import correlations, cosines, root_profiles
from rulenmf.core.progress import OnProgress
from rulenmf.errors import InputError
from rulenmf.inference.associations import Covariate, associations_of, benjamini_hochberg
from rulenmf.inference.covariates import Covariates
from rulenmf.model import FactorModel, Observations, plain
from rulenmf.results.model import CLEAR, Association
from rulenmf.results.plain_words import STABLE
from rulenmf.results.validation import RepeatedAssociation

ALIKE_PROFILES = 0.5  # Factors of unrelated cohorts correlate near 0.
_RESTARTS, _MAX_ITER = 4, 200


def repeated_associations(
    original: Sequence[Association], shares: Floats, covariates: Covariates, rows: Indices
) -> list[RepeatedAssociation]:
    """On these rows. Only the clear ones are tried again, and corrected for."""
    clear = [each for each in original if each.q_value <= CLEAR]
    again = {
        (each.factor, each.covariate, each.level, each.baseline): each
        for name, baseline in dict.fromkeys((one.covariate, one.baseline) for one in clear)
        for each in _estimated(name, baseline, shares, covariates, rows)
    }
    found = [again.get((each.factor, each.covariate, each.level, each.baseline)) for each in clear]
    q_values = iter(benjamini_hochberg(np.array([each.p_value for each in found if each])).tolist())
    found = [each and each.model_copy(update={"q_value": next(q_values)}) for each in found]
    return [
        RepeatedAssociation(
            original=before, new=now, repeats=now and now.q_value <= CLEAR and now.effect * before.effect > 0
        )
        for before, now in zip(clear, found, strict=True)
    ]


def _estimated(
    name: str, baseline: str | None, shares: Floats, covariates: Covariates, rows: Indices
) -> Iterator[Association]:
    try:
        covariate = Covariate.read(name, covariates.scope, as_category=baseline is not None)
    except InputError:  # the new cohort lacks it
        return
    if name in covariates.adjust:
        covariates = replace(covariates, adjust=[other for other in covariates.adjust if other != name])
    covariate = covariate._replace(values=covariate.values[rows])
    yield from associations_of(shares[rows], covariate, covariates.design.take(rows), baseline)


class Recovery(NamedTuple):
    """By factor, how well a fresh fit agrees with it. NaN for a profile that is fixed."""

    share_correlation: Floats
    profile_correlation: Floats

    def comes_back(self, factor: int) -> bool:
        """Shares alone could agree by chance, since a cohort's rows vary in only a few directions."""
        agreement = self.share_correlation[factor], self.profile_correlation[factor]
        return bool(agreement[0] >= STABLE and agreement[1] >= ALIKE_PROFILES)


def recovery(model: FactorModel, data: Observations, on_progress: OnProgress | None = None) -> Recovery:
    """Fit as many factors afresh, unguided and from new starts, and compare them with the model's."""
    spec, found = model.spec, Recovery(*np.full((2, model.spec.k), np.nan))
    if not len(free := spec.terms.free(spec.k)):
        return found
    solver = plain(spec.solver) if spec.solver.traits.guided else spec.solver
    model = model.with_spec(
        solver=solver, effort=spec.effort._replace(restarts=_RESTARTS, max_iter=_MAX_ITER)
    )
    fresh = model.refit(data, solver.seed + 1, on_progress)
    for whole, part in zip(found, _agreement(model, fresh, data.X), strict=True):
        whole[free] = part[free]
    return found


def _agreement(model: FactorModel, fresh: FactorModel, X: Matrix) -> Recovery:
    """A cohort that lacks some factors splits others in their place, so the parts are also tried together."""
    G, fresh_G = (each.G[model.used] for each in (model, fresh))
    own, theirs = root_profiles(G, fresh_G, model.spec.solver.loss_traits.count_like)
    if (k := model.spec.k) == 1:
        return Recovery(*np.tile(cosines(own, theirs)[0], (2, 1)))
    shares, fresh_shares = model.shares(X), fresh.shares(X)
    one_to_one, together = np.eye(k), np.eye(k)[correlations(fresh_shares, shares).argmax(axis=1)]
    each_way = [np.diag(correlations(shares, fresh_shares @ parts)) for parts in (one_to_one, together)]
    parts = np.where((each_way[1] > each_way[0]) & together.any(axis=0), together, one_to_one) * (
        fresh_shares.mean(axis=0)[:, None] + 1e-9
    )
    blends = np.sqrt(theirs**2 @ (parts / parts.sum(axis=0)))
    contrasts = own - own.mean(axis=1, keepdims=True), blends - theirs.mean(axis=1, keepdims=True)
    return Recovery(np.maximum(*each_way), np.diag(cosines(*contrasts)))
