from itertools import permutations

import numpy as np
import pytest
from scipy import sparse

from rulenmf.core.measures import correspondence, membership
from rulenmf.options import Task
from rulenmf.pipeline.problem import build_problem
from rulenmf.pipeline.solution import solve
from rulenmf.rules import grouping

QUICK = {"max_iter": 1, "lambda": 1}


def naive_rfa(P, labels, merit, k, start, X):
    """Algorithm 1 on Python sets."""
    rows = [set(np.flatnonzero(column)) for column in P.T]
    members = [set(np.flatnonzero(column)) for column in membership(start).T]
    usable = [rule for rule in range(len(rows)) if rows[rule]]
    seats = {}

    def jaccard(a, b):
        return len(rows[a] & rows[b]) / len(rows[a] | rows[b])

    def seat(rule):
        free = [factor for factor in range(k) if factor not in seats]
        seats[max(free, key=lambda factor: len(members[factor] & rows[rule]))] = rule

    def distance(a, b):
        return np.linalg.norm(X[P[:, a]].mean(axis=0) - X[P[:, b]].mean(axis=0))

    for label in sorted({labels[rule] for rule in usable} - {None}) or [None]:
        seat(max((rule for rule in usable if labels[rule] == label), key=lambda rule: merit[rule]))
    while len(seats) < k:
        rest = [rule for rule in usable if rule not in seats.values()]
        seat(min(rest, key=lambda rule: max(jaccard(rule, centroid) for centroid in seats.values())))
    groups = np.full(len(rows), -1)
    for rule in usable:
        eligible = [factor for factor in range(k) if labels[rule] in (None, labels[seats[factor]])]
        groups[rule] = max(eligible, key=lambda factor: jaccard(rule, seats[factor]))
        if not jaccard(rule, seats[groups[rule]]):
            groups[rule] = min(eligible, key=lambda factor: distance(rule, seats[factor]))
    groups[list(seats.values())] = list(seats)
    return groups


@pytest.mark.parametrize("seed", range(30))
def test_rfa_agrees_with_a_naive_version(seed):
    rng = np.random.default_rng(seed)
    P = rng.random((70, 25)) < rng.choice([0.02, 0.1, 0.5], 25)
    labels = list(rng.choice([[None], ["a", "b", "c"], ["a", "b", None]][seed % 3], 25))
    merit, start, X = rng.integers(4, size=25).astype(float), rng.random((70, 5)), rng.random((70, 4))
    stored = sparse.csr_array(X) if seed % 2 else X
    found = grouping.by_rfa(grouping.Candidates(P, labels, merit), 5, start, stored)
    assert np.array_equal(found, naive_rfa(P, labels, merit, 5, start, X))


@pytest.mark.parametrize(("golden", "dropped"), [("rfa_supervised", ()), ("rfa_unlabelled", ("label",))])
def test_rfa_gives_the_authors_groups(reference, case, golden, dropped):
    expected = np.load(reference / "golden" / "wine.npz")
    _, table, task = case("wine")
    rules = [{key: rule[key] for key in rule if key not in ("factor", *dropped)} for rule in task["rules"]]
    task |= {"rules": rules, "F_init": expected["F0"].tolist(), "solver": QUICK}
    groups, decided = solve(build_problem(Task.model_validate(task), table)).groups, expected[golden] >= 0
    assert np.array_equal(groups[decided], expected[golden][decided])
    assert groups.min() == 0


@pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
def test_squared_errors_skip_missing_cells(stored):
    rng = np.random.default_rng(0)
    X, P = rng.random((40, 5)).round(1), rng.random((40, 6)) < 0.5
    X[rng.random(X.shape) < 0.1] = np.nan
    expected = [np.nansum((X[rows] - np.nanmean(X[rows], axis=0)) ** 2) for rows in P.T]
    assert np.allclose(grouping.squared_errors(stored(X), P), expected)


def test_the_best_rule_is_by_quality_then_accuracy_then_compactness(built):
    """With F_init giving every row to factor 0, the rule that is seated first lands there."""
    expressions = ["age < 50 => X", "age < 40 => X"]

    def first_seated(rules, **fields):
        problem = built(rules=rules, k=2, F_init=[[1, 0]] * 90, solver=QUICK, **fields)
        return list(solve(problem).groups).index(0)

    assert (
        first_seated([{"expression": expressions[0], "quality": -5}, expressions[1]], label_column="site")
        == 0
    )
    assert first_seated([*expressions[:1], "age < 40 => X"], label_column="site") == 1
    assert first_seated(["age < 40 => X", "age == 78 => X"], label_column="site") == 0
    assert first_seated(["age < 40 => X", "age == 78 => X"]) == 1


@pytest.mark.parametrize("n_rows", [12, 300])
def test_kmeans_finds_families_of_rules(n_rows):
    rng = np.random.default_rng(0)
    family = np.tile(np.arange(3), 6)
    P = (np.arange(n_rows)[:, None] % 3 == family) ^ (rng.random((n_rows, 18)) < 0.03)
    P = np.column_stack([P, np.zeros(n_rows, bool)])
    assert list(grouping.by_kmeans(P, [None] * 19, 3, seed=0)) == [*family, -1]


@pytest.mark.parametrize("how", ["rfa", "kmeans"])
def test_a_k_per_label_keeps_labels_apart(analysed, how):
    rules = [
        "age < 30 => young",
        "age < 31 => young",
        "33 < age < 45 => young",
        "age > 35 => old",
        "age > 60 => old",
    ]
    result = analysed(rules=rules, k={"young": 2, "old": 1}, solver=QUICK | {"grouping": how}).result
    assert [factor.label for factor in result.factors] == ["old", "young", "young"]
    assert sorted(factor.rules for factor in result.factors) == [["r1", "r2"], ["r3"], ["r4", "r5"]]


def test_best_match_has_the_best_total_jaccard():
    rng = np.random.default_rng(0)
    members, target = rng.random((2, 50, 5)) < 0.4
    best = max(correspondence(members, target[:, order]).sum() for order in permutations(range(5)))
    assert correspondence(members, target[:, grouping.best_match(members, target)]).sum() == pytest.approx(
        best
    )
