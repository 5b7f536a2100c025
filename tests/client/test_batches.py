"""Batches through the whole service, the client and the command line."""

import subprocess
import sys

import httpx
import numpy as np
import pandas as pd

from tests.model.test_batches import score, study


def files(folder):
    X, sheet, true, _ = study(m=90, n=40)
    ids = pd.Index([f"s{at}" for at in range(len(X))], name="id")
    pd.DataFrame(X.astype(int), ids).add_prefix("g").to_csv(folder / "counts.csv")
    sheet.set_index(ids).to_csv(folder / "samples.csv")
    return folder / "counts.csv", folder / "samples.csv", true


def test_the_service_and_a_local_run_give_the_same_effects(service, key, client, tmp_path):
    counts, sheet, true = files(tmp_path)
    job = client.submit(counts, rule_tables=[sheet], k=3, batch_column="run", solver={"restarts": 2})
    result = job.result()
    assert score(true, result.shares.to_numpy()) > 0.97
    assert list(result.batch_effects) == ["r000", "r001", "r002"]

    with_names = httpx.get(
        f"{service.url}/v1/jobs/{job.id}/arrays/batch_effects", headers={"Authorization": f"Bearer {key}"}
    ).json()
    assert with_names["columns"] == ["r000", "r001", "r002"]

    flags = [
        "--samples",
        sheet,
        "-k",
        "3",
        "--batch-column",
        "run",
        "--restarts",
        "2",
        "--out",
        tmp_path / "out",
    ]
    command = [sys.executable, "-m", "rulenmf_cli", "run", counts, *flags, "--local"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Allowed for 3." in done.stdout
    saved = pd.read_csv(tmp_path / "out" / "batch_effects.csv", index_col=0)
    assert list(saved) == list(result.batch_effects)
    np.testing.assert_allclose(saved, result.batch_effects, rtol=1e-3)
