"""A tall result is worked out and written a block at a time. It must not show, except in the memory used."""

import io
import json
import tracemalloc
from dataclasses import replace
from zipfile import ZipFile

import numpy as np
import pandas as pd
import pytest

from rulenmf.core import measures
from rulenmf.options import Task
from rulenmf.pipeline.analysis import run, to_analysis
from rulenmf.pipeline.problem import build_problem
from rulenmf.results import export
from rulenmf.results.export import text
from rulenmf.tables import Table
from rulenmf_api.report.mixtures import row_bands

ROWS, K = 100_000, 20


def with_peak(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(scope="module")
def tall_and_peak():
    """The result, and the memory that building it took."""
    rng = np.random.default_rng(0)
    X = np.eye(K)[rng.integers(K, size=ROWS)]
    task = Task(k=K, rules=[f"g{at} > 0" for at in range(K)], solver={"lambda": 1, "max_iter": 1})
    ids = [f"cell-{at}" for at in range(ROWS - 2)] + ['a,"b"', "=1+1"]
    problem = build_problem(task, Table([f"g{at}" for at in range(K)], X, row_ids=ids))
    parts = run(problem, evaluate=False)
    F = parts.solution.target + rng.gamma(0.3, 0.5, X.shape)
    F[::9] = 0
    fitted = parts.solution.fitted._replace(fit=replace(parts.solution.fit, F=F))
    parts = replace(parts, solution=replace(parts.solution, fitted=fitted))
    return with_peak(lambda: to_analysis(problem, parts))


@pytest.fixture(scope="module")
def tall(tall_and_peak):
    return tall_and_peak[0]


def test_building_it_takes_less_than_twice_the_memory_of_F(tall_and_peak):
    analysis, peak = tall_and_peak
    assert peak < 2 * analysis.arrays["F"].nbytes


def test_its_measures_are_those_of_all_rows(tall):
    F, G, target = (tall.arrays[name] for name in ("F", "G", "target"))
    assert len(measures.row_blocks(F.shape)) > 5
    assert np.array_equal(tall.arrays["membership"], (F.max(axis=1)[:, None] / 2 <= F) & (F > 0))
    F, target = F[F.any(axis=1)], target[F.any(axis=1)]
    hoyer = (K**0.5 - F.sum(axis=1) / np.linalg.norm(F, axis=1)) / (K**0.5 - 1)
    assert tall.result.metrics.sparseness == pytest.approx(hoyer.mean())
    shares = F * G.sum(axis=0) / (F @ G.sum(axis=0))[:, None]
    for factor, own, inside in zip(tall.result.factors, shares.T, target.T, strict=True):
        assert factor.explained == pytest.approx(np.corrcoef(own, inside)[0, 1] ** 2)
        assert (factor.mean_share, factor.share_inside) == pytest.approx((own.mean(), own[inside].mean()))


def test_the_reports_bands_need_no_copy_of_the_shares(tall):
    shares = tall.arrays["shares"]
    (bands, sizes, _), peak = with_peak(lambda: row_bands(shares))
    assert peak < shares.nbytes / 2
    assert bands.mean(axis=0) == pytest.approx(shares.mean(axis=0))
    assert sizes[-1] == len(shares[::9])


@pytest.mark.slow
def test_csv_json_and_npy_come_in_small_pieces_and_read_back(tall):
    F, ids = tall.arrays["F"][-40_000:], tall.row_ids[-40_000:]

    def joined(pieces):
        pieces = list(pieces)
        assert max(map(len, pieces)) < sum(map(len, pieces)) / 3
        return io.BytesIO(b"".join(pieces))

    csv = joined(export.csv_pieces(export.array_frame("F", F, ids, [])))
    frame = pd.read_csv(csv, index_col=0, float_precision="round_trip")
    assert np.array_equal(frame, F)
    assert list(frame.index) == [*ids[:-1], "'=1+1"]
    assert json.load(joined(export.json_pieces(F, {"row_ids": ids}))) == {
        "row_ids": ids,
        "values": F.tolist(),
    }
    for array in (F, np.asfortranarray(F), F[:, ::2]):
        assert np.array_equal(np.load(joined(export.npy_pieces(array))), array)


def test_a_zip_that_may_pass_two_gigabytes_can_be_read(analysed, monkeypatch):
    analysis = analysed()
    monkeypatch.setattr(text, "_ZIP64_CELLS", 0)
    monkeypatch.setattr("zipfile.ZIP64_LIMIT", 1_000)
    archive = ZipFile(io.BytesIO(b"".join(export.EXPORTERS["zip"].write(analysis))))
    assert archive.read("F.csv") == b"".join(dict(export.result_files(analysis))["F.csv"])
