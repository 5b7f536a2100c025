import pandas as pd
import pytest

from rulenmf_client import Client
from tests.pipeline.test_small_studies import study

RUN = ("run", "x.csv", "--samples", "sheet.csv", "-k", 2, "--out", "out")


@pytest.fixture
def files(tmp_path):
    X, sheet = study(9, True)
    ids = pd.Index([f"s{at}" for at in range(18)], name="id")
    pd.DataFrame(X, ids).add_prefix("g").to_csv(tmp_path / "x.csv")
    sheet.set_axis(ids).to_csv(tmp_path / "sheet.csv")
    return tmp_path


def test_the_flags_reach_the_job_and_its_files(rulenmf, files):
    assert "--unit-column donor" in rulenmf(*RUN, "--local", "--adjust", "rin", "--ignore", "sex").out
    found = pd.read_csv(files / "out" / "associations.csv")
    assert (set(found.covariate), set(found.n_units)) == ({"arm", "rin"}, {9})
    assert "--unit-column" not in rulenmf(*RUN, "--local", "--overwrite", "--no-detect-units").out
    assert set(pd.read_csv(files / "out" / "associations.csv").n_units) == {18}


def test_the_client_sends_the_options_and_gets_a_frame(service, files):
    options = {"k": 2, "adjust": ["rin"], "ignore": ["sex", "donor"], "detect_units": False}
    with Client(service.url, service.new_key()["key"]) as client:
        result = client.submit(files / "x.csv", rule_tables=[files / "sheet.csv"], **options).result()
    assert list(result.associations.covariate) == ["arm", "rin"] * 2
    assert (result.info["design"]["adjust"], result.info["design"]["unit_column"]) == (["rin"], None)
