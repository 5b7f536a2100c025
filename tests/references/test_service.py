"""References and gene sets through HTTP, the client and the command line."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from rulenmf import RuleNMF
from rulenmf_cli.main import main
from rulenmf_client import Client, InputError, NotFoundError
from tests.harness import array, ended, ok, problem
from tests.references.cohorts import NAMES, catalogue, programmes, tumours

CATALOGUE, (X, _) = catalogue(), tumours(12)


@pytest.fixture(scope="module")
def expected():
    return RuleNMF(reference=CATALOGUE, fixed=True).fit(X)


@pytest.fixture
def client(service):
    with Client(service.url, service.new_key()["key"]) as client:
        yield client


def test_the_client_gets_the_estimators_amounts_under_the_profiles_names(client, expected):
    job = client.submit(X, reference=CATALOGUE[::-1], fixed=True)
    result = job.result()
    assert (list(result.amounts.columns), list(result.amounts.index)) == (NAMES, list(X.index))
    for name in ("amounts", "amounts_low", "amounts_high", "row_fit"):
        assert getattr(result, name).to_numpy() == pytest.approx(getattr(expected, f"{name}_"))
    assert job.transform(X[:2]).amounts[NAMES].to_numpy() == pytest.approx(expected.amounts_[:2])
    assert pd.read_excel(io.BytesIO(job.download("xlsx")), "Amounts").columns.tolist() == ["id", *NAMES]
    assert "S2" in job.report()

    by_job = client.submit(X, k=2, reference=job).result()
    assert by_job.info["reference"]["n_profiles"] == 6
    assert {each["profiles"][0]["name"] for each in by_job.factors["match"]} <= set(NAMES)


def test_a_stored_reference_is_private_until_shared_and_outlives_its_dataset(service, client, expected):
    stored = client.upload(CATALOGUE.T)
    with Client(service.url, service.new_key()["key"]) as colleague:
        with pytest.raises(NotFoundError):
            colleague.submit(X, reference=stored, fixed=True)
        stored.share()
        job = colleague.submit(X, reference=stored.id, fixed=True)
        stored.delete()
        assert job.result().amounts.to_numpy() == pytest.approx(expected.amounts_)


def test_a_form_and_json(http, expected):
    files = {"matrix": ("x.csv", X.to_csv()), "reference": ("cosmic.txt", CATALOGUE.to_csv(sep="\t"))}
    written = {"values": CATALOGUE.T.to_numpy().tolist(), "columns": list(X.columns), "row_ids": NAMES}
    body = {"matrix": {"values": X.to_numpy().tolist(), "columns": list(X.columns)}, "fixed": True}
    for reply in (
        http.post("/v1/jobs", files=files, data={"fixed": "true", "new_factors": "auto"}),
        http.post("/v1/jobs", json=body | {"reference": written}),
    ):
        job = ended(http, ok(reply, 202))
        assert array(http, job, "amounts") == pytest.approx(expected.amounts_, rel=1e-6)
    assert ok(http.get(f"/v1/jobs/{job['id']}/arrays/amounts_low"))["columns"] == NAMES
    foreign = written | {"columns": [f"g{at}" for at in range(96)]}
    refusal = http.post("/v1/jobs", json=body | {"reference": foreign})
    problem(refusal, 422)
    assert (refusal.json()["field"], refusal.json()["code"]) == ("reference", "too_few_features_match")


def test_gene_sets_as_a_file_a_dataset_and_a_dict(client, tmp_path):
    counts, sets = programmes()
    (file := tmp_path / "sets.gmt").write_text(
        "".join("\t".join([name, "", *sets[name]]) + "\n" for name in sets)
    )
    symbols = {f"id{at}": gene for at, gene in enumerate(counts.columns)}
    for given in (file, client.upload(file), sets):
        job = client.submit(counts.set_axis(list(symbols), axis=1), k=3, gene_sets=given, symbols=symbols)
        assert sorted(job.result().gene_sets.groupby("factor")["name"].first()) == list(sets)
    assert "gene_sets.csv" in zipfile.ZipFile(io.BytesIO(job.download())).namelist()
    with pytest.raises(InputError, match="symbols: it names none"):
        client.submit(counts, k=3, symbols={"a": "b"})


def test_the_client_keeps_the_labels_of_a_start(client):
    G, solver = CATALOGUE.iloc[:, :3], {"method": "plain", "max_iter": 2}
    first, second = (
        client.submit(X, G_init=one, solver=solver).result().G for one in (G.to_numpy(), G[::-1])
    )
    assert np.array_equal(first, second)


@pytest.mark.parametrize("local", [True, False])
def test_the_command_line(service, expected, local, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RULENMF_URL", service.url)
    monkeypatch.setenv("RULENMF_API_KEY", service.new_key()["key"])
    X.T.to_csv("counts.csv", index_label="MutationType")
    CATALOGUE.to_csv("catalogue.csv")
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "run",
                "counts.csv",
                "--reference",
                "catalogue.csv",
                "--fixed",
                "--out",
                "out",
                *["--local"] * local,
            ]
        )
    output = capsys.readouterr().out
    assert "Attributed 12 rows to 4 of 6 known profiles" in output
    assert "Factor 1 (S2)" in output
    assert pd.read_csv("out/amounts.csv")[NAMES].to_numpy() == pytest.approx(expected.amounts_, rel=1e-6)
