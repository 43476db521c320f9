import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.sparse import csr_matrix

import depthrank

RANDOM = np.random.default_rng(0)
# Three groups of 100 that lie far apart, so row // 100 is a row's group.
POINTS = (RANDOM.normal(0, 20, (300, 4)) + 500 * np.repeat(np.eye(3, 4), 100, axis=0)).round()
SHOP = pd.DataFrame(POINTS, columns=list("abcd")).assign(
    id=[f"item-{row}" for row in range(300)],
    day=pd.date_range("2025-01-01", periods=300),
    colour=["red", "blue"] * 150,
    score=np.arange(300),
)


@pytest.fixture(scope="module")
def vectors(client):
    return client.put("vectors", POINTS)


@pytest.fixture
def shop(client):
    return client.put("shop", SHOP, ids="id", columns=[*"abcd", "day", "colour"], include=["day", "colour", "score"])


def ids_of(result):
    return [point["id"] for point in result["points"]]


def test_results_come_from_the_seeds_group_with_their_distances(vectors):
    found = vectors.similar([105, 110], top=20).to_pandas()
    assert list(found) == ["id", "label", "rank", "score", "distance"] and found["rank"].tolist() == [*range(1, 21)]
    assert set(found.id) <= set(range(100, 200)) - {105, 110} and found.score.is_monotonic_decreasing
    distances = np.linalg.norm(POINTS[found.id, None] - POINTS[[105, 110]], axis=2).min(axis=1)
    assert found.distance.to_numpy() == pytest.approx(distances, rel=1e-5)
    assert ids_of(vectors.similar([105, 110], top=5, offset=15)) == found.id[15:].tolist()
    for excluded in (found.id[0], found.id[:5]):
        others = ids_of(vectors.similar([105, 110], exclude=excluded))
        assert len(others) == 10 and not np.isin(excluded, others).any()


def test_every_form_of_ids_gives_the_same_answer(vectors):
    one, two = vectors.similar([{"id": 5}]), vectors.similar([{"id": 5}, {"id": 7}])
    for seed in (5, np.int64(5), np.array(5), [5], {5}, {"id": np.uint8(5), "weight": np.float32(1)}):
        assert vectors.similar(seed) == one
    for seeds in ((5, 7), iter([5, 7]), np.array([5, 7]), pd.Series([5, 7]), pd.Index([5, 7]), pl.Series([5, 7])):
        assert vectors.similar(seeds, ()) == two
    # As many ids as there are dimensions.
    for seeds in ([5, 6, 7, 8], pd.Index([5, 6, 7, 8])):
        assert vectors.similar(seeds) == vectors.similar([{"id": id} for id in range(5, 9)])


def test_every_form_of_vectors_gives_the_same_answer(vectors):
    new = POINTS[[5, 207]] + 1
    objects = [{"point": vector} for vector in new.tolist()]
    one, two = vectors.similar(objects[:1]), vectors.similar(objects)
    assert {id // 100 for id in ids_of(one)} == {0}
    for seed in (new[0], new[0].astype(np.float32), new[0].astype(int), new[0].tolist(), pd.Series(new[0]), new[:1]):
        assert vectors.similar(seed) == one
    for seeds in (new, new.astype(int), list(new), new.tolist(), csr_matrix(new), pd.DataFrame(new)):
        assert vectors.similar(seeds) == two
    assert vectors.similar([new[0], {"point": new[1]}]) == two


def test_weights_negative_seeds_and_options_reach_the_server(vectors):
    assert {id // 100 for id in ids_of(vectors.similar([5, {"id": 205, "weight": 1000}]))} == {2}
    plain = ids_of(vectors.similar(5))
    assert plain[0] not in ids_of(vectors.similar(5, POINTS[plain[0]]))[:1]
    assert ids_of(vectors.similar(5, diversity=1)) != plain != ids_of(vectors.similar(5, teleport_probability=0.9))


def test_every_form_of_records_gives_the_same_answer(shop):
    rows = SHOP.iloc[[5, 7]].assign(a=[np.nan, 480.0])
    records = [
        {**{name: None if pd.isna(row[name]) else row[name] for name in "abcd"}, "colour": "blue", "day": day}
        for row, day in zip(rows.to_dict("records"), ["2025-01-06", "2025-01-08"], strict=True)
    ]
    one, two = shop.similar({"point": records[0]}), shop.similar([{"point": record} for record in records])
    for seed in (records[0], rows.iloc[0], rows.iloc[0].to_dict(), rows[:1], {"point": rows.iloc[0]}):
        assert shop.similar(seed) == one
    for seeds in (records, rows, pl.from_pandas(rows), pa.Table.from_pandas(rows, preserve_index=False)):
        assert shop.similar(seeds) == two
    for seeds in (SHOP.id[:2], SHOP.id[:2].to_numpy(str), [np.str_("item-0"), "item-1"]):
        assert shop.similar(seeds) == shop.similar([{"id": "item-0"}, {"id": "item-1"}])


def test_stored_columns_become_columns_and_results_keep_their_values(shop):
    result = pickle.loads(pickle.dumps(shop.similar("item-5", where={"colour": "red"})))
    found = result.to_pandas()
    assert set(found.colour) == {"red"} and found.id.tolist() == [f"item-{row}" for row in found.score]
    assert found.depthrank_score.tolist() == [point["score"] for point in result["points"]]
    assert result.to_polars().height == result.to_arrow().num_rows == 10
    assert shop.similar("item-5", where={"colour": "green"}).to_pandas().id.empty


def test_dates_in_a_filter_may_be_objects(shop):
    tokyo = datetime.timezone(datetime.timedelta(hours=9))
    for day in (
        datetime.date(2025, 1, 3),
        datetime.datetime(2025, 1, 3),
        datetime.datetime(2025, 1, 3, 9, tzinfo=tokyo),
        pd.Timestamp("2025-01-03"),
        np.datetime64("2025-01-03", "ns"),
    ):
        assert set(ids_of(shop.similar("item-5", where={"day": {"max": day}}))) == {"item-0", "item-1", "item-2"}
        assert [point["id"] for point in shop.points({"day": day})] == ["item-2"]
    days = SHOP.day[:2].to_numpy("datetime64[ns]")
    assert set(ids_of(shop.similar("item-5", where={"day": days}))) == {"item-0", "item-1"}


def test_a_filter_selects_nearest_points_and_points_to_remove(shop):
    (nearest,) = shop.score(SHOP[5:6], nearest=3, where={"colour": "red"}).nearest
    assert [point["metadata"]["colour"] for point in nearest] == ["red"] * 3
    assert shop.remove(where={"day": {"max": datetime.date(2025, 1, 31)}})["deleted"] == 31
    for arguments in ({}, {"where": {}}):
        with pytest.raises(depthrank.DepthRankError):
            shop.remove(**arguments)
    assert {point["id"] for point in shop.points()} == set(SHOP.id[31:])


def test_a_batch_answers_as_single_queries_do(vectors):
    batch = vectors.similar(queries=[5, [105, 106], POINTS[205], {"positive": 7, "negative": 8, "top": 2}], top=3)
    singles = [vectors.similar(seeds, top=3) for seeds in (5, [105, 106], POINTS[205])] + [vectors.similar(7, 8, top=2)]
    assert [result["points"] for result in batch["results"]] == [single["points"] for single in singles]
    assert batch.to_pandas()["query"].tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3]
    by_row = vectors.similar(queries=POINTS[::100].astype(int), top=1).to_pandas()
    assert (by_row.id // 100).tolist() == [0, 1, 2]
    with pytest.raises(TypeError, match="collection"):
        vectors.similar(queries="item-5")


def test_unknown_ids_warn_or_fail(vectors):
    with pytest.warns(depthrank.DepthRankWarning, match="unknown_ids") as caught:
        assert ids_of(vectors.similar([5, 999])) == ids_of(vectors.similar(5))
    assert caught[0].filename == __file__
    with pytest.raises(depthrank.DepthRankError, match="999"):
        vectors.similar(999)
    with pytest.warns(depthrank.DepthRankWarning) as caught:
        batch = vectors.similar(queries=[999, [5, 998]])
    warnings = [(warning.message.code, warning.message.message[:7], warning.filename) for warning in caught]
    assert warnings == [("invalid_data", "query 0", __file__), ("unknown_ids", "query 1", __file__)]
    assert set(batch.to_pandas()["query"]) == {1}
