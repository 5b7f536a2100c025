"""A job that is killed and run again gives the undisturbed result, and repeats little of its work."""

import numpy as np
import pytest
from scipy import sparse

from rulenmf.core import journal as policy
from rulenmf.core.checkpoints import saving_to
from rulenmf.core.journal import Journal
from rulenmf.fitting import descent, em
from rulenmf.fitting.kernels import threads
from rulenmf.fitting.losses import squared
from rulenmf.model import groups
from rulenmf.options import Task
from rulenmf.pipeline.analysis import analyse
from rulenmf.pipeline.problem import build_problem
from rulenmf.selection import choosing
from rulenmf.tables import as_table
from tests.selection import tables

EVERY = 3  # iterations between saves
RULES = [f"x{column} > 8" for column in range(10)]


class MemoryStore:
    def __init__(self):
        self.names, self.writes = {}, []

    def read(self, name):
        return {key: array.copy("K") for key, array in self.names[name].items()}

    def write(self, states, obsolete):
        self.writes.append(list(states))
        for name in obsolete:
            self.names.pop(name, None)
        for name, state in states.items():
            assert not any(array.dtype.hasobject for array in state.values())
            self.names[name] = {key: array.copy("K") for key, array in state.items()}
        return True


class KilledError(Exception):
    pass


@pytest.fixture
def run(monkeypatch):
    """Runs a job on a clock that counts iterations. Gives its outcome (None if killed) and that count."""
    done, last = 0, None

    def counted(iterate):
        def call(*arguments):
            nonlocal done
            if (done := done + 1) == last:
                raise KilledError
            return iterate(*arguments)

        return call

    monkeypatch.setattr(descent, "iterate", counted(descent.iterate))
    monkeypatch.setattr(em, "visit", counted(em.visit))
    monkeypatch.setattr(policy, "MIN_SECONDS", 0)
    monkeypatch.setattr(policy, "WORTH_BYTES_PER_SECOND", 1e300)

    def run(problem, store=None, kill_at=None):
        nonlocal done, last
        done, last, ticks = 0, kill_at, iter(range(10**9))
        try:
            if store is None:
                return outcome(analyse(problem)), done
            with saving_to(Journal(store, EVERY, lambda: done + 1e-9 * next(ticks))):
                return outcome(analyse(problem)), done
        except KilledError:
            return None, done

    return run


def outcome(analysis):
    arrays = {name: array.tobytes() for name, array in analysis.arrays.items()}
    return analysis.result.model_dump_json(exclude={"metrics": {"seconds"}, "record": {"created_at"}}), arrays


def job(X=None, **task):
    X = tables.counts(m=120, n=30, depth=300)[0] if X is None else X
    return build_problem(Task.model_validate(task), as_table(X))


def guided(k=4, X=None, **solver):
    return job(X, k=k, rules=RULES, solver={"max_iter": 150} | solver)


def with_gaps():
    X = tables.counts(m=120, n=30, depth=300)[0].astype(float)
    X[::7, 12::5] = np.nan
    return X


JOBS = {
    "dir, with the search for lambda": lambda: guided(method="dir"),
    "ind, with restarts": lambda: guided(method="ind", restarts=3),
    "comb, with missing cells": lambda: guided(X=with_gaps(), method="comb"),
    "exact": lambda: guided(method="exact"),
    "sparse": lambda: guided(method="sparse"),
    "binary, with random groups of factors": lambda: job(k=20, solver={"method": "binary", "max_iter": 60}),
    "bold driver": lambda: guided(optimizer="bold-driver", c=0.1),
    "mu": lambda: guided(optimizer="mu", c=0.1),
    "plain, with exchanges": lambda: job(k=7, solver={"method": "plain", "restarts": 2}),
    "poisson dir": lambda: guided(method="dir", loss="poisson", restarts=2),
    "poisson exact": lambda: guided(method="exact", loss="poisson"),
    "poisson without momentum": lambda: guided(optimizer="mu", loss="poisson", c=0.1),
    "poisson plain": lambda: job(k=4, solver={"method": "plain", "loss": "poisson", "restarts": 6}),
    "auto on counts": lambda: job(sparse.csr_array(tables.counts(m=120)[0]), solver={"restarts": 3}),
    "auto on spectra": lambda: job(tables.spectra()[0], solver={"restarts": 3, "max_iter": 100}),
}


@pytest.mark.parametrize("name", JOBS)
def test_a_job_killed_again_and_again_gives_the_undisturbed_result(run, name, monkeypatch):
    monkeypatch.setattr(choosing, "START_ROWS", 100)  # so that auto takes the path of a tall table
    monkeypatch.setattr(squared, "MIN_SINGLE_WORK", 0)  # and least squares that of a large one
    problem, store = JOBS[name](), MemoryStore()
    expected, whole = run(problem)
    lives = []
    for _ in range(12):
        found, work = run(problem, store, kill_at=whole // 7 + 2 * EVERY)
        lives.append(work)
        if found:
            break
    assert found == expected
    assert len(lives) >= 5
    assert sum(lives) <= whole + 2 * (EVERY + 1) * len(lives)


def test_groups_and_their_choice_of_k_are_not_found_twice(run, monkeypatch):
    problem, store = job(tables.patients()[0], solver={"structure": "groups"}), MemoryStore()
    with saving_to(Journal(store, 0)):
        monkeypatch.setattr(policy, "SHARE", 1e9)
        expected = outcome(analyse(problem))
    monkeypatch.setattr(groups, "_kmeans", None)
    assert run(problem, store)[0] == expected


def test_finished_work_replaces_the_steps_inside_it(run):
    store = MemoryStore()
    run(guided(method="dir"), store)
    assert any(name.startswith("/fit_mixture 1/factorize 1/") for names in store.writes for name in names)
    assert [name for name in store.names if name.startswith("/fit_mixture 1")] == ["/fit_mixture 1"]


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("harm", ["other inputs", "other shapes", "other keys"])
def test_states_that_do_not_suit_are_not_used(run, loss, harm):
    problem, store = guided(method="dir", loss=loss), MemoryStore()
    expected, whole = run(problem)
    run(guided(method="dir", loss=loss, seed=1) if harm == "other inputs" else problem, store, whole // 2)
    assert store.names
    for state in store.names.values():
        for key in {"F", "Ft"} & set(state):
            if harm == "other shapes":
                state[key] = state[key][1:]
            elif harm == "other keys":
                del state[key]
    assert run(problem, store) == (expected, whole)


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_nothing_is_made_or_saved_before_a_save_is_due():
    store, clock = MemoryStore(), Clock()
    journal = Journal(store, 60, clock)
    clock.now = 59
    journal.offer("pass", pytest.fail)
    journal.keep("small", lambda: {"a": np.zeros(3)}, 20)
    journal.keep("large", lambda: {"a": np.zeros(policy.MAX_WAITING_BYTES // 8)}, 30)
    journal.keep("quick", pytest.fail, 0.001)
    assert not store.writes
    clock.now = 61
    journal.save_finished()
    journal.offer("pass", lambda: {"a": np.zeros(3)})
    journal.offer("pass", pytest.fail)
    assert store.writes == [["small"], ["pass"]]


def test_slow_saves_are_spaced_to_a_small_share_of_the_run_time():
    clock, spent = Clock(), []

    class Slow(MemoryStore):
        def write(self, states, obsolete):
            clock.now += 4
            spent.append(4)
            return False

    journal = Journal(Slow(), 1, clock)
    for _ in range(10_000):
        clock.now += 1
        journal.offer("pass", lambda: {"a": np.zeros(3)})
    assert 0.04 < sum(spent) / clock.now < 0.051


def test_work_without_a_callback_of_its_own_heeds_a_cancel(monkeypatch):
    """Placing the rows of a tall table is the longest such work."""
    monkeypatch.setattr(choosing, "START_ROWS", 100)
    monkeypatch.setattr(threads, "PART_WORK", 1_000)
    placing, project = [], em.project

    def place(*given):
        placing.append(True)
        project(*given)
        pytest.fail("the rows were placed to the end")

    monkeypatch.setattr(em, "project", place)

    def cancel(progress):
        if placing:
            raise KilledError

    with pytest.raises(KilledError):
        analyse(job(k=4), on_progress=cancel)
