import http.server
import json
import pickle
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.neighbors import kneighbors_graph

import depthrank
from depthrank import _progress

pytestmark = pytest.mark.filterwarnings("ignore::depthrank.DepthRankWarning")
POINTS = np.random.default_rng(0).standard_normal((200, 5))
POINTS[17] = 12
LABELS = ["a", "b"] * 100
SOURCE = Path(depthrank.__file__).parents[1]
FRAME = pd.DataFrame(POINTS, index=np.arange(200)[::-1] * 3, columns=list("vwxyz"))


def test_two_points_have_the_scores_of_the_closed_form(client):
    result = client.rank([[0], [1]], k=1, teleport=[1, 0])
    assert result["rows"]["score"] == pytest.approx([20 / 39, 19 / 39])


def test_every_kind_of_data_gives_the_same_depths(client, tmp_path):
    expected, labelled = client.rank(POINTS, LABELS).depth, FRAME.assign(kind=LABELS)
    assert expected[17] == 0.01
    labelled.to_csv(tmp_path / "data.csv", index=False)
    for data, labels in [
        (np.asfortranarray(POINTS), np.array(LABELS)),
        (POINTS.tolist(), pd.Series(LABELS, dtype="category")),
        (labelled, "kind"),
        (pd.DataFrame({"embedding": list(POINTS), "price": 1.5}), pl.Series(LABELS)),
        (pl.from_pandas(labelled), "kind"),
        (pa.table(labelled.reset_index(drop=True)), "kind"),
        (tmp_path / "data.csv", "kind"),
        (str(tmp_path / "data.csv"), None),
    ]:
        assert np.array_equal(client.rank(data, labels).depth, expected)


def test_rows_stand_on_the_frames_own_index_even_if_some_are_skipped(client):
    frame = FRAME.copy()
    frame.iloc[5, 2] = np.nan
    with pytest.warns(depthrank.DepthRankWarning, match="rows_skipped") as caught:
        result = client.rank(frame, missing="skip")
    assert caught[0].filename == __file__
    rows = result.to_pandas()
    assert rows.index.equals(frame.index) and rows.depth.isna().tolist() == [row == 5 for row in range(200)]
    assert rows.outlyingness.idxmax() == frame.index[17] and rows.depth[result.medians[None]] == 1
    assert pickle.loads(pickle.dumps(result)).to_polars().height == result.to_arrow().num_rows == 200
    assert len(client.rank(frame.dropna().set_axis([0] * 199)).to_pandas()) == 199


def test_a_sparse_matrix_of_distances_ranks_as_its_points_do(client):
    graph = kneighbors_graph(POINTS, 10, mode="distance")
    expected = client.rank(POINTS, k=10)["rows"]["score"]
    assert client.rank(neighbors=graph)["rows"]["score"] == pytest.approx(expected, abs=1e-8)


def test_a_dataset_through_its_life(client):
    dataset = client.put("life", POINTS[:150], LABELS[:150])
    assert dataset.add(POINTS[150:], LABELS[150:])["added"] == 50
    assert dataset.medians().medians == client.rank(POINTS, LABELS).medians
    assert dataset.score(FRAME.iloc[[17]], ["b"]).to_pandas().depth[FRAME.index[17]] == 0.01
    assert dataset.relabel([17], ["a"])["relabelled"] == 1 and dataset.point(17)["label"] == "a"
    assert dataset.remove(17)["deleted"] == 1 and 17 not in dataset.rank().to_pandas().id.tolist()
    assert len(dataset.medians(top=2).to_pandas()) == 4
    dataset.delete()
    assert "life" not in client.datasets()


def test_any_collection_of_ids_removes_just_those(client):
    dataset = client.put("collections", POINTS)
    for ids in ({105: "x"}.keys(), frozenset([106]), (id for id in [107]), np.int64(108)):
        dataset.remove(ids)
    assert set(range(200)) - set(dataset.rank().to_pandas().id) == {105, 106, 107, 108}


def test_an_index_left_over_from_a_filter_yields_to_a_key(client):
    frame = FRAME.assign(customer_id=np.arange(200) + 5000)
    assert client.rank(frame)["rows"]["id"] == frame.customer_id.tolist()
    assert client.rank(FRAME.assign(shop_id=[1, 2] * 100))["rows"]["id"] == FRAME.index.tolist()


def test_scope_all_keeps_the_rows_in_place_where_each_has_one_rank(client):
    assert client.rank(POINTS, scope="all").depth.argmin() == 17
    assert len(client.rank(POINTS, LABELS, scope="all", k=10).to_pandas()) == 400
    assert len(client.rank(POINTS, iter(LABELS), ids=iter(range(200)), scope="all", k=10).to_pandas()) == 400


def test_a_query_is_spelled_as_json_is(client):
    dataset = client.put("flags", POINTS, [True, False] * 100)
    assert len(dataset.medians(label=True, top=None)["rankings"]) == 1


def test_every_failure_is_one_exception_with_a_code(client, monkeypatch):
    with pytest.raises(depthrank.DepthRankError, match="row 1") as caught:
        client.rank([[0], [np.nan]])
    assert (pickle.loads(pickle.dumps(caught.value)).code, caught.value.status) == ("invalid_data", 422)
    with pytest.raises(depthrank.DepthRankError) as caught:
        client.rank(POINTS, suspects=5)
    assert pickle.loads(pickle.dumps(caught.value)).options == ["suspects"]
    with depthrank.Client() as ended:
        pass
    with pytest.raises(depthrank.DepthRankError, match="unreachable"):
        ended.rank(POINTS)
    monkeypatch.setenv("DEPTHRANK_BINARY", "there-is-no-such-program")
    with pytest.raises(depthrank.DepthRankError, match="pip install"):
        depthrank.Client()


def test_a_busy_server_is_asked_again_when_it_says(monkeypatch):
    bodies, waits = [], []

    class Busy(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(429 if len(bodies) < 3 else 200)
            self.send_header("Retry-After", str(7 * len(bodies)))
            self.end_headers()
            self.wfile.write(json.dumps({"code": "busy", "detail": "", "status": 429, "done": len(bodies)}).encode())

    monkeypatch.setattr(time, "sleep", waits.append)
    with http.server.HTTPServer(("127.0.0.1", 0), Busy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        assert depthrank.Client(f"127.0.0.1:{server.server_port}").rank(POINTS)["done"] == 3
        server.shutdown()
    assert waits == [7, 14] and len(set(bodies)) == 1


def test_the_progress_bar_shows_stages_and_errors_still_come_through(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    with depthrank.Client(progress=True) as client:
        assert client.rank(POINTS).depth.argmin() == 17
        assert "read [" in capsys.readouterr().err
        with pytest.raises(depthrank.DepthRankError, match="not_found"):
            client.dataset("absent").describe()


def test_a_result_plots_itself(client):
    import matplotlib

    matplotlib.use("agg")
    result = client.rank(POINTS, LABELS)
    assert len(result.plot().collections[0].get_offsets()) == 200
    assert len(result.plot("label").collections) == 2


@pytest.mark.parametrize("ending", ["pass", "os.kill(os.getpid(), 9)"])
def test_the_program_ends_with_python_and_no_extra_is_imported(ending):
    script = f"""import os, sys, depthrank
client = depthrank.Client()
assert not {{"pandas", "pyarrow", "polars", "sklearn", "dask"}} & set(sys.modules)
print(client.url, flush=True)
{ending}"""
    url = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True, cwd=SOURCE).stdout
    assert url.startswith("http://127.0.0.1:")
    with pytest.raises(depthrank.DepthRankError, match="unreachable"):
        for _ in range(600):
            with pytest.raises(depthrank.DepthRankError) as caught:
                depthrank.Client(url.strip()).datasets()
            if caught.value.code != "unauthorized":
                raise caught.value
            time.sleep(0.05)


def test_verdicts_keep_their_names_beside_carried_columns_that_share_them(client):
    frame = FRAME.rename(columns={"v": "depth"})
    result = client.rank(frame, include="*", explain=True)
    assert np.flatnonzero(result.outlier).tolist() == [17] and result.depth[17] == 1 / 200
    assert " is 12; " in result.reason[17] and result.to_pandas()[list(frame)].equals(frame)

    texts = pd.DataFrame({"text": ["near", "far"]})
    scored = client.put("verdicts", POINTS[18:]).score([[0] * 5, [50] * 5], metadata=texts, false_alarm_rate=0.01)
    assert scored.p_value[1] == 1 / 183 and scored.to_pandas().query("outlier").text.tolist() == ["far"]
    client.dataset("verdicts").delete()


@pytest.mark.filterwarnings("ignore::depthrank.DepthRankWarning")
def test_a_dataset_starts_empty_and_answers_by_its_stored_columns(client):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((300, 2)), columns=["a", "b"])
    frame = frame.assign(shop=["x", "y", "z"] * 100, day=pd.date_range("2025-01-01", periods=300), id=range(300))
    dataset = client.put("shops")
    assert dataset.medians().medians == {} and list(dataset.points()) == []
    dataset.add(frame[:200], columns=["a", "b"], include=["shop", "day"], ignore_columns=["shop"])
    dataset.add(frame[200:])

    spring = {"shop": ["x", "y"], "day": {"min": "2025-03-01", "max": "2025-08-31T23:59"}}
    chosen = frame[frame.shop.ne("z") & frame.day.dt.month.between(3, 8)]
    assert [point["id"] for point in dataset.points(spring, page_size=50)] == chosen.id.tolist()
    expected = client.rank(chosen[["id", "a", "b", "shop"]], "shop").medians
    assert dataset.medians(where=spring, group_by="shop").medians == expected

    scored = dataset.score(frame[298:], nearest=2)
    assert scored.to_pandas().duplicate_of.tolist() == [298, 299]
    assert scored.nearest[0][0]["metadata"] == {"shop": "y", "day": "2025-10-26T00:00:00"}
    assert dataset.compare(frame[:100].assign(b=frame.b + 1))["drift"]["columns"][0]["column"] == "b"


def test_min_cluster_size_reaches_every_route(client):
    random = np.random.default_rng(0)
    points = np.vstack([random.normal(size=(200, 3)), random.normal(30, size=(40, 3))])
    dataset = client.put("sized", points, scale="none")
    for size, expected in [(40, [0] * 200 + [1] * 40), (41, [0] * 240)]:
        options = {"clusters": True, "min_cluster_size": size}
        assert client.rank(points, scale="none", **options).cluster.tolist() == expected
        assert dataset.rank(**options).cluster.tolist() == expected
        assert len(dataset.medians(**options).medians) == expected[-1] + 1
        assert dataset.score([[30, 30, 30]], **options).cluster.tolist() == expected[-1:]
    dataset.delete()


def test_clusters_and_feedback_reach_pandas(client):
    random = np.random.default_rng(0)
    points = np.vstack([random.normal(size=(400, 3)), random.normal(20, size=(200, 3)), [[0, 0, -30], [-30, 0, 0]]])
    result = client.rank(points, clusters=True, review=1, feedback={"inliers": iter([600])}, exemplars=2)
    assert result.cluster.tolist() == [0] * 400 + [1] * 200 + [0] * 2
    assert result.review == [601] and result.outlier[600:].tolist() == [False, True]
    assert {"cluster", "review", "exemplar"} <= set(result.to_pandas())

    dataset = client.put("judged", points[np.r_[:400, 600:602]])
    assert set(dataset.review(2, explain=True).to_pandas().id) == {400, 401}
    assert dataset.judge(outliers=[401], inliers=np.array([400])) == 2
    assert dataset.feedback() == {"outliers": [401], "inliers": [400]}
    assert dataset.score([[0, 0, -29.5]], clusters=True).outlier.tolist() == [False]
    dataset.delete()


def test_dropped_outliers_leave_the_other_rows_on_their_index(client):
    kept = client.rank(FRAME, drop_outliers=True).to_pandas()
    assert kept.index.equals(FRAME.index.delete(17)) and (kept.id == kept.index).all()
    with pytest.raises(depthrank.DepthRankError, match="density"):
        client.rank(FRAME, drop_outliers=True, k=5)


def test_a_scan_is_cleaned_into_a_file(client, tmp_path):
    lines = [f"{x} {y} {20 * (x == y == 7)}" for x in range(15) for y in range(15)]
    header = ["ply", "format ascii 1.0", "element vertex 225", *(f"property float {axis}" for axis in "xyz")]
    (tmp_path / "in.ply").write_text("\n".join([*header, "end_header", *lines]))
    client.rank_to_file(tmp_path / "in.ply", tmp_path / "out.ply", drop_outliers=True)
    written = (tmp_path / "out.ply").read_text().split("end_header\n")[1].splitlines()
    assert [line.rsplit(" ", 2)[0] for line in written] == [line for line in lines if line != "7 7 20"]
    assert np.flatnonzero(client.rank(np.loadtxt(lines), surface=True).outlier).tolist() == [112]
    with pytest.warns(depthrank.DepthRankWarning, match="scan_converted"):
        client.rank_to_file(tmp_path / "in.ply", tmp_path / "out.laz")
    with pytest.raises(depthrank.DepthRankError, match="needs an input"):
        client.rank_to_file(POINTS, tmp_path / "array.las")
    assert not (tmp_path / "array.las").exists()


def test_a_datasets_graph_is_that_of_scikit_learn(client):
    graph, ids = client.put("linked", FRAME, ids=FRAME.index).graph(k=3)
    assert ids == FRAME.index.tolist() and abs(graph - kneighbors_graph(POINTS, 3, mode="distance")).max() < 1e-12
