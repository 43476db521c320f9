import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import depthrank
from bench.server import Server


@pytest.fixture
def frame():
    random = np.random.default_rng(0)
    kinds = random.choice(["large", "small", "tiny", "other"], 9000, p=[0.7, 0.15, 0.05, 0.1])
    points = random.standard_normal((9000, 6)) + 8 * (kinds == "small")[:, None]
    return pd.DataFrame(points, np.arange(9000) * 2, list("abcdef")).assign(kind=kinds)


def test_small_classes_and_a_large_one_are_near_a_single_request_though_a_replica_is_gone(client, frame):
    expected = client.rank(frame, "kind").to_pandas()
    with Server() as alive, Server() as lost:
        lost.process.kill()
        result = depthrank.dask.rank(dd.from_pandas(frame, 5), [lost.url, alive.url], "kind", max_rows=2000).compute()
        assert depthrank.Client(alive.url).datasets() == []
    assert result.index.equals(frame.index) and list(result) == ["kind", "depth", "outlyingness", "outlier"]
    is_large = frame.kind == "large"
    assert result.depth[~is_large].corr(expected.depth[~is_large], "spearman") > 0.97
    assert result.depth[is_large].corr(expected.depth[is_large], "spearman") > 0.97


def test_a_column_of_vectors_without_labels_follows_the_distance_from_the_middle(tmp_path):
    points = np.random.default_rng(1).standard_normal((6000, 4)).astype(np.float32)
    pd.DataFrame({"price": 1.5, "embedding": list(points)}).to_parquet(tmp_path / "all.parquet", row_group_size=1500)
    with Server() as server, dask.config.set({"dataframe.convert-string": False}):
        frame = dd.read_parquet(tmp_path / "all.parquet", split_row_groups=True)
        result = depthrank.dask.rank(frame, server.url, max_rows=2500).compute()
    assert np.corrcoef(result.depth.rank(), pd.Series(np.linalg.norm(points, axis=1)).rank())[0, 1] < -0.97


def test_categories_dates_and_gaps_are_features_and_wrong_entries_come_last():
    random = np.random.default_rng(2)
    product = random.integers(0, 3, 4000)
    quantity = random.lognormal(2, 0.5, 4000)
    frame = pd.DataFrame(
        {
            "product": np.array(["nut", "valve", "pump"])[product],
            "region": random.choice(["north", "south"], 4000),
            "placed": pd.Timestamp(2025, 1, 1) + pd.to_timedelta(random.integers(0, 365, 4000), "D"),
            "quantity": np.where(random.random(4000) < 0.05, np.nan, quantity),
            "total": quantity * 30.0**product * random.normal(1, 0.02, 4000),
        }
    )
    # Each total would be usual for the next product.
    wrong = frame.index[(product < 2) & frame.quantity.notna()][[5, 1500]]
    frame.loc[wrong, "total"] *= 30
    with Server() as server, pytest.warns(depthrank.DepthRankWarning):
        result = depthrank.dask.rank(dd.from_pandas(frame, 3), server.url, max_rows=1500, explain=True).compute()
    assert list(result) == ["product", "region", "placed", "depth", "outlyingness", "outlier", "reason"]
    assert result.outlier[wrong].all() and result.reason[wrong].str.startswith("total is").all()
    assert set(result.outlyingness.nlargest(2).index) == set(wrong)


def test_columns_may_be_an_index_and_options_that_span_the_groups_are_refused(frame):
    partitioned = dd.from_pandas(frame[:300], 2)
    with Server() as server:
        assert list(depthrank.dask.rank(partitioned, server.url, columns=frame.columns[:5]))[:2] == ["f", "kind"]
        for options in ({"k": 10}, {"weighting": "uniform"}):
            with pytest.raises(ValueError, match="class"):
                depthrank.dask.rank(partitioned, server.url, "kind", **options)


@pytest.mark.filterwarnings("ignore::depthrank.DepthRankWarning")
@pytest.mark.parametrize("calculate_divisions", [False, True])
def test_some_columns_of_many_files_without_their_gaps_keep_their_rows(frame, tmp_path, calculate_divisions):
    days = pd.Timestamp(2025, 1, 1) + pd.to_timedelta(np.arange(2000) % 90, "D")
    table = frame[:2000].assign(day=days.date, time=days.tz_localize("UTC"), a=frame.a.where(frame.a < 2))
    dd.from_pandas(table.drop(columns="day"), 8).to_parquet(tmp_path / "parts")
    narrow = dd.read_parquet(tmp_path / "parts", columns=["a", "time"], calculate_divisions=calculate_divisions)
    with Server() as server, dask.config.set({"dataframe.convert-string": False}):
        for partitioned in (narrow.dropna(), dd.from_pandas(table[["a", "day"]].dropna(), 3)):
            result = depthrank.dask.rank(partitioned, server.url).compute()
            assert result.index.equals(table.dropna().index) and result.depth.notna().all()


def test_a_column_of_arrays_from_pandas_is_the_features(client):
    points = np.random.default_rng(2).standard_normal((400, 40))
    frame = pd.DataFrame({"name": [f"row {row}" for row in range(400)], "embedding": list(points)})
    with Server() as server:
        result = depthrank.dask.rank(dd.from_pandas(frame, 3), server.url).compute()
    assert np.allclose(result.depth, client.rank(points).depth, atol=0.01)
    assert list(result) == ["name", "depth", "outlyingness", "outlier"]
