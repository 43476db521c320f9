"""Exports, snapshots and reads of a dataset that changes."""

import http.server
import threading
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import depthrank
from bench.server import Server

pytestmark = pytest.mark.filterwarnings("ignore::depthrank.DepthRankWarning")
POINTS = np.random.default_rng(0).standard_normal((120, 3)).round(4)
LABELS = ["a", "b"] * 60
FRAME = pd.DataFrame(POINTS, columns=list("xyz")).assign(
    id=range(120), label=LABELS, shop=["north", "south", "=1"] * 40
)
READERS = {
    "csv": pd.read_csv,
    "PARQUET": pd.read_parquet,
    "arrow": pd.read_feather,
    "feather": pd.read_feather,
    "arrows": lambda path: pa.ipc.open_stream(path.read_bytes()).read_pandas(),
    "xlsx": pd.read_excel,
}


@contextmanager
def scripted_server(*replies):
    """A client of a server that gives these replies in turn. Each is a status, headers and a body."""
    remaining = list(replies)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            status, headers, body = remaining.pop(0)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield depthrank.Client(f"127.0.0.1:{server.server_port}")
        server.shutdown()


def test_max_age_accepts_the_model_from_before_a_change(client):
    reads = [
        lambda dataset, **age: "c" in dataset.medians(**age).medians,
        lambda dataset, **age: "c" in dataset.rank(**age).medians,
        lambda dataset, **age: dataset.point(0, **age)["neighbors"][0]["id"] == 120,
    ]
    for sees_change in reads:
        dataset = client.put("aging", POINTS, LABELS)
        assert not sees_change(dataset)
        dataset.add(POINTS[:1] + 1e-3, ["c"], ids=[120])
        assert not sees_change(dataset, max_age=3600)
        assert sees_change(dataset)


def test_points_come_with_their_vectors_on_every_page(client):
    dataset = client.put("listed", POINTS, standardize=True)
    listed = list(dataset.points(page_size=50, vectors=True))
    assert np.allclose([point["features"]["vector"] for point in listed], POINTS, rtol=1e-12)
    assert np.allclose([point["vector"] for point in listed], POINTS / POINTS.std(axis=0))
    assert "vector" not in next(dataset.points())


@pytest.mark.parametrize("extension", READERS)
def test_an_export_holds_the_changed_table_in_the_format_of_its_extension(client, tmp_path, extension):
    dataset = client.put("exported", FRAME[:110], columns=list("xyz"), include=["shop"])
    dataset.add(FRAME[110:])
    dataset.remove([0])
    path = tmp_path / f"points.{extension}"
    dataset.export(path, escape_formulas=False)
    assert READERS[extension](path)[list(FRAME)].to_dict("list") == FRAME[1:].to_dict("list")


def test_an_export_can_be_filtered_and_stored_again(client, tmp_path):
    dataset = client.put("vectors", POINTS, LABELS)
    dataset.export(str(tmp_path / "b.parquet"), where={"label": "b"})
    copied = list(client.put("copy", tmp_path / "b.parquet").points(vectors=True))
    assert [(point["id"], point["label"]) for point in copied] == [(id, "b") for id in range(1, 120, 2)]
    assert np.array_equal([point["vector"] for point in copied], POINTS[1::2])
    with pytest.raises(ValueError, match=r"names no format for this answer; use one of \.csv"):
        dataset.export(tmp_path / "points.txt")


def test_an_export_is_never_cut_short_by_the_servers_limit(tmp_path):
    with Server("--max-answer-points", "100") as server:
        dataset = depthrank.Client(server.url).put("many", POINTS)
        with pytest.raises(depthrank.DepthRankError, match="--max-answer-points"):
            dataset.export(tmp_path / "points.csv")
        assert list(tmp_path.iterdir()) == [] and len(list(dataset.points(vectors=True))) == 120


def test_a_snapshot_restores_every_change_and_a_damaged_one_changes_nothing(client, tmp_path):
    dataset = client.put("saved", FRAME[:110], columns=list("xyz"), include=["shop"])
    dataset.add(FRAME[110:])
    dataset.judge(outliers=[3])
    expected, path = list(dataset.points(vectors=True)), tmp_path / "backup"
    path.touch(0o600)
    dataset.snapshot(path)
    assert path.stat().st_mode & 0o777 == 0o600
    dataset.remove(range(50))
    for name in ("saved", "restored"):
        restored = client.restore(name, path)
        assert list(restored.points(vectors=True)) == expected and restored.feedback()["outliers"] == [3]

    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(depthrank.DepthRankError, match="snapshot"):
        client.restore("saved", path)
    assert list(dataset.points(vectors=True)) == expected
    with pytest.raises(ValueError, match="not a regular file"):
        dataset.snapshot(tmp_path)
    with pytest.raises(FileNotFoundError):
        dataset.snapshot(tmp_path / "absent" / "backup")


@pytest.mark.parametrize(
    "reply",
    [
        (200, {"Content-Type": "application/octet-stream", "Content-Length": 5_000_000}, bytes(3_000_000)),
        (200, {"Content-Type": "text/html"}, b"<p>Please sign in"),
        (404, {}, b'{"code": "not_found", "detail": "", "status": 404}'),
    ],
    ids=["broken off", "from a proxy", "refused"],
)
def test_a_failed_snapshot_keeps_the_earlier_file(tmp_path, reply):
    path = tmp_path / "backup"
    path.write_text("earlier")
    with scripted_server(reply) as client, pytest.raises(depthrank.DepthRankError):
        client.dataset("any").snapshot(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"


def test_a_download_waits_for_a_busy_server(tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    replies = [(429, {"Retry-After": 7}, b"busy"), (200, {"Content-Type": "application/octet-stream"}, b"whole")]
    with scripted_server(*replies) as client:
        client.dataset("any").snapshot(tmp_path / "backup")
    assert waits == [7] and (tmp_path / "backup").read_text() == "whole"
