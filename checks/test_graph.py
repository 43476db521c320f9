"""The exported graph, against scikit-learn."""

import io
import subprocess

import numpy as np
from scipy import sparse
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors, kneighbors_graph

from bench.server import BINARY, arrays, as_json, by_row, multipart

POINTS = np.random.default_rng(0).standard_normal((300, 4))


def test_a_files_graph_serves_scikit_learn_and_comes_back_as_neighbors(server, tmp_path):
    np.save(tmp_path / "points.npy", POINTS)

    def export(*flags):
        return subprocess.check_output([BINARY, "graph", tmp_path / "points.npy", *flags])

    graph = sparse.load_npz(io.BytesIO(content := export()))
    expected = kneighbors_graph(POINTS, 10, mode="distance")
    assert np.array_equal(graph.indices, expected.indices) and np.allclose(graph.data, expected.data)
    assert np.load(io.BytesIO(content))["ids"].tolist() == list(range(300))

    with_self = sparse.load_npz(io.BytesIO(export("--k", "15", "--include-self")))
    factors = LocalOutlierFactor(15, metric="precomputed").fit(with_self).negative_outlier_factor_
    assert np.allclose(factors, LocalOutlierFactor(15).fit(POINTS).negative_outlier_factor_)

    answers = server.rank(multipart(neighbors=content), k=10), server.rank(arrays(points=POINTS), k=10)
    assert np.allclose(*(by_row(answer.json()["rankings"][0], 300) for answer in answers), rtol=0, atol=1e-8)


def test_a_datasets_graph_has_its_changes_its_copies_and_its_ids(server):
    ids = [f"é{row}" for row in range(300)]
    server.call("PUT", "/v1/datasets/d", as_json(points=POINTS, ids=ids, labels=[0, 1, 2] * 100)).json()
    server.call("POST", "/v1/datasets/d/points", as_json(points=POINTS[[5, 5]], ids=["a", "b"])).json()
    server.call("POST", "/v1/datasets/d/points/delete", as_json(ids=ids[:2])).json()
    content = server.call("GET", "/v1/datasets/d/graph", k=4).content
    graph, listed = sparse.load_npz(io.BytesIO(content)), np.load(io.BytesIO(content))["ids"].tolist()
    point_of = dict(zip([*ids, "a", "b"], [*POINTS, POINTS[5], POINTS[5]], strict=True))
    assert sorted(listed) == sorted([*ids[2:], "a", "b"])
    points, neighbors = np.array([point_of[id] for id in listed]), graph.indices.reshape(-1, 4)
    distances = NearestNeighbors(n_neighbors=4).fit(points).kneighbors()[0]
    assert np.allclose(graph.data, distances.ravel()) and (neighbors != np.arange(300)[:, None]).all()
    assert np.allclose(np.linalg.norm(points[neighbors] - points[:, None], axis=2), distances)


def test_tiny_datasets_have_the_neighbours_that_there_are(server):
    for count in (1, 3):
        server.call("PUT", "/v1/datasets/d", arrays(points=POINTS[:count])).json()
        assert sparse.load_npz(io.BytesIO(server.call("GET", "/v1/datasets/d/graph").content)).nnz == count * (
            count - 1
        )
    server.call("PUT", "/v1/datasets/d", as_json(points=[])).json()
    assert server.call("GET", "/v1/datasets/d/graph").status == 422
