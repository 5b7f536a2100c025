import hashlib

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from rulenmf.options import ReadOptions, Task
from rulenmf.pipeline.entry import JobInput
from rulenmf.results.export import rules_text
from rulenmf.results.methods import methods
from rulenmf.results.record import set_options
from rulenmf.rules import import_rules
from rulenmf.rules.origin import Fingerprint
from rulenmf.tables import as_table, read_path
from tests.follow_ups.cohorts import cohort, job


def test_the_record_names_each_file_with_its_hash_and_every_option(tmp_path):
    X, sheet = cohort(0, 60)
    X.T.to_csv(tmp_path / "counts.csv")
    sheet.assign(who=np.arange(60) // 2).to_csv(tmp_path / "sheet.csv")
    table = read_path(tmp_path / "counts.csv", ReadOptions(transpose=True))
    task, others = Task(k=3, unit_column="who"), [read_path(tmp_path / "sheet.csv")]
    result = JobInput(task, table, others).analysis().result
    assert {file.name: file.sha256 for each in result.record.inputs for file in each.files} == {
        path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in tmp_path.iterdir()
    }
    assert result.record.inputs[0].options == {"transpose": True}
    assert Task.model_validate(result.record.options).model_dump() == task.model_dump()
    assert set_options(result.record) == {"k": 3, "unit_column": "who"}
    paragraph, sources = methods(result)
    assert all(part in paragraph for part in ("60 samples", "3 factors", "Poisson", "same who", "30 units"))
    assert sources[0].startswith("Lee DD")
    others = [JobInput(Task(k=3), table, each).analysis().result for each in (others, [])]
    assert len({each.provenance.input_hash for each in (result, *others)}) == 3


def test_what_grows_with_the_rows_is_only_hashed():
    record = job(cohort(0, 30)[0], k=2, target=[0, 1] * 15).result.record
    assert list(record.not_kept) == ["target"]
    assert "target" not in record.options
    assert record.inputs[0].content_sha256


@pytest.mark.parametrize("as_json", [False, True])
def test_rules_earn_no_verdict_on_the_rows_that_they_came_from(as_json):
    X, sheet = cohort(0)
    first = job(X, sheet, k=3).result
    exported = (first.model_dump_json() if as_json else rules_text(first)).encode()

    def again(X, sheet):
        rules = import_rules(exported, [as_table(X), as_table(sheet)])
        assert import_rules(rules.to_text().encode(), rules.scope.tables).specs == rules.specs
        return job(
            X, sheet, k=len(rules), rules=[each.model_dump() | {"factor": None} for each in rules.specs]
        ).result

    same = again(X[::-1], sheet)
    assert {(each.verdict, each.p_value) for each in same.factors} == {("untested", None)}
    assert "learned from these same rows" in same.factors[0].untested_reason
    assert any("learned from these same rows" in warning for warning in same.warnings)
    assert {each.origin for each in same.rules} == {first.provenance.origin}
    assert "supported" in {each.verdict for each in again(*cohort(1)).factors}


def test_rules_that_were_given_are_not_marked():
    assert "origin" not in rules_text(job(*cohort(0), k=2, rules=["age > 60", "age <= 60"]).result)


def test_a_fingerprint_knows_its_rows_again():
    X = cohort(0, 400)[0].astype(float)
    X.iloc[::9, 4] = np.nan
    origin = Fingerprint.of(as_table(X)).origin
    more = pd.concat([cohort(1, 100)[0].rename(index="new {}".format), X])
    as_sparse = as_table(sparse.csr_array(X[::-1].to_numpy()), columns=list(X.columns))
    for same in (
        X.iloc[::-1, ::-1],
        X[::2],
        more,
        X.iloc[:, 5:],
        X.assign(extra=np.arange(400.0)),
        X.add_prefix("x"),
    ):
        assert Fingerprint.of(as_table(same)).overlaps(origin)
    assert Fingerprint.of(as_sparse).overlaps(origin)
    assert not any(Fingerprint.of(as_table(cohort(seed, 400)[0])).overlaps(origin) for seed in range(1, 20))


@pytest.mark.parametrize("n_columns", [3, 8, 12])
def test_cohorts_of_few_yes_or_no_columns_are_not_taken_for_one(n_columns):
    tables = [as_table(np.random.default_rng(seed).integers(0, 2, (150, n_columns))) for seed in range(10)]
    origin = Fingerprint.of(tables[0]).origin
    assert [Fingerprint.of(table).overlaps(origin) for table in tables] == [True] + [False] * 9
