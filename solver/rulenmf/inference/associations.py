"""Every factor against every usable covariate, by a linear model.

The effect and its interval come from the model of the share itself. The p value comes from the same model of
the share's square root: most shares are near 0 in most rows, and a few large ones would drown the test.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from rulenmf.core.arrays import Floats, Indices, Mask
from rulenmf.core.progress import pulse
from rulenmf.inference.design import StudyDesign
from rulenmf.inference.linear import indicators, squares
from rulenmf.inference.regression import between_units, within_units
from rulenmf.results.model import CLEAR, Association
from rulenmf.rules.labels import classes_of
from rulenmf.rules.learning.variables import Predictor
from rulenmf.rules.scope import Scope

_CONTROL = re.compile(
    r"(?:control|ctrl?|con|healthy|normal|wt|wild.?type|placebo|vehicle|mock|sham|dmso|baseline|reference|pre"
    r"|before|no|false|neg|negative|none|never|naive|untreated|unstim\w*|uninfected|unexposed|non.?\w+)s?",
    re.I,
)
_CATEGORY_NAME = re.compile(r"cluster|leiden|louvain|batch|site|cent(?:er|re)|plate|lane|type|class", re.I)
_STRONGER = 1.5  # times the relative change, for one factor's change to account for another's
_MAX_RIVALS = 5  # clear covariates of one factor that are tried against each other


class Covariate(NamedTuple):
    """`values` has a number for each row, or for a category its position in `levels`. NaN is missing."""

    name: str
    values: Floats
    levels: Sequence[str] | None = None

    @classmethod
    def read(cls, name: str, scope: Scope, *, as_category: bool = False) -> "Covariate":
        """Text is always a category."""
        if not as_category and not scope.is_text(name):
            return cls(name, np.where(np.isfinite(scope.column(name)), scope.column(name), np.nan))
        levels, codes = classes_of(name, scope)
        return cls(name, np.where(codes < 0, np.nan, codes), levels)

    def columns(self) -> Floats:
        """As regressors, with NaN where it is missing."""
        values = self.values[:, None]
        return values if self.levels is None else (values == np.arange(len(self.levels))) + 0 * values


def as_covariates(predictors: Sequence[Predictor], scope: Scope) -> list[Covariate]:
    """A column of numbers gets a slope, unless it has few values and is named like `cluster` or `site`."""
    categories = {one.column for one in predictors if one.kind == "category"}

    def read(name: str) -> Covariate:
        if name not in categories and (days := scope.dates(name)) is not None:
            return Covariate(name, (days - np.datetime64("2000-01-01")) / np.timedelta64(1, "D") / 365.25)
        return Covariate.read(
            name, scope, as_category=name in categories and bool(_CATEGORY_NAME.search(name))
        )

    return list(map(read, dict.fromkeys(one.column for one in predictors)))


def find_associations(
    shares: Floats,
    covariates: Sequence[Covariate],
    design: StudyDesign,
    own_designs: Mapping[str, StudyDesign] | None = None,
) -> list[Association]:
    """By factor, then in the order of `covariates`. What the design leaves no way to estimate is left out.

    A covariate that `design` adjusts for needs one without it, in `own_designs`.
    """
    designs = {one.name: (own_designs or {}).get(one.name, design) for one in covariates}
    found = [each for one in covariates for each in associations_of(shares, one, designs[one.name])]
    found.sort(key=lambda each: each.factor)
    # A factor that no row has, as is common in a catalogue, is no test and must not dilute the others.
    q_values, tested = np.ones(len(found)), (shares.sum(axis=0) > 0)[[each.factor for each in found]]
    q_values[tested] = benjamini_hochberg(np.array([each.p_value for each in found])[tested])
    found = [each.model_copy(update={"q_value": q}) for each, q in zip(found, q_values.tolist(), strict=True)]
    clear = [each for each in found if each.q_value <= CLEAR]
    mirrored = _compositional(clear, shares.mean(axis=0))
    rivals = _explained_by(clear, shares, {one.name: one for one in covariates}, designs)
    return [
        each.model_copy(update={"compositional": _key(each) in mirrored, "explained_by": rivals[_key(each)]})
        for each in found
    ]


def benjamini_hochberg(p_values: Floats) -> Floats:
    """The q values."""
    order = np.argsort(-p_values)
    q_values = np.empty_like(p_values)
    q_values[order] = np.minimum.accumulate(p_values[order] * len(order) / np.arange(len(order), 0, -1))
    return q_values


def associations_of(
    shares: Floats, covariate: Covariate, design: StudyDesign, baseline: str | None = None
) -> Iterator[Association]:
    """One covariate against each column of `shares`, with q values that are not yet corrected."""
    pulse()
    rows = _usable_rows(shares, covariate, design)
    if np.count_nonzero(rows) < 3:
        return
    design = design if rows.all() else design.take(rows)
    values, shares = covariate.values[rows], shares[rows]
    levels: Sequence[str | None] = [None]
    if covariate.levels is None:
        regressors, codes, baseline = values[:, None], None, None
    else:
        codes = values.astype(np.intp)
        present = _baseline_first(codes, covariate.levels, design, baseline)
        baseline, *levels = (covariate.levels[at] for at in present)
        regressors = indicators(codes, present[1:])
    if not regressors.size:
        return
    within = design.varies_within_units(regressors)
    fits = (within_units if within else between_units)(shares, regressors, codes, design)
    for at, effects, errors, freedom, n_units in fits:
        of_shares, of_roots = np.split(effects / errors, 2)
        t = np.where(of_shares * of_roots > 0, np.abs(of_roots), np.minimum(abs(of_shares), abs(of_roots)))
        p_values = np.maximum(2 * stdtr(freedom, -t), 1e-300)
        effects, margins = effects[: len(t)], stdtrit(freedom, 0.975) * errors[: len(t)]
        for factor, (effect, margin, p_value) in enumerate(zip(effects, margins, p_values, strict=True)):
            yield Association(
                factor=factor,
                covariate=covariate.name,
                level=levels[at],
                baseline=baseline,
                effect=effect,
                low=effect - margin,
                high=effect + margin,
                p_value=p_value,
                q_value=p_value,
                n_units=n_units,
                within_units=within,
            )


def _usable_rows(shares: Floats, covariate: Covariate, design: StudyDesign) -> Mask:
    """Complete rows, less those of a category that only one unit has."""
    rows = design.complete & ~np.isnan(covariate.values) & shares.any(axis=1)
    if covariate.levels is not None:
        codes = covariate.values[rows].astype(np.intp)
        rows[rows] = _units_by_level(codes, design.units[rows], len(covariate.levels))[codes] > 1
    return np.asarray(rows)


def _units_by_level(codes: Indices, units: Indices, n_levels: int) -> Indices:
    return np.bincount(np.unique(units * n_levels + codes) % max(n_levels, 1), minlength=n_levels)


def _baseline_first(
    codes: Indices, levels: Sequence[str], design: StudyDesign, wanted: str | None
) -> Indices:
    """The levels that occur. The baseline is one named like a control, or else the first common one."""
    counts = _units_by_level(codes, design.units, len(levels))
    present = np.flatnonzero(counts)
    comparable = present[squares(design.row_nuisance.residuals(indicators(codes, present))) > 0]

    def merit(at: int) -> tuple[bool, ...]:
        is_control = bool(_CONTROL.fullmatch(levels[at]))
        return levels[at] == wanted, at in comparable, is_control, 2 * counts[at] >= counts.max()

    first = max(present.tolist(), key=merit)
    return np.append(first, present[present != first])


_Key = tuple[int, str, str | None]


def _key(association: Association) -> _Key:
    return association.factor, association.covariate, association.level


def _compositional(clear: Sequence[Association], mean_shares: Floats) -> set[_Key]:
    """Those that go against another factor whose share changes far more, for its size."""
    changes = defaultdict(list)
    for each in clear:
        changes[each.covariate, each.level].append((_key(each), each.effect / mean_shares[each.factor]))
    return {
        key
        for together in changes.values()
        for key, own in together
        if any(other / own < -_STRONGER for _, other in together)
    }


def _explained_by(
    clear: Sequence[Association],
    shares: Floats,
    covariates: Mapping[str, Covariate],
    designs: Mapping[str, StudyDesign],
) -> defaultdict[_Key, list[str]]:
    """For each association, the factor's other clear covariates that reverse it, or halve it to unclear."""
    leading: defaultdict[int, list[str]] = defaultdict(list)
    for each in sorted(clear, key=lambda each: each.p_value):
        if each.covariate not in (names := leading[each.factor]) and len(names) < _MAX_RIVALS:
            names.append(each.covariate)
    adjusted: dict[tuple[str, str], dict[_Key, Association]] = {}
    found = defaultdict(list)
    for each in clear:
        name, names = each.covariate, leading[each.factor]
        for rival in (other for other in names if other != name and name in names):
            if (name, rival) not in adjusted:
                design = replace(
                    designs[name], adjust=np.hstack([designs[name].adjust, covariates[rival].columns()])
                )
                again = associations_of(shares, covariates[name], design, each.baseline)
                adjusted[name, rival] = {_key(one): one for one in again}
            after = adjusted[name, rival].get(_key(each))
            if after is None or after.effect / each.effect < (0.5 if after.p_value > CLEAR else 0):
                found[_key(each)].append(rival)
    return found
