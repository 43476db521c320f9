import io
import json
import os
import subprocess
import sys

import pytest

from bench.server import ROOT


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (["sh", "curl.sh"], '"rankings":[{"label":7,"size":179,'),
        ([sys.executable, "with_numpy.py"], "most outlying: [42, "),
        ([sys.executable, "with_pandas.py"], "medians: {0: "),
        ([sys.executable, "with_faiss.py"], "most outlying: [42]"),
        (["node", "with_fetch.mjs"], "middle: typical\nfar: outlying"),
    ],
)
def test_example(server, command, expected):
    environment = {**os.environ, "DEPTHRANK_URL": server.url, "no_proxy": "127.0.0.1"}
    assert expected in subprocess.check_output(command, cwd=ROOT / "examples", env=environment, text=True)


def test_a_generated_client_ranks_and_stores(server, tmp_path, monkeypatch):
    generate = [sys.executable, "-m", "openapi_python_client", "generate", "--meta", "none"]
    subprocess.run([*generate, "--fail-on-warning", "--path", ROOT / "openapi/openapi.json"], cwd=tmp_path, check=True)
    paths = json.loads((ROOT / "openapi/openapi.json").read_text())["paths"]
    operations = {operation["operationId"] for methods in paths.values() for operation in methods.values()}
    assert {file.stem for file in tmp_path.glob("depthrank_client/api/*/[a-z]*.py")} == operations
    monkeypatch.syspath_prepend(tmp_path)
    from depthrank_client import Client, models
    from depthrank_client.api.datasets import medians, put_dataset
    from depthrank_client.api.ranking import preview, rank
    from depthrank_client.types import File

    client = Client(server.url, httpx_args={"trust_env": False})
    ranked = rank.sync(client=client, body=models.RankRequest(points=[[0], [1]], k=1, teleport=[1, 0]))
    assert ranked.rankings[0].median.score == pytest.approx(20 / 39)

    table = File(io.BytesIO(b"x,y\n1,2\n3,5\n"))
    assert [column.name for column in preview.sync(client=client, body=table).columns] == ["x", "y"]

    request = models.DatasetRequest(points=[[0], [1], [2]], ids=["a", "b", "c"], labels=[7, 7, 7])
    assert put_dataset.sync("line", client=client, body=request).graph.points == 3
    [ranking] = medians.sync("line", client=client).rankings
    assert (ranking.label, ranking.median.id) == (7, "b")
