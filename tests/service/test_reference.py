"""Real data, and other tools' outputs, through HTTP."""

import json
import random

import numpy as np
import pandas as pd
import pytest

from tests.harness import array, ok, problem, run_job, upload


@pytest.mark.parametrize("name", ["wine", "abalone", "sports", "golub", "pbmc", "news4"])
def test_a_case_gives_metrics_that_its_arrays_bear_out(http, reference, name):
    case = json.loads((reference / "cases" / f"{name}.json").read_text())
    lam = case["reference"]["dir"]["lambda"]
    body = {
        "matrix": {"dataset": upload(http, reference / case["data"])["id"], "exclude": case["exclude"]},
        "rules": [{key: value for key, value in rule.items() if key != "support"} for rule in case["rules"]],
        "k": case["k"],
        "solver": {"lambda": lam},
    }
    job, result = run_job(http, body)
    assert [(r["support"], r["factor"]) for r in result["rules"]] == [
        (r["support"], r["factor"]) for r in case["rules"]
    ]

    X = pd.read_csv(reference / case["data"]).drop(columns=case["exclude"]).to_numpy(float)
    F, G, members, target = (array(http, job, each) for each in ("F", "G", "membership", "target"))
    np.testing.assert_array_equal(members, (0.5 * F.max(axis=1, keepdims=True) <= F) & (F > 0))
    norm, root_k = np.linalg.norm, np.sqrt(case["k"])
    loaded = F[F.any(axis=1)]
    recomputed = {
        "representation_error": 100 * norm(X - F @ G.T) / norm(X),
        "description_error": 100 * np.sqrt((members != target).sum() / target.sum()),
        "correspondence": np.mean((members & target).sum(axis=0) / (members | target).sum(axis=0)),
        "coverage": target.any(axis=1).mean(),
        "sparseness": np.mean((root_k - loaded.sum(axis=1) / norm(loaded, axis=1)) / (root_k - 1)),
        "objective": norm(X - F @ G.T) ** 2 + lam * norm(F - target) ** 2,
    }
    assert {key: result["metrics"][key] for key in recomputed} == pytest.approx(recomputed, rel=1e-8)
    np.testing.assert_array_equal(array(http, run_job(http, body)[0], "F"), F)


def import_rules(http, path, datasets, **options):
    fields = {"dataset": [dataset["id"] for dataset in datasets], **options}
    return ok(http.post("/v1/rulesets", files={"file": path.read_bytes()}, data=fields), 201)


def test_each_tools_printout_gives_that_tools_counts(http, reference):
    entries = json.loads((reference / "rules" / "expected.json").read_text())
    datasets = {
        path: upload(http, reference / path) for path in {p for entry in entries for p in entry["data"]}
    }
    for entry in entries:
        used = [datasets[path] for path in entry["data"]]
        ruleset = import_rules(http, reference / entry["file"], used, ordered=entry.get("ordered", False))
        assert ruleset["format"] == entry["format"]
        if entry.get("rounded"):
            assert any("round" in warning for warning in ruleset["warnings"])
        else:
            assert [rule["support"] for rule in ruleset["rules"]] == entry["counts"], entry["file"]


def test_rules_that_read_another_table_join_it_by_id(http, reference, tmp_path):
    header, rows = (reference / "data" / "world_2.arff").read_text().split("@DATA\n")
    rows = rows.splitlines()
    random.Random(0).shuffle(rows)
    (tmp_path / "shuffled.arff").write_text(header + "@DATA\n" + "\n".join(rows))
    main, factors = upload(http, reference / "data" / "world_1.arff"), []
    for other in (reference / "data" / "world_2.arff", tmp_path / "shuffled.arff"):
        ruleset = import_rules(http, reference / "rules" / "clusrm_world.rr", [main, upload(http, other)])
        job, _ = run_job(
            http, {"matrix": {"dataset": main["id"]}, "rules": {"ruleset": ruleset["id"]}, "k": 5}
        )
        factors.append(array(http, job, "F"))
    np.testing.assert_array_equal(*factors)


@pytest.mark.parametrize(
    ("files", "reading", "preparing"),
    [
        ("wine.arff", {}, {}),
        ("arrhythmia.csv", {}, {"negatives": "drop"}),
        ("framingham.csv", {}, {}),
        ("china_teeth.csv", {}, {}),
        ("world_2.arff", {}, {"negatives": "shift"}),
        ("pbmc.h5ad", {"layer": "raw"}, {}),
        ("tenx/*", {"transpose": True}, {}),
        ("20news/*", {}, {}),
    ],
)
def test_a_table_and_k_are_enough(http, reference, files, reading, preparing):
    dataset = upload(http, *sorted((reference / "data").glob(files)), **reading)
    request = {"matrix": {"dataset": dataset["id"], **preparing}, "k": 4}
    found = run_job(http, request)[1]["factors"]
    assert all(factor["size"] for factor in found)
    assert any(factor["verdict"] == "supported" for factor in found)
    guided = run_job(http, request | {"solver": "dir"})[1]["factors"]
    assert all(factor["description"] and factor["size"] for factor in guided)


def test_a_table_with_no_numbers_is_refused_as_such(http, reference):
    dataset = upload(http, reference / "data" / "vote.arff")
    assert "numeric" in problem(
        http.post("/v1/jobs", json={"matrix": {"dataset": dataset["id"]}, "k": 2}), 422
    )
