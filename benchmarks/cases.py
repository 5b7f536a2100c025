"""Problems for the benchmarks: the reference cases, 20 Newsgroups, and seeded synthetic ones."""

import json
import os
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy import io, sparse

from rulenmf.options import MatrixOptions
from rulenmf.preprocessing import prepare
from rulenmf.rules import Scope, resolve_rules
from rulenmf.tables import read_path

REFERENCE = Path(os.environ.get("RULENMF_REFERENCE_DIR", Path(__file__).parents[2] / "shared"))
NAMES = ("wine", "abalone", "sports", "news4", "golub", "pbmc")
LARGEST_SHAPES = ((34_465, 89), (130, 54_676))


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    X: np.ndarray | sparse.csr_array
    k: int
    cover: np.ndarray | None = None  # P
    groups: np.ndarray | None = None  # each rule's factor
    reference: dict = field(default_factory=dict)  # by method: lambda, objective, representation_error, …

    @cached_property
    def target(self):
        return np.column_stack([self.cover[:, self.groups == j].any(axis=1) for j in range(self.k)])


def have_reference():
    return (REFERENCE / "cases").is_dir()


@cache
def reference_case(name):
    case = json.loads((REFERENCE / "cases" / f"{name}.json").read_text())
    table = read_path(REFERENCE / case["data"])
    X = np.ascontiguousarray(prepare(table, MatrixOptions(exclude=case["exclude"])).X)
    cover = resolve_rules([rule["expression"] for rule in case["rules"]], Scope(table)).cover
    groups = np.array([rule["factor"] for rule in case["rules"]])
    return Case(name, X, case["k"], cover, groups, case["reference"])


def newsgroups():
    X = sparse.csr_array(io.mmread(REFERENCE / "data" / "20news" / "matrix.mtx"), dtype=np.float64)
    return Case("20news", X, 20)


def plain_figures():
    """The paper's plain fits, each with its representation error."""
    from sklearn.datasets import load_breast_cancer

    wine, abalone, sports = (reference_case(name).X for name in NAMES[:3])
    return [
        (Case("abalone", abalone, 5), 1.93),
        (Case("sports", sports, 20), 1.69),
        (Case("sports", sports, 10), 3.01),
        (Case("wine without proline", wine[:, :-1], 6), 0.64),
        (Case("breast cancer", load_breast_cancer().data, 8), 0.21),
    ]


def synthetic(m, n, k=40, *, related=True, seed=0):
    """Rank k plus noise, under 5k random rules. If `related`, the true factors roughly follow the rules.

    Otherwise the factors are uniform, and so nearly parallel, which is the slow case for every method.
    """
    rng = np.random.default_rng(seed)
    ruled = Case("", None, k, *_random_rules(m, k, 5 * k, rng))
    if related:
        F = ruled.target * rng.uniform(0.2, 1.8, (m, k)) + 0.5 * rng.random((m, k)) ** 2
        X = F @ rng.gamma(0.5, 1, (k, n))
    else:
        X = rng.random((m, k)) @ rng.random((k, n))
    X += (0.1 if related else 0.01) * X.mean() * rng.random((m, n))
    return Case(
        f"{m:,} × {n:,}, {'related' if related else 'unrelated'} rules", X, k, ruled.cover, ruled.groups
    )


def synthetic_sparse(m, n, entries, k, rules, seed=0):
    """Counts, with the same number of entries in each row, spread evenly over the columns."""
    rng = np.random.default_rng(seed)
    each = entries // m
    stride = n // each
    columns = rng.integers(0, stride, (m, each), dtype=np.int32) + stride * np.arange(each, dtype=np.int32)
    values = rng.geometric(0.5, m * each).astype(np.float64)
    X = sparse.csr_array((values, columns.ravel(), each * np.arange(m + 1, dtype=np.int32)), shape=(m, n))
    return Case(f"{m:,} × {n:,} sparse", X, k, *_random_rules(m, k, rules, rng))


def _random_rules(m, k, count, rng):
    """Each row is under five rules on average, and no rule is empty."""
    cover = rng.random((m, count), dtype=np.float32) < 5 / count
    cover[rng.integers(0, m, count), np.arange(count)] = True
    return cover, np.arange(count) % k
