"""Small tables whose factors and rules are known, and a plain model to describe."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rulenmf.core.measures import shares
from rulenmf.inference.covariates import Covariates
from rulenmf.inference.describing import describe_factors
from rulenmf.inference.held_out import RuleData
from rulenmf.model import Effort, Fitted, Mixture, Observations, Spec
from rulenmf.options import SolverOptions
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import as_table


def sheet(m, rng):
    return pd.DataFrame(
        {
            "age": rng.integers(18, 90, m),
            "dose": rng.lognormal(0, 1, m),
            "ferritin": np.where(rng.random(m) < 0.25, np.nan, rng.normal(100, 30, m).round()),
            "ward": rng.choice(["north", "south", "east", "west", "annex", "icu", "day"], m),
            "fasting": rng.integers(0, 2, m),
            "clinic": rng.integers(1, 7, m),
            "sex": rng.choice(["F", "M"], m),
        }
    )


def rows_of(rule, frame):
    return resolve_rules([rule], Scope(as_table(frame))).cover[:, 0]


def counts(on, rng, n=40, depth=500):
    """A baseline in every row, and a programme for each column of `on` in the rows that it marks."""
    levels = np.column_stack([on, np.ones(len(on))]) * rng.gamma(8, 1 / 8, (len(on), on.shape[1] + 1))
    G = np.vstack([rng.dirichlet(np.full(n, 0.25), on.shape[1]), rng.dirichlet(np.full(n, 5))])
    mixture = levels / levels.sum(axis=1, keepdims=True)
    return rng.poisson(mixture @ G * depth * rng.lognormal(0, 0.5, (len(on), 1))).astype(float), mixture


def fitted(X, k, loss="poisson"):
    options = SolverOptions(method="plain", loss=loss, max_iter=40)
    return Spec(Mixture, k, options, effort=Effort(max_iter=40)).fit(Observations(X))


def flat(k):
    """A model that finds nothing, for tests of rules on covariates alone."""
    return Fitted(Flat(Spec(Flat, k, SolverOptions()), np.ones((1, k))), None)


class Flat(Mixture):
    def refit(self, *_):
        return self

    def shares(self, X, without=()):
        return np.full((X.shape[0], self.spec.k), 1 / self.spec.k)


def describe(X, covariates, fit, given=None, units=None, depth_free=True, seed=0, **options):
    table = as_table(X)
    scope = Scope(table, [] if covariates is None else [as_table(covariates)])
    roles = Covariates(scope, table.columns, **options)
    design = replace(roles.design, depth=scope.row_totals if depth_free else None)
    data = RuleData(X, table.columns, scope, design if units is None else replace(design, units=units))
    found = shares(fit.fit.F, fit.fit.G) if given is None else given
    return describe_factors(found, data, roles, fit.model, seed)


def describe_share(share, covariates, units=None, seed=0, **options):
    """The first of two factors, which has this share."""
    both = np.column_stack([share, 1 - share])
    return describe(np.ones((len(share), 4)), covariates, flat(2), both, units, seed=seed, **options)[0]


def noisy(inside, rng, spread=0.12):
    return np.clip(0.2 + 0.4 * inside + rng.normal(0, spread, len(inside)), 0, 1)
