"""Frames as analysts have them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import depthrank

RANDOM = np.random.default_rng(0)
SIZES = RANDOM.normal(50, 5, 200)
WEIGHTS = np.append(RANDOM.normal(10, 1, 199), 500)


@pytest.mark.parametrize(
    "extra", [["a", "b"] * 100, [None, *RANDOM.normal(size=199)], [np.nan, *RANDOM.normal(size=199)]]
)
def test_the_estimator_takes_polars_frames_as_it_takes_those_of_pandas(extra):
    columns = {"size": SIZES.astype(int), "weight": WEIGHTS, "extra, other": extra}
    frames = pl.DataFrame(columns), pd.DataFrame(columns)
    scores = [depthrank.DepthRank().fit(frame).score_samples(frame[150:]) for frame in frames]
    assert np.allclose(*scores) and scores[0].argmin() == 49


@pytest.mark.parametrize(
    "extra", [pd.Series([1, "one", 2.5, None] * 50), pd.cut(SIZES, 3), pd.cut(SIZES, 3).astype("interval")]
)
def test_mixed_columns_and_intervals_are_categories(client, extra):
    frame = pd.DataFrame({"size": SIZES, "weight": WEIGHTS, "extra": extra})
    result = client.rank(frame, categorical_columns="extra")
    assert result["input"]["kinds"]["extra"] == "category" and result.outlyingness.argmax() == 199


def test_columns_may_share_a_name(client):
    result = client.rank(pd.DataFrame(np.column_stack([SIZES, WEIGHTS]), columns=["x", "x"]))
    assert result["input"]["columns"] == ["x", "x"] and result.outlyingness.argmax() == 199


def test_metadata_keeps_every_digit(client):
    metadata = pd.DataFrame({"tiny": [1.2345678901234567e-12, np.nan], "sum": [0.1 + 0.2, 1e300], "n": [2**62 + 1, 0]})
    dataset = client.put("digits", [[0], [1]], metadata=metadata)
    assert dataset.point(0)["metadata"] == {"tiny": 1.2345678901234567e-12, "sum": 0.1 + 0.2, "n": 2**62 + 1}
